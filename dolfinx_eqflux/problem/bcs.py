"""Reads boundary conditions from the user's own ``DirichletBC``s."""

from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_eqflux.cells.facet_data import FacetData
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import require, worst_place
from dolfinx_eqflux.compat import bc_space
from dolfinx_eqflux.elements.polynomials import lattice
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.private import compiled
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.conditions import Condition, Dirichlet, Slip, Traction
from dolfinx_eqflux.problem.equation import Equation

__all__ = ["read_boundary"]

# A normal lies along an axis if its other components are below this.
_ALONG_AXIS = 1e-7


def read_boundary(
    cells: Simplices,
    u_h: fem.Function,
    p_h: fem.Function,
    equation: Equation,
    conditions: Sequence[Condition] | None,
    bcs: Sequence[fem.DirichletBC] | None,
) -> tuple[Boundary, list[Finding]]:
    """The boundary that the user's conditions and ``bcs`` state. Collective."""
    if conditions is not None and bcs is not None:
        raise ValueError("Pass either boundary or bcs, not both: each states all conditions.")
    if bcs is None:
        return Boundary(cells, conditions), []
    conditions, findings = _read_bcs(cells, u_h, p_h, bcs)
    return Boundary(cells, conditions), findings


def _read_bcs(
    cells: Simplices,
    u_h: fem.Function,
    p_h: fem.Function,
    bcs: Sequence[fem.DirichletBC],
) -> tuple[list[Condition], list[Finding]]:
    """The conditions that ``bcs`` impose on the velocity. Collective."""
    comm, element = cells.msh.comm, u_h.ufl_element()
    data, loose = _set_values(u_h, p_h, bcs)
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
    linear = not data.function_space.dofmap.dof_layout.entity_dofs(1, 0)
    odd, inherited = ~(walls | openings | slips), np.zeros_like(walls)
    if linear:
        # An open facet in a corner gets fixed components from the facets around it.
        held = facets.touched_vertices(walls | slips)
        inherited = odd & held[cells.local_vertices[facets.vertices]].all(axis=1)
        openings |= inherited
    _refuse_other_patterns(facets, fixed, odd & ~inherited)

    if comm.allreduce(_count_inner(loose)) > (0 if comm.allreduce(walls.sum()) else cells.dim):
        raise ValueError(
            "bcs fix the velocity at interior points, as on a baffle. Only conditions on the "
            "boundary are supported; cut the obstacle out of the mesh."
        )
    findings = []
    if largest > 0:
        findings.append(
            Finding(
                "The boundary data are the values that bcs set. To bound the error of "
                "interpolating them too, pass boundary= with the exact data."
            )
        )
    if linear:
        findings.append(
            Finding(
                "With a P1 trace, an open facet whose vertices are all fixed is read as a wall. "
                "If the domain has an outlet, pass boundary= in place of bcs=."
            )
        )
        if comm.allreduce(bool(_may_be_open(facets, walls) or inherited.any()), op=MPI.LOR):
            findings.append(
                Finding(
                    "With this P1 trace, bcs leave in doubt which facets in a corner are open. "
                    "Pass boundary= for a guarantee.",
                    Assumption.STATED,
                )
            )
    indices = cells.facets[cells.exterior]
    velocity = Dirichlet(data if largest > 0 else None, indices[walls])
    return [velocity, Traction(None, indices[openings]), Slip(indices[slips])], findings


