"""The constants of the oscillation terms: computed, not interval-verified.

``derivation.py`` derives them, and docs/oscillation.md defines them.
"""

from typing import NamedTuple

import numpy as np

__all__ = [
    "RITZ_VALUES",
    "Constants",
    "cell_constants",
    "oscillation_constants",
    "trace_constant",
]


class Constants(NamedTuple):
    """Suprema over divergence-free v with ‖∇v‖ = 1 on the regular simplex of unit edge.

    Attributes:
        cell: Of ‖e‖, where e is the potential of v - I_RT v.
        facet: Of the norm of e's tangential trace on the whole boundary.
        rough: Of ‖v - I_RT v‖.
    """

    cell: float
    facet: float
    rough: float


# By (dimension, order): derive_constants at degree 20 in 2D and 12 in 3D.
RITZ_VALUES = {
    (2, 1): Constants(0.0273092, 0.0647834, 0.1808391),
    (2, 2): Constants(0.0122140, 0.0364382, 0.1191046),
    (2, 3): Constants(0.0075835, 0.0223019, 0.0936824),
    (2, 4): Constants(0.0048746, 0.0165957, 0.0745448),
    (3, 1): Constants(0.0182238, 0.0643503, 0.1475614),
    (3, 2): Constants(0.0097038, 0.0352460, 0.1057646),
    (3, 3): Constants(0.0058949, 0.0240004, 0.0830428),
}
# Ritz values approach the suprema from below.
_MARGIN = 1.01


def oscillation_constants(dim: int, order: int) -> Constants:
    """The stored constants, margin included."""
    return Constants(*(_MARGIN * value for value in RITZ_VALUES[dim, order]))


class CellConstants(NamedTuple):
    """The constants (n,) on each cell, with the factors for its shape, against ‖∇v‖_T.

    With a symmetric stress they are against ‖∇v + ∇vᵀ‖_T/√2, for functionals that vanish on P_1.
    """

    cell: np.ndarray
    facet: np.ndarray
    rough: np.ndarray
    trace: np.ndarray


def cell_constants(maps: np.ndarray, order: int, symmetric: bool) -> CellConstants:
    """The constants on the images of the regular simplex under ``maps`` (n, d, d)."""
    dim, condition = maps.shape[1], _condition_numbers(maps)
    cell, facet, rough = (value * condition for value in oscillation_constants(dim, order))
    return CellConstants(cell, facet, rough, np.full(len(maps), trace_constant(dim)))


def trace_constant(dim: int) -> float:
    """C in ‖v - mean_T v‖_F ≤ C h (|F| / |T|)^½ ‖∇v‖_T, from Poincaré's h/π on convex cells."""
    return float(np.sqrt(1 / np.pi**2 + 2 / (dim * np.pi)))


def _condition_numbers(maps: np.ndarray) -> np.ndarray:
    if maps.shape[1] == 3:
        return np.linalg.cond(maps)
    # A plane map is a rotation plus a reflection, each scaled.
    (a, b), (c, d) = maps.transpose(1, 2, 0)
    return (np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) ** 2 / (4 * np.abs(a * d - b * c))
