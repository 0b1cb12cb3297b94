"""Projections of UFL expressions onto polynomials on each cell, by one given rule."""

import math

import numpy as np
import ufl

from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import (
    num_modes,
    quadrature,
    reordered_bases,
)

__all__ = ["project"]


def project(
    cells: Simplices, expr: ufl.core.expr.Expr, degree: int, quadrature_degree: int
) -> np.ndarray:
    """Legendre coefficients (n, modes, *shape) of the cell-wise L² projection of ``expr``."""
    shape = (len(cells.order), num_modes(cells.dim, degree))
    result = np.empty((*shape, math.prod(expr.ufl_shape)))
    points, weights = quadrature(cells.dim, quadrature_degree)
    tables = reordered_bases(degree, points, cells.orders) * weights
    for rows, values in Sampler(expr, cells, native=True).chunks(points):
        result[rows] = tables[cells.order_index[rows]] @ values.reshape(*values.shape[:2], -1)
    return result.reshape(*shape, *expr.ufl_shape)
