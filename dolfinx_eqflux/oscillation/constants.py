"""The constants of the oscillation terms: computed, not interval-verified.

``derivation.py`` derives them, and docs/oscillation.md defines them.
"""

from typing import NamedTuple

import numpy as np

__all__ = [
    "RITZ_VALUES",
    "Constants",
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


def trace_constant(dim: int) -> float:
    """C in ‖v - mean_T v‖_F ≤ C h (|F| / |T|)^½ ‖∇v‖_T, from Poincaré's h/π on convex cells."""
    return float(np.sqrt(1 / np.pi**2 + 2 / (dim * np.pi)))
