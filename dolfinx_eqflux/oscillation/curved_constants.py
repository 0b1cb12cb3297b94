"""The constants of the oscillation terms on curved cells. docs/curved.md proves them."""

from typing import NamedTuple

import numpy as np

from dolfinx_eqflux.cells.points import rule_of
from dolfinx_eqflux.cells.shape import control_points, distortion
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import num_modes, regular_jacobian
from dolfinx_eqflux.oscillation.constants import MARGIN, trace_constant
from dolfinx_eqflux.oscillation.ritz_values import KORN_VALUES

__all__ = ["CurvedConstants", "curved_constants"]

# A cell whose det A cannot be shown to be positive is given this one, and no guarantee.
_LEAST_DILATION = 1e-2
# The share of the strain that the curvature may take up, beyond which a constant is of no use.
_MOST_BENDING = 0.95


class CurvedConstants(NamedTuple):
    """For each curved cell, bounds of a pulled-back field v̂ by its size |v| on the true cell.

    They hold once a constant is taken off v, for |v| = ‖∇v‖. On the cells with ``strain`` they hold
    once a rigid motion is taken off, for |v| = ‖∇v + ∇vᵀ‖/√2.

    Attributes:
        cell: C in ‖v̂‖ ≤ C |v|.
        trace: C in ‖v̂‖_F ≤ C h (|F| / |T|)^½ |v|.
        gradient: C in ‖∇v̂‖ ≤ C ‖∇v‖, whatever ``strain`` says.
        strain: Whether the first two are against the symmetric gradient.
        proven: Whether the cell's distortion could be bounded at all.
    """

    cell: np.ndarray
    trace: np.ndarray
    gradient: np.ndarray
    strain: np.ndarray
    proven: np.ndarray


def curved_constants(cells: Simplices, strain: bool) -> CurvedConstants:
    """The constants; with ``strain``, against the symmetric gradient wherever one is known."""
    least, stretch = distortion(cells)
    roots = np.sqrt(np.where(least > 0, least, _LEAST_DILATION))
    gradient, diameters = stretch / roots, cells.diameters[cells.curved]
    cell, trace = gradient * diameters / np.pi, gradient * trace_constant(cells.dim)
    known = np.zeros(len(least), dtype=bool)
    if strain and len(least):
        inside, outside = (MARGIN * value for value in KORN_VALUES[cells.dim])
        lengths = _korn_lengths(cells, inside) / roots
        known = np.isfinite(lengths)
        cell[known], trace[known] = inside * lengths[known], (outside * lengths / diameters)[known]
    return CurvedConstants(cell, trace, gradient, known, least > 0)


def _korn_lengths(cells: Simplices, korn: float) -> np.ndarray:
    """max |B⁻¹| max |B|² / (1 - θ), for the gradient B of the map from the regular simplex.

    θ = √2 korn max |B⁻¹∇B|. The result is infinite where θ is too large.
    """
    dim, lengths = cells.dim, np.full(len(cells.curved), np.inf)
    degree = dim * (cells.geometry_degree - 1)
    for points in rule_of(dim, 2 * degree).on(cells, cells.curved):
        straight = cells.jacobians[points.rows, None] @ np.linalg.inv(regular_jacobian(dim))
        adjugate = np.linalg.inv(straight) @ points.cofactors.mT
        slopes = straight.mT[:, :, None] @ points.map_slopes @ straight[:, :, None]
        curving = adjugate @ slopes.reshape(*slopes.shape[:3], dim * dim)
        dilations, *matrices = (
            control_points(dim, points.project(values, num_modes(dim, degree)))
            for values in (points.dilations, points.maps @ straight, adjugate, curving)
        )
        stretch, shrink, curvature = (
            np.sqrt(np.linalg.eigvalsh(part @ part.mT)[..., -1].clip(0.0)) for part in matrices
        )
        # A quotient of polynomials lies in the hull of their control points' quotients.
        sound = (dilations > 0).all(axis=1)
        dilations[~sound] = 1.0
        taken = np.sqrt(2) * korn * (curvature / dilations).max(axis=1)
        sound &= taken < _MOST_BENDING
        sizes = (shrink / dilations).max(axis=1) * stretch.max(axis=1) ** 2
        lengths[cells.curved.searchsorted(points.rows[sound])] = sizes[sound] / (1 - taken[sound])
    return lengths
