"""The tangential jumps of a force. The facet index map sums them, so no ghost cell is needed."""

import itertools

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.simplices import Simplices, other_vertices
from dolfinx_eqflux.elements.polynomials import (
    hats,
    legendre,
    quadrature,
    regular_jacobian,
    vertices,
)

__all__ = ["jump_norms"]


def jump_norms(cells: Simplices, expr: Expr, degree: int, rule: int) -> np.ndarray:
    """(Σ_F ‖(1 - π_degree) J_Fᵀ [expr]‖²)^½ over each cell's inner facets, on the regular facet."""
    dim = cells.dim
    points, weights = quadrature(dim - 1, rule)
    basis, regular = legendre(degree, points), regular_jacobian(dim - 1)
    # The rule on every facet in every vertex order, so that neighbours meet at the same points.
    orders = np.array(list(itertools.permutations(range(dim + 1), dim)))
    placed = hats(points) @ vertices(dim)[orders]
    others = other_vertices(dim)
    digits = (dim + 1) ** np.arange(dim - 1, -1, -1)
    which = np.searchsorted(orders @ digits, cells.order[:, others] @ digits)

    traces = np.empty((*cells.facets.shape, len(points), dim - 1))
    for chunk, values in Sampler(expr, cells, native=True).chunks(placed.reshape(-1, dim)):
        values = values.reshape(len(values), len(orders), len(points), dim)
        values = values[np.arange(len(values))[:, None], which[chunk]]
        corners = cells.coordinates[chunk][:, others]
        frames = (corners[:, :, 1:] - corners[:, :, :1]).swapaxes(2, 3) @ np.linalg.inv(regular)
        traces[chunk] = values @ frames
        traces[chunk] -= basis.T @ ((basis * weights) @ traces[chunk])
    squares = np.linalg.det(regular) * (cells.jumps(traces) ** 2).sum(axis=3) @ weights
    return np.sqrt(np.where(cells.exterior, 0.0, squares).sum(axis=1))
