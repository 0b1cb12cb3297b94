"""The tangential jumps of a force. The facet index map sums them, so no ghost cell is needed."""

import itertools

import numpy as np
from dolfinx import la
from ufl.core.expr import Expr

from dolfinx_eqflux.elements.polynomials import hats, legendre, quadrature, vertices
from dolfinx_eqflux.problem.sampling import sample
from dolfinx_eqflux.problem.simplices import Simplices, adjugates
from dolfinx_eqflux.terms.constants import regular_jacobian

__all__ = ["jump_norms"]


def jump_norms(cells: Simplices, expr: Expr, degree: int, rule: int) -> np.ndarray:
    """(Σ_F ‖(1 - π_degree) J_Fᵀ [expr]‖²)^½ over each cell's inner facets, on the regular facet."""
    dim = cells.dim
    points, weights = quadrature(dim - 1, rule)
    basis, regular = legendre(degree, points), regular_jacobian(dim - 1)
    # The rule on every facet in every vertex order, so that neighbours meet at the same points.
    orders = np.array(list(itertools.permutations(range(dim + 1), dim)))
    placed = hats(points) @ vertices(dim)[orders]
    others = np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])
    digits = (dim + 1) ** np.arange(dim - 1, -1, -1)
    which = np.searchsorted(orders @ digits, cells.order[:, others] @ digits)
    # The two cells at a facet lie on opposite sides of it, so their signs differ.
    signs = np.sign(adjugates(cells.jacobians)[1])[:, None] * (-1.0) ** np.arange(dim + 1)

    width = len(points) * (dim - 1)
    jumps = la.vector(cells.msh.topology.index_map(dim - 1), width)
    rows = jumps.array.reshape(-1, width)
    for chunk, values in sample(expr, cells.msh, placed.reshape(-1, dim)):
        values = values.reshape(len(values), len(orders), len(points), dim)
        values = values[np.arange(len(values))[:, None], which[chunk]]
        corners = cells.coordinates[chunk][:, others]
        frames = (corners[:, :, 1:] - corners[:, :, :1]).swapaxes(2, 3) @ np.linalg.inv(regular)
        traces = signs[chunk, :, None, None] * (values @ frames)
        traces -= basis.T @ ((basis * weights) @ traces)
        np.add.at(rows, cells.facets[chunk].ravel(), traces.reshape(-1, width))
    jumps.scatter_reverse(la.InsertMode.add)
    jumps.scatter_forward()
    squares = np.linalg.det(regular) * rows**2 @ np.repeat(weights, dim - 1)
    return np.sqrt(np.where(cells.wall, 0.0, squares[cells.facets]).sum(axis=1))
