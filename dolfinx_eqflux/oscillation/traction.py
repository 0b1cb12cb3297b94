"""What the stress leaves of the residual on open facets. See docs/boundaries.md."""

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.facet_data import FacetData
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.elements.polynomials import derivatives, num_modes, padded, regular_jacobian
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["one_sided_loads", "trace_weights", "traction_rests"]

# A force that is no polynomial is expanded on facets up to at least this degree.
_FORCE_DEGREE = 12


def trace_weights(facets: Facets) -> np.ndarray:
    """h (|F| / |T|)^½ on each facet."""
    cells = facets.cells
    ratios = cells.dim * facets.determinants / cells.determinants[facets.owners]
    return cells.diameters[facets.owners] * np.sqrt(ratios)


def traction_rests(problem: Problem, whole: np.ndarray) -> np.ndarray:
    """‖ρ‖_F over nu on the open facets, as sampled and as bounded: (2, F).

    ρ is (1 - π_k) t where ``whole`` (F,) says so, and else what ``one_sided_loads`` leaves of it.
    """
    facets, load = problem.boundary.openings, problem.load
    high = load.traction[:, problem.traction.shape[1] :]
    high = high - facets.normal_parts(high) * ~whole[:, None, None]
    rests = np.array([load.on_facets.sampled / problem.nu, load.traction_rest])
    return np.hypot(facets.norms(high), rests)


def one_sided_loads(problem: Problem, f: Expr, facets: Facets) -> np.ndarray:
    """(Σ_F ‖(1 - π_{k-1}) J_Fᵀ(f + ∇t_n)‖²)^½ over nu, on the regular facet. Collective.

    t is zero on those facets that are not open. The rows (2, n) are as sampled and as bounded.
    """
    dim, load, openings = problem.cells.dim, problem.load, problem.boundary.openings
    degree, regular = load.traction_degree, regular_jacobian(dim - 1)
    normal = np.zeros((len(facets), load.traction.shape[1]))
    pushes = (load.traction @ openings.normals[:, :, None])[..., 0]
    normal[openings.mask[facets.mask]] = pushes[facets.mask[openings.mask]]
    slopes = np.einsum("bmn,fn->fmb", derivatives(dim - 1, degree), normal)
    edges = (facets.coordinates[:, 1:] - facets.coordinates[:, :1]).mT
    frames = np.linalg.inv(regular)
    stretch = np.linalg.norm(edges @ frames, 2, axis=(1, 2)) / np.sqrt(facets.determinants)
    data = FacetData("", facets, [(f, facets.mask)])
    # All of f that this degree misses counts in full.
    top = max(_FORCE_DEGREE, 2 * problem.order + 8) if data.degree is None else data.degree
    force = data.approximate(max(degree, top))
    loads = force.coefficients / problem.nu @ edges + padded(slopes, force.coefficients.shape[1])
    high = np.linalg.norm((loads @ frames)[:, num_modes(dim - 1, problem.order - 1) :], axis=(1, 2))
    # Only the quadrature's error keeps the rest from being orthogonal to the polynomial.
    sampled = np.hypot(high, stretch * force.sampled / problem.nu)
    bounded = np.hypot(
        high + stretch * force.errors / problem.nu, stretch * force.rests / problem.nu
    )
    return np.sqrt(
        np.linalg.det(regular) * facets.to_cells(np.column_stack([sampled, bounded]) ** 2).T
    )