def _set_values(
    u_h: fem.Function, p_h: fem.Function, bcs: Any
) -> tuple[fem.Function, fem.Function]:
    """A field with the values that ``bcs`` set, and one that is random on all the other dofs."""
    found = [bcs] if isinstance(bcs, fem.DirichletBC) else bcs
    if not isinstance(found, Sequence) or not all(isinstance(c, fem.DirichletBC) for c in found):
        raise TypeError(
            "bcs must be a sequence of DOLFINx DirichletBCs. Pass Dirichlet, Traction and Slip "
            "as boundary=."
        )
    space = fem.functionspace(u_h.function_space.mesh, u_h.ufl_element())
    data, loose = fem.Function(space), fem.Function(space)
    loose.x.array[:] = np.random.default_rng(0).uniform(1, 2, len(loose.x.array))
    if any(bc_space(bc).mesh is not compiled(space.mesh) for bc in found):
        raise ValueError("bcs are on a different mesh from u_h; pass those of its solve.")
    on_velocity = [bc for bc in found if not _is_pressure(bc_space(bc), u_h, p_h)]
    if found and not on_velocity:
        raise ValueError(
            "bcs seem to hold conditions on the pressure alone. Pass the solution itself as u_h, "
            "or state the conditions with boundary=."
        )
    for bc in on_velocity:
        source = bc_space(bc)
        index_map = source.dofmap.index_map
        size = (index_map.size_local + index_map.num_ghosts) * source.dofmap.index_map_bs
        values, held = np.zeros(size), np.zeros(size, dtype=bool)
        bc.set(values)
        held[bc.dof_indices()[0]] = True
        pairs = list(_matching_parts(source, compiled(space)))
        if not pairs:
            raise ValueError(
                "bcs hold a condition on a velocity space with another element than u_h's. Pass "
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
    if _same_element(source, velocity):
        yield source, velocity
    elif element.num_sub_elements:
        for i in range(element.num_sub_elements):
            if _same_element(source.sub([i]), velocity):
                yield source.sub([i]), velocity
                return
    elif path and path[-1] < velocity.element.num_sub_elements:
        if _same_element(source, velocity.sub(path[-1:])):
            yield source, velocity.sub(path[-1:])


def _is_pressure(space: Any, u_h: fem.Function, p_h: fem.Function) -> bool:
    """Whether a condition's space is the pressure's, and not that of a velocity component."""
    velocity, pressure = (compiled(field.function_space) for field in (u_h, p_h))
    if velocity.contains(space) or pressure.contains(space):
        return pressure.contains(space)
    # The fields are copies. A component lies in a blocked space, or two levels down a mixed one.
    if space.element.num_sub_elements or len(space.element.value_shape):
        return False
    if len(space.component()) > 1 or space.dofmap.index_map_bs > 1:
        return False
    fits_velocity = velocity.element.num_sub_elements and _same_element(space, velocity.sub([0]))
    return _same_element(space, pressure) or not fits_velocity


def _same_element(a: Any, b: Any) -> bool:
    """DOLFINx's own comparison ignores blocks, and raises on mixed elements."""
    count = a.element.num_sub_elements
    if count != b.element.num_sub_elements:
        return False
    if count == 0:
        return a.element == b.element
    return all(_same_element(a.sub([i]), b.sub([i])) for i in range(count))


def _cell_dofs(space: Any) -> np.ndarray:
    blocks, size = space.dofmap.map(), space.dofmap.bs
    return (blocks[..., None] * size + np.arange(size)).ravel()


def _count_inner(loose: fem.Function) -> int:
    """How many of the rank's own fixed dofs are off the boundary."""
    space, topology = loose.function_space, loose.function_space.mesh.topology
    fixed = (loose.x.array == 0).reshape(-1, space.dofmap.index_map_bs)
    outside = mesh.exterior_facet_indices(topology)
    fixed[fem.locate_dofs_topological(space, topology.dim - 1, outside)] = False
    return int(fixed[: space.dofmap.index_map.size_local].sum())


def _may_be_open(facets: Facets, walls: np.ndarray) -> bool:
    """Whether other walls meet some wall facet of this rank at an angle in each vertex.

    In 3D the corners of any box have such facets, so it must also touch a facet that is no wall.
    """
    cells, normals = facets.cells, facets.normals[walls]
    corners = cells.local_vertices[facets.vertices]
    across = np.eye(cells.dim) - normals[:, :, None] * normals[:, None]
    sums = cells.sums(0, corners[walls], np.repeat(across[:, None], cells.dim, axis=1))
    suspect = (np.einsum("fa,fvab,fb->fv", normals, sums[corners[walls]], normals) > 0.5).all(
        axis=1
    )
    if cells.dim == 3:
        suspect &= facets.touched_vertices(~walls)[corners[walls]].any(axis=1)
    return bool(suspect.any())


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
