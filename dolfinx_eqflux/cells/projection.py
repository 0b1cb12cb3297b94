"""Projections of UFL expressions onto polynomials on each cell, and what they leave."""

import math
from collections.abc import Iterator

import numpy as np
import ufl

from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import (
    legendre,
    num_modes,
    quadrature,
    reordered_bases,
    skewed_quadrature,
)

__all__ = ["project", "remainders"]

# By dimension, the degrees that the rule gains on cells in which the data may jump.
_DENSER = {2: 56, 3: 0}


def project(
    cells: Simplices,
    expr: ufl.core.expr.Expr,
    degree: int,
    quadrature_degree: int,
    cut: np.ndarray | None = None,
) -> np.ndarray:
    """Legendre coefficients (n, modes, *shape) of the cell-wise L² projection of ``expr``.

    The cells ``cut``, where it may jump, take a denser rule.
    """
    shape = (len(cells.order), num_modes(cells.dim, degree))
    result = np.empty((*shape, math.prod(expr.ufl_shape)))
    for chosen, points, weights in _rules(cells, quadrature_degree, cut):
        tables = reordered_bases(degree, points, cells.orders) * weights
        for chunk, values in Sampler(expr, cells, native=True).chunks(points, chosen):
            rows = chosen[chunk]
            values = values.reshape(*values.shape[:2], -1)
            result[rows] = tables[cells.order_index[rows]] @ values
    return result.reshape(*shape, *expr.ufl_shape)


def remainders(
    cells: Simplices,
    expr: ufl.core.expr.Expr,
    degree: int,
    quadrature_degree: int,
    maps: np.ndarray | None = None,
    cut: np.ndarray | None = None,
) -> np.ndarray:
    """‖(1 - π_degree) expr‖ on each cell; a vector is first multiplied by ``maps``."""
    squares = np.empty(len(cells.order))
    for chosen, points, weights in _rules(cells, max(quadrature_degree, 2 * degree, 1), cut):
        basis = legendre(max(degree, 0), points)[: num_modes(cells.dim, degree)]
        for chunk, values in Sampler(expr, cells, native=True).chunks(points, chosen):
            rest = values.reshape(*values.shape[:2], -1)
            rest = rest - basis.T @ (basis * weights @ rest)
            if maps is not None:
                rest = rest @ maps[chosen[chunk]].mT
            squares[chosen[chunk]] = np.einsum("nqa,nqa->nq", rest, rest) @ weights
    return np.sqrt(cells.determinants * np.abs(squares))


def _rules(
    cells: Simplices, degree: int, cut: np.ndarray | None
) -> Iterator[tuple[np.ndarray, ...]]:
    """Cells, points and weights. A later rule replaces an earlier one."""
    yield np.arange(len(cells.order)), *quadrature(cells.dim, degree)
    if cut is not None:
        yield cut, *skewed_quadrature(cells.dim, degree + _DENSER[cells.dim])
