"""Proofs that the Jacobian of a polynomial map keeps its sign.

A polynomial lies between its least and its greatest Bernstein coefficient. Where those differ in
sign the reference cell is halved, which draws them towards the polynomial's values.
"""

import functools
import itertools
import math

import basix
import numpy as np

from dolfinx_eqflux.elements.polynomials import hats

__all__ = ["adjugates", "bernstein", "chunks", "orientations"]

# A determinant this far below its largest value in the cell counts as zero.
_VANISHING = 1e-12
# So does one that is not proved otherwise after halving this often along each axis.
_HALVINGS = 6
_VALUES_PER_CHUNK = 2**20


def adjugates(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adjugates (n, d, d) and determinants (n,), several times faster than by LAPACK."""
    adjugate = np.empty(matrices.shape)
    if matrices.shape[1] == 2:
        for i, j in np.ndindex(2, 2):
            np.multiply(matrices[:, 1 - j, 1 - i], (-1) ** (i + j), out=adjugate[:, i, j])
    else:
        for i, j in np.ndindex(3, 3):
            a, b, c, d = (j + 1) % 3, (j + 2) % 3, (i + 1) % 3, (i + 2) % 3
            adjugate[:, i, j] = (
                matrices[:, a, c] * matrices[:, b, d] - matrices[:, a, d] * matrices[:, b, c]
            )
    return adjugate, np.einsum("ni,ni->n", adjugate[:, 0], matrices[:, :, 0])


def chunks(count: int, width: int) -> list[slice]:
    """Slices of ``count`` rows, short enough for temporaries of ``width`` values a row."""
    step = max(1, _VALUES_PER_CHUNK // max(width, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def orientations(
    element: basix.finite_element.FiniteElement, nodes: np.ndarray, margin: float = _VANISHING
) -> np.ndarray:
    """The sign (n,) that each map's Jacobian is proved to have on the whole cell, or else zero.

    Args:
        element: A Lagrange element.
        nodes: (n, N, d), the images of its points.
        margin: The share of its largest value in the cell that the determinant must exceed.
    """
    dim, degree = nodes.shape[2], element.embedded_superdegree
    degree = dim * (degree - 1) if _is_simplex(element.cell_type) else dim * degree - 1
    points, coefficients = bernstein(element.cell_type, max(degree, 1))
    halves = _halves(element.cell_type, max(degree, 1))
    slopes = element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2).reshape(-1, element.dim)
    signs = np.zeros(len(nodes))
    for chunk in chunks(len(nodes), len(slopes) * dim):
        jacobians = slopes @ (nodes[chunk] - nodes[chunk, :1])
        values = adjugates(jacobians.reshape(-1, dim, dim))[1].reshape(-1, len(points))
        found, floors = np.sign(values[:, 0]), margin * np.abs(values).max(axis=1)
        rows, values = np.arange(len(values)), values * found[:, None]
        for _ in range(_HALVINGS * dim):
            found[rows[values.min(axis=1) <= floors[rows]]] = 0
            open_ = (found[rows] != 0) & ((values @ coefficients.T).min(axis=1) <= floors[rows])
            rows = np.repeat(rows[open_], 2)
            values = (values[open_] @ halves.T).reshape(-1, len(points))
        found[rows] = 0
        signs[chunk] = found
    return signs


@functools.cache
def bernstein(cell: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (N, d), and the matrix (N, N) from values at them to Bernstein coefficients."""
    points = basix.create_lattice(
        cell, degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    return points, np.linalg.inv(_basis(cell, degree, points))


@functools.cache
def _halves(cell: basix.CellType, degree: int) -> np.ndarray:
    """From values at the points to those on both halves (2 N, N), turned to cut a new way next."""
    points, coefficients = bernstein(cell, degree)
    if _is_simplex(cell):
        corners = basix.geometry(cell)
        middle = (corners[0] + corners[-1]) / 2
        parts = [hats(points) @ np.vstack([corners[end], middle, corners[1:-1]]) for end in (0, -1)]
    else:
        parts = [np.column_stack([(points[:, -1] + end) / 2, points[:, :-1]]) for end in (0, 1)]
    return _basis(cell, degree, np.vstack(parts)) @ coefficients


def _basis(cell: basix.CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """The Bernstein polynomials (points, N); on a box, products of those of an interval."""
    powers = np.array(list(itertools.product(range(degree + 1), repeat=points.shape[1])))
    if _is_simplex(cell):
        powers = powers[powers.sum(axis=1) <= degree]
        powers, factors = np.column_stack([degree - powers.sum(axis=1), powers]), hats(points)
        scale = math.factorial(degree)
    else:
        powers, factors = np.hstack([powers, degree - powers]), np.hstack([points, 1 - points])
        scale = math.factorial(degree) ** points.shape[1]
    counts = [scale / math.prod(map(math.factorial, row)) for row in powers]
    return (factors[:, None] ** powers).prod(axis=2) * counts


def _is_simplex(cell: basix.CellType) -> bool:
    return cell in (basix.CellType.triangle, basix.CellType.tetrahedron)
