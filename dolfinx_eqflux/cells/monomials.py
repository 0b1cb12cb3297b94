"""Polynomials on the reference square or cube, at points that differ from cell to cell.

Horner's rule in powers of ξ - 1/2 is many times faster there than tabulating a basis.
"""

import functools
import itertools

import basix
import numpy as np

from dolfinx_eqflux.cells.jit import inline, kernel

__all__ = ["box_values", "has_monomials", "horner_2d", "horner_3d", "monomials"]

_HIGHEST_DEGREE = 4


def monomials(
    element: basix.finite_element.FiniteElement, dofs: np.ndarray, component: int = 0
) -> np.ndarray:
    """From dofs (..., N), the coefficients of one component, with an axis for each variable."""
    dim, size = len(basix.topology(element.cell_type)) - 1, element.embedded_superdegree + 1
    points, transfer = _interpolation(dim, size)
    table = transfer @ element.tabulate(0, points)[0, :, :, component]
    return np.ascontiguousarray(dofs @ table.T).reshape(*dofs.shape[:-1], *[size] * dim)


def has_monomials(element: basix.finite_element.FiniteElement) -> bool:
    """Whether the element is a polynomial on a box, of a degree at which powers lose few digits."""
    box = element.cell_type in (basix.CellType.quadrilateral, basix.CellType.hexahedron)
    whole = element.polyset_type == basix.PolysetType.standard
    return box and whole and element.embedded_superdegree <= _HIGHEST_DEGREE


@functools.cache
def _interpolation(dim: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points, and the matrix from values at them to coefficients."""
    powers = np.array(list(itertools.product(range(size), repeat=dim)))
    points = np.cos(np.pi * (powers + 0.5) / size) / 2
    return points + 0.5, np.linalg.inv((points[:, None] ** powers).prod(axis=2))


def box_values(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The values and first derivatives (1 + d, m, Q) of m polynomials, at points (m, Q, d)."""
    result = np.empty((1 + points.shape[2], *points.shape[:2]))
    evaluate = _on_squares if points.shape[2] == 2 else _on_cubes
    evaluate(np.ascontiguousarray(coefficients), np.ascontiguousarray(points), result)
    return result


@kernel
def _on_squares(coefficients: np.ndarray, points: np.ndarray, result: np.ndarray) -> None:
    for m in range(len(points)):
        c = coefficients[m]
        for q in range(points.shape[1]):
            x, y = points[m, q, 0] - 0.5, points[m, q, 1] - 0.5
            result[0, m, q], result[1, m, q], result[2, m, q] = horner_2d(c, x, y)


@kernel
def _on_cubes(coefficients: np.ndarray, points: np.ndarray, result: np.ndarray) -> None:
    for m in range(len(points)):
        c = coefficients[m]
        for q in range(points.shape[1]):
            x, y, z = points[m, q, 0] - 0.5, points[m, q, 1] - 0.5, points[m, q, 2] - 0.5
            result[0, m, q], result[1, m, q], result[2, m, q], result[3, m, q] = horner_3d(
                c, x, y, z
            )


@inline
def horner_2d(c: np.ndarray, x: float, y: float) -> tuple[float, float, float]:
    """Σ c[i, j] x^i y^j, and its derivatives."""
    if len(c) == 2:
        slope = c[1, 0] + c[1, 1] * y
        return c[0, 0] + c[0, 1] * y + slope * x, slope, c[0, 1] + c[1, 1] * x
    value = by_x = by_y = 0.0
    for i in range(len(c) - 1, -1, -1):
        row = row_by_y = 0.0
        for j in range(len(c) - 1, -1, -1):
            row, row_by_y = row * y + c[i, j], row_by_y * y + row
        value, by_x, by_y = value * x + row, by_x * x + value, by_y * x + row_by_y
    return value, by_x, by_y


@inline
def horner_3d(c: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float, float]:
    """Σ c[i, j, k] x^i y^j z^k, and its derivatives."""
    if len(c) == 2:
        xy, y_only = c[1, 1, 0] + c[1, 1, 1] * z, c[0, 1, 0] + c[0, 1, 1] * z
        slope = c[1, 0, 0] + c[1, 0, 1] * z + xy * y
        rise = c[0, 0, 1] + c[0, 1, 1] * y + (c[1, 0, 1] + c[1, 1, 1] * y) * x
        return c[0, 0, 0] + c[0, 0, 1] * z + y_only * y + slope * x, slope, y_only + xy * x, rise
    value = by_x = by_y = by_z = 0.0
    for i in range(len(c) - 1, -1, -1):
        layer, layer_by_y, layer_by_z = horner_2d(c[i], y, z)
        value, by_x = value * x + layer, by_x * x + value
        by_y, by_z = by_y * x + layer_by_y, by_z * x + layer_by_z
    return value, by_x, by_y, by_z
