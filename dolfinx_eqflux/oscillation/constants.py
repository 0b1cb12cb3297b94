"""The constants of the oscillation terms on each cell: computed, not interval-verified.

docs/constants.md defines them, and proves their dependence on the cell's shape.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_eqflux.elements.polynomials import regular_jacobian, vertices
from dolfinx_eqflux.oscillation.ritz_values import RITZ_VALUES, STRAIN_VALUES, Constants

__all__ = [
    "MARGIN",
    "STRAIN_MARGINS",
    "CellConstants",
    "cell_constants",
    "oscillation_constants",
    "trace_constant",
]

# Ritz values approach the suprema from below,
MARGIN = 1.01
# and more slowly against the symmetric gradient: by dimension.
STRAIN_MARGINS = {2: 1.01, 3: 1.06}


class CellConstants(NamedTuple):
    """The constants (n,) on each cell, with the factors for its shape, against ‖∇v‖_T.

    With a symmetric stress they are against ‖∇v + ∇vᵀ‖_T/√2, for divergence-free v. Then ``trace``
    bounds (1 - π_k) v on a facet, and not v less its mean, which a rotation would defeat.
    """

    cell: np.ndarray
    facet: np.ndarray
    rough: np.ndarray
    trace: np.ndarray


def oscillation_constants(dim: int, order: int) -> Constants:
    """The stored constants, margin included."""
    return Constants(*(MARGIN * value for value in RITZ_VALUES[dim, order]))


def cell_constants(maps: np.ndarray, order: int, symmetric: bool) -> CellConstants:
    """The constants on the images of the regular simplex under ``maps`` (n, d, d)."""
    dim, stretches = maps.shape[1], _singular_values(maps)
    if symmetric:
        return _strain_constants(maps, stretches, order)
    condition = stretches[:, -1] / stretches[:, 0]
    cell, facet, rough = (value * condition for value in oscillation_constants(dim, order))
    return CellConstants(cell, facet, rough, np.full(len(maps), trace_constant(dim)))


def trace_constant(dim: int) -> float:
    """C in ‖v - mean_T v‖_F ≤ C h (|F| / |T|)^½ ‖∇v‖_T, from Poincaré's h/π on convex cells."""
    return float(np.sqrt(1 / np.pi**2 + 2 / (dim * np.pi)))


def _strain_constants(maps: np.ndarray, stretches: np.ndarray, order: int) -> CellConstants:
    """γ Σ_r (μ_r - μ_(r+1)) N_r, for the eigenvalues μ of (JᵀJ)⁻¹; and γ N_trace / (h σ_min)."""
    dim, longest = maps.shape[1], stretches[:, -1:]
    stored, shape = STRAIN_VALUES[dim, order], stretches / longest
    factors = STRAIN_MARGINS[dim] * _strain_growth(shape)
    gaps = -np.diff(shape**-2, append=0.0)
    cell, facet, rough = factors * (gaps @ stored.projected).T
    corners, (tails, heads) = vertices(dim) @ regular_jacobian(dim).T, np.triu_indices(dim + 1, 1)
    diameters = np.linalg.norm(maps @ (corners[heads] - corners[tails]).T, axis=1).max(axis=1)
    trace = stored.trace * factors * longest[:, 0] / (shape[:, 0] * diameters)
    return CellConstants(cell, facet, rough, trace)


def _strain_growth(stretches: np.ndarray) -> np.ndarray:
    """γ = max |JᵀεJ| over symmetric trace-free ε of norm one, from J's singular values (n, d)."""
    powers = stretches**4
    mean = powers.mean(axis=1)
    if stretches.shape[1] == 2:
        return np.sqrt(mean)
    # The larger eigenvalue of diag(powers) on the plane of zero sum.
    return np.sqrt(mean + powers.std(axis=1) / np.sqrt(2))


def _singular_values(maps: np.ndarray) -> np.ndarray:
    """In ascending order: (n, d)."""
    if maps.shape[1] == 3:
        return np.linalg.svd(maps, compute_uv=False)[:, ::-1]
    # A plane map is a rotation plus a reflection, each scaled.
    (a, b), (c, d) = maps.transpose(1, 2, 0)
    largest = (np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2
    return np.column_stack([np.abs(a * d - b * c) / largest, largest])
