"""Values on boundary facets, and how closely a field that jumps can be expected to meet them."""

import math

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.elements.polynomials import boundary_nodes, facet_points

__all__ = ["WALL_SHARE", "allowed_misses", "facet_nodes", "has_facet_means", "has_moments", "trace"]

#: A wall counts as met within this share of the largest speed, as after a splitting scheme,
WALL_SHARE = 1e-5
# plus this many times the jumps near it. With a small penalty, 3 is seen,
_WALL_JUMPS = 6
# and 0.8 for Crouzeix-Raviart, which jumps more.
_NONCONFORMING_JUMPS = 2


def facet_nodes(dim: int, degree: int) -> np.ndarray:
    """A ``Skeleton``'s nodes (facet nodes, d - 1) on the reference facet, in its order."""
    weights = boundary_nodes(dim, degree)
    return weights[weights[:, 0] == 0, 2:] / degree


def has_moments(field: fem.Function) -> bool:
    """Whether neighbouring cells share dofs on facets alone."""
    layout, dim = field.function_space.dofmap.dof_layout, field.function_space.mesh.topology.dim
    return bool(layout.entity_dofs(dim - 1, 0)) and not layout.entity_dofs(0, 0)


def has_facet_means(field: fem.Function) -> bool:
    """Whether those are means, as for Crouzeix-Raviart, and not moments of the normal part."""
    return has_moments(field) and field.ufl_element().sobolev_space != ufl.HDiv


def trace(expr: Expr, facets: Facets, points: np.ndarray) -> np.ndarray:
    """The values (F, Q, *shape) at points (Q, d - 1) in each facet's sorted frame."""
    placed = facet_points(points)[facets.corners]
    return Sampler(expr, facets.cells).at(facets.owners, placed, facets.corners)


def allowed_misses(expr: Expr, facets: Facets, points: np.ndarray, size: float) -> np.ndarray:
    """By how much (F,) a field of some size that jumps may miss a condition. Collective.

    A method that imposes continuity weakly misses its walls by about as much as it jumps.
    """
    means = isinstance(expr, fem.Function) and has_facet_means(expr)
    factor = _NONCONFORMING_JUMPS if means else _WALL_JUMPS
    return WALL_SHARE * size + factor * _jump_levels(expr, facets, points)


def _jump_levels(expr: Expr, facets: Facets, points: np.ndarray) -> np.ndarray:
    """About the largest jump (F,) across the interior facets near each facet.

    It is at least its mean along the boundary, since a few jumps may be small by chance.
    """
    cells, dim = facets.cells, facets.cells.dim
    outside = Facets(cells, cells.exterior).touched_vertices()[cells.local_vertices]
    near = np.flatnonzero(outside.any(axis=1))
    values = np.zeros((len(outside), dim + 1, len(points) * math.prod(expr.ufl_shape)))
    sampled = Sampler(expr, cells).at(near, facet_points(points).reshape(-1, dim))
    values[near] = sampled.reshape(len(near), *values.shape[1:])
    # Both cells of a facet were sampled if it has a vertex on the boundary.
    counts = (outside.sum(axis=1, keepdims=True) > outside) & ~cells.exterior
    jumps = (np.abs(cells.jumps(values)).max(axis=2) * counts).max(axis=1)[near]
    total, count = cells.msh.comm.allreduce(np.array([jumps.sum(), len(near)]))
    if not total:
        return np.zeros(len(facets))
    powers = np.repeat((jumps[:, None] * count / total) ** 8, dim + 1, axis=1)
    levels = cells.sums(0, cells.local_vertices[near], powers) ** (1 / 8)
    return total / count * levels[cells.local_vertices[facets.vertices]].max(axis=1, initial=1.0)
