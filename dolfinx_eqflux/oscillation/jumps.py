"""The tangential jumps of a force. The facet index map sums them, so no ghost cell is needed."""

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.facet_data import FacetData
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.sampling import Sampler, slices
from dolfinx_eqflux.cells.simplices import Simplices, other_vertices
from dolfinx_eqflux.elements.polynomials import (
    facet_points,
    legendre,
    num_modes,
    quadrature,
    regular_jacobian,
)

__all__ = ["jump_norms"]

# A force that is no polynomial is expanded on facets up to at most this degree, by dimension.
_HIGHEST = {2: 24, 3: 12}
_CELLS_PER_BATCH = 2**11


def jump_norms(
    cells: Simplices, expr: Expr, degree: int, inner: np.ndarray, resolving: float
) -> np.ndarray:
    """(Σ_F ‖(1 - π_degree) J_Fᵀ [expr]‖²)^½ on the regular facet. Collective.

    Args:
        cells: The cells.
        expr: The force.
        degree: The projection's.
        inner: (n, d + 1), the facets that count, from both sides.
        resolving: About the degree that resolves the force, the same on every rank.

    Returns:
        (2, n), as sampled and as bounded.
    """
    dim, sampler = cells.dim, Sampler(expr, cells)
    exact = sampler.degree <= _HIGHEST[dim]
    top = int(sampler.degree if exact else np.clip(resolving, degree + 2, _HIGHEST[dim]))
    if top <= degree:
        return np.zeros((2, len(inner)))
    regular, low = regular_jacobian(dim - 1), num_modes(dim - 1, degree)
    corners = cells.coordinates[:, other_vertices(dim)]
    frames = (corners[:, :, 1:] - corners[:, :, :1]).mT @ np.linalg.inv(regular)
    traces, rests = (
        np.zeros((*inner.shape, num_modes(dim - 1, top) - low, dim - 1)),
        np.zeros((*inner.shape, 2)),
    )
    if exact:
        points, weights = quadrature(dim - 1, 2 * top)
        moments, placed = (legendre(top, points) * weights)[low:], facet_points(points)
        for rows in slices(len(inner), _CELLS_PER_BATCH):
            values = sampler.at(rows, placed.reshape(-1, dim)).reshape(-1, *placed.shape)
            traces[rows] = moments @ values @ frames[rows]
    else:
        facets = Facets(cells, inner)
        found = FacetData("", facets, [(expr, inner)]).approximate(top)
        traces[inner] = found.coefficients[:, low:] @ frames[inner]
        stretch = np.linalg.norm(frames[inner], axis=(1, 2)) / np.sqrt(facets.determinants)
        rests[inner] = stretch[:, None] * np.column_stack([found.sampled, found.rests])
        rests = cells.sums(dim - 1, cells.facets, rests)[cells.facets]
    norms = np.linalg.norm(cells.jumps(traces), axis=(2, 3))[..., None] + rests
    return np.sqrt(np.linalg.det(regular) * np.where(inner[..., None], norms**2, 0.0).sum(axis=1)).T
