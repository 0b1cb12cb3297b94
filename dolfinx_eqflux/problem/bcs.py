"""Reads boundary conditions from the user's own ``DirichletBC``s."""

from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_eqflux.elements.polynomials import lattice
from dolfinx_eqflux.private import compiled
from dolfinx_eqflux.problem.conditions import Condition, Dirichlet, Slip, Traction
from dolfinx_eqflux.problem.facets import FacetData, Facets
from dolfinx_eqflux.problem.fields import require, worst_place
from dolfinx_eqflux.problem.simplices import Simplices

__all__ = ["read_bcs"]

# A normal lies along an axis if its other components are below this.
_ALONG_AXIS = 1e-7


def read_bcs(
    cells: Simplices, u_h: fem.Function, bcs: Sequence[fem.DirichletBC]
) -> tuple[list[Condition], list[str]]:
    """The conditions that ``bcs`` impose on the velocity, and notes on them. Collective."""
    comm, element = cells.msh.comm, u_h.ufl_element()
    data, loose = _set_values(fem.functionspace(cells.msh, element), bcs)
    facets = Facets(cells, cells.exterior)
    nodes = lattice(cells.dim - 1, element.embedded_superdegree)
    values, motions = (
        np.abs(FacetData("bcs", facets, [(field, cells.exterior)]).sample(nodes)).max(axis=1)
        for field in (data, loose)
    )
    fixed = motions < 1e-9  # ``loose`` is of size one.
    largest = comm.allreduce(float(values.max(initial=0.0)), op=MPI.MAX)
    walls, openings = fixed.all(axis=1), ~fixed.any(axis=1)
    slips = (fixed == (np.abs(facets.normals) > _ALONG_AXIS)).all(axis=1) & (fixed.sum(axis=1) == 1)
    slips &= (values * fixed).max(axis=1) <= cells.round_off * largest
    _refuse_other_patterns(facets, fixed, ~(walls | openings | slips))

    notes = []
    if largest > 0:
        notes.append(
            "The boundary data are the values that bcs set. To bound the error of interpolating "
            "them too, pass boundary= with the exact data."
        )
    if element.embedded_subdegree == 1:
        notes.append(
            "With a P1 velocity, an open facet whose vertices are all fixed is read as a wall. "
            "If the domain has an outlet, pass boundary= in place of bcs=."
        )
    indices = cells.facets[cells.exterior]
    velocity = Dirichlet(data if largest > 0 else None, indices[walls])
    return [velocity, Traction(None, indices[openings]), Slip(indices[slips])], notes


def _set_values(space: fem.FunctionSpace, bcs: Any) -> tuple[fem.Function, fem.Function]:
    """A field with the values that ``bcs`` set, and one that is random on all the other dofs."""
    found = [bcs] if isinstance(bcs, fem.DirichletBC) else bcs
    if not isinstance(found, Sequence) or not all(isinstance(c, fem.DirichletBC) for c in found):
        raise TypeError(
            "bcs must be a sequence of DOLFINx DirichletBCs. Pass Dirichlet, Traction and Slip "
            "as boundary=."
        )
    data, loose = fem.Function(space), fem.Function(space)
    loose.x.array[:] = np.random.default_rng(0).uniform(1, 2, len(loose.x.array))
    for bc in found:
        source = bc.function_space
        if source.mesh is not compiled(space.mesh):
            raise ValueError("bcs are on a different mesh from u_h; pass those of its solve.")
        index_map = source.dofmap.index_map
        size = (index_map.size_local + index_map.num_ghosts) * source.dofmap.index_map_bs
        values, held = np.zeros(size), np.zeros(size, dtype=bool)
        bc.set(values)
        held[bc.dof_indices()[0]] = True
        pairs = list(_matching_parts(source, compiled(space)))
        if not pairs and len(source.element.value_shape) > 0:
            raise ValueError(
                "bcs hold a condition on a vector space with another element than u_h's. Pass "
                "the solution itself, or state the conditions with boundary=."
            )
        for theirs, ours in pairs:
            origins, targets = _cell_dofs(theirs), _cell_dofs(ours)
            chosen = held[origins]
            data.x.array[targets[chosen]] = values[origins[chosen]]
            loose.x.array[targets[chosen]] = 0.0
    data.x.scatter_forward()
    loose.x.scatter_forward()
    require(space.mesh.comm, np.isfinite(data.x.array).all(), "bcs are not finite; check them.")
    return data, loose


def _matching_parts(source: Any, velocity: Any) -> Iterator[tuple[Any, Any]]:
    """The parts of a condition's space that are the velocity or a component, and our own."""
    element, path = source.element, source.component()
    if element == velocity.element:
        yield source, velocity
    elif element.num_sub_elements:
        for i in range(element.num_sub_elements):
            if source.sub([i]).element == velocity.element:
                yield source.sub([i]), velocity
                return
    # A scalar directly below a mixed space, or in a space of its own, is the pressure.
    elif (len(path) > 1 or source.dofmap.index_map_bs > 1) and velocity.element.num_sub_elements:
        if element == velocity.sub(path[-1:]).element:
            yield source, velocity.sub(path[-1:])


def _cell_dofs(space: Any) -> np.ndarray:
    blocks, size = space.dofmap.map(), space.dofmap.bs
    return (blocks[..., None] * size + np.arange(size)).ravel()


def _refuse_other_patterns(facets: Facets, fixed: np.ndarray, odd: np.ndarray) -> None:
    comm, dim = facets.cells.msh.comm, facets.cells.dim
    # The pattern rides in the score, so that every rank learns it.
    score, place = worst_place(
        comm, odd * (fixed @ 2 ** np.arange(dim)), facets.coordinates.mean(axis=1)
    )
    if score > 0:
        components = " and ".join("xyz"[i] for i in range(dim) if int(score) >> i & 1)
        raise ValueError(
            f"bcs fix only the {components} component of the velocity on the facet at {place}. "
            "Supported are all components, none, or the normal one alone and at zero; state "
            "the conditions with boundary=."
        )
