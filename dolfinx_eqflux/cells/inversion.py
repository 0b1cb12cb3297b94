"""Newton's method for the inverse of the maps of quadrilaterals and hexahedra."""

import numpy as np

from dolfinx_eqflux.cells.jit import inline, kernel
from dolfinx_eqflux.cells.maps import CellMaps
from dolfinx_eqflux.cells.monomials import horner_2d, horner_3d, monomials

__all__ = ["InverseMaps"]

# Convergence is quadratic, so that the error after a step this short is round-off.
_LAST_STEP = 1e-8
_STEPS = 60
# The first steps are held in the cell, where the Jacobian is known not to vanish.
_HELD_STEPS = 4


class InverseMaps:
    """The maps as polynomials in ξ - 1/2, measured from each cell's first vertex."""

    def __init__(self, maps: CellMaps) -> None:
        self.origins = maps.nodes[:, :1]
        self._coefficients = monomials(maps.element, (maps.nodes - self.origins).mT)

    def __call__(self, cells: np.ndarray, offsets: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """The reference points (m, Q, d) of ``origins + offsets``; NaN where none is found."""
        points = np.ascontiguousarray(guesses - 0.5)
        solve = _invert_quadrilaterals if points.shape[2] == 2 else _invert_hexahedra
        solve(self._coefficients[cells], np.ascontiguousarray(offsets), points)
        return points + 0.5


@kernel
def _invert_quadrilaterals(maps: np.ndarray, targets: np.ndarray, points: np.ndarray) -> None:
    """Solve Σ maps[m, :, i, j] x^i y^j = targets[m, q] for points[m, q], which hold a guess."""
    for m in range(len(points)):
        first, second = maps[m, 0], maps[m, 1]
        for q in range(points.shape[1]):
            x, y = points[m, q, 0], points[m, q, 1]
            points[m, q, 0] = np.nan
            for step in range(_STEPS):
                u, ux, uy = horner_2d(first, x, y)
                v, vx, vy = horner_2d(second, x, y)
                u, v, scale = u - targets[m, q, 0], v - targets[m, q, 1], 1 / (ux * vy - uy * vx)
                dx, dy = (vy * u - uy * v) * scale, (ux * v - vx * u) * scale
                x, y = x - dx, y - dy
                if abs(dx) + abs(dy) < _LAST_STEP:
                    points[m, q, 0], points[m, q, 1] = x, y
                    break
                if step < _HELD_STEPS:
                    x, y = _held(x), _held(y)


@kernel
def _invert_hexahedra(maps: np.ndarray, targets: np.ndarray, points: np.ndarray) -> None:
    """The same for Σ maps[m, :, i, j, k] x^i y^j z^k."""
    for m in range(len(points)):
        first, second, third = maps[m, 0], maps[m, 1], maps[m, 2]
        for q in range(points.shape[1]):
            x, y, z = points[m, q, 0], points[m, q, 1], points[m, q, 2]
            points[m, q, 0] = np.nan
            for step in range(_STEPS):
                u, ux, uy, uz = horner_3d(first, x, y, z)
                v, vx, vy, vz = horner_3d(second, x, y, z)
                w, wx, wy, wz = horner_3d(third, x, y, z)
                u, v, w = u - targets[m, q, 0], v - targets[m, q, 1], w - targets[m, q, 2]
                scale = 1 / _determinant(ux, vx, wx, uy, vy, wy, uz, vz, wz)
                dx = _determinant(u, v, w, uy, vy, wy, uz, vz, wz) * scale
                dy = _determinant(ux, vx, wx, u, v, w, uz, vz, wz) * scale
                dz = _determinant(ux, vx, wx, uy, vy, wy, u, v, w) * scale
                x, y, z = x - dx, y - dy, z - dz
                if abs(dx) + abs(dy) + abs(dz) < _LAST_STEP:
                    points[m, q, 0], points[m, q, 1], points[m, q, 2] = x, y, z
                    break
                if step < _HELD_STEPS:
                    x, y, z = _held(x), _held(y), _held(z)


@inline
def _held(x: float) -> float:
    return min(max(x, -0.5), 0.5)


@inline
def _determinant(
    a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float, i: float
) -> float:
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
