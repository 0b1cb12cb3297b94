"""The boundary conditions on the dofs of a pair."""

import numpy as np
from dolfinx import fem, la

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import legendre
from dolfinx_eqflux.problem.boundary import Boundary, free_directions
from dolfinx_eqflux.problem.walls import WallValues

__all__ = ["held_directions", "held_dofs", "wall_velocity"]


def wall_velocity(data: WallValues, space: fem.FunctionSpace) -> fem.Function:
    """A velocity with the Dirichlet values. It keeps each facet's flux if facets have dofs."""
    cells, element = data.boundary.cells, space.ufl_element()
    trace, degree = data.interpolate(element.embedded_subdegree), element.embedded_subdegree
    if space.dofmap.dof_layout.entity_dofs(cells.dim - 1, 0):
        trace, degree = data.with_fluxes(trace), max(degree, cells.dim)
    skeleton = Skeleton(cells, degree)
    fit = np.linalg.pinv(legendre(degree, skeleton.points).T)
    coefficients = np.zeros((len(cells.volumes), len(fit), cells.dim))
    coefficients[skeleton.near] = fit @ skeleton.spread(data.boundary.walls, trace)
    velocity = fem.Function(space)
    velocity.interpolate(cells.to_function(coefficients, degree))
    velocity.x.scatter_forward()
    return velocity


def held_dofs(space: fem.FunctionSpace, boundary: Boundary) -> np.ndarray:
    """The velocity's dofs on walls, and in a closed domain one of the pressure's; with ghosts."""
    cells, held = boundary.cells, la.vector(space.dofmap.index_map)
    held.array[_facet_nodes(space, boundary.walls)] = 1.0
    firsts = cells.pieces.firsts
    held.array[
        space.sub(1).dofmap.list[firsts[boundary.closed[cells.pieces.labels[firsts]]], 0]
    ] = 1.0
    cells.share(held)
    return np.flatnonzero(held.array)


def held_directions(space: fem.FunctionSpace, boundary: Boundary) -> tuple[np.ndarray, np.ndarray]:
    """The dofs (nodes, d) of owned nodes, and projectors (nodes, d, d) onto what is held there.

    These are the normals of slip facets, and at one node the constant velocities.
    """
    cells, dim, index_map = boundary.cells, boundary.cells.dim, space.dofmap.index_map
    products = la.vector(index_map, dim)
    rows = products.array.reshape(-1, dim)
    np.add.at(rows, _facet_nodes(space, boundary.slips), boundary.slip_products[:, None])
    nodes, firsts = space.sub(0).dofmap.list.reshape(-1, dim), cells.pieces.firsts
    rows[space.sub(0).dofmap.list[firsts, :dim]] += boundary.floating[cells.pieces.labels[firsts]]
    cells.share(products)
    rows[held_dofs(space, boundary)] = 0.0
    nodes = nodes[rows[nodes].any(axis=(1, 2)) & (nodes[:, 0] < index_map.size_local)]
    nodes = np.unique(nodes, axis=0)
    return nodes, np.eye(dim) - free_directions(rows[nodes])


def _facet_nodes(space: fem.FunctionSpace, facets: Facets) -> np.ndarray:
    """The mixed space's velocity dofs on the closure of each facet: (F, nodes, d)."""
    cells, scalar = facets.cells, space.ufl_element().sub_elements[0].sub_elements[0]
    closures = np.array(scalar.entity_closure_dofs[cells.dim - 1])
    dofs = space.sub(0).dofmap.list.reshape(-1, scalar.dim, cells.dim)
    return dofs[facets.owners[:, None], closures[cells.order[facets.owners, facets.corners]]]
