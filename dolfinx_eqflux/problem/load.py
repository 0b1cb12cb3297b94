"""The quadrature of the force, shared by the solver and the estimator so that they agree."""

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_eqflux.problem.fields import require
from dolfinx_eqflux.problem.sampling import polynomial_degree
from dolfinx_eqflux.problem.simplices import Simplices

__all__ = ["SWITCHES", "load_degree", "project_load"]

# Operators that may put a jump or a kink inside a cell.
SWITCHES = (
    ufl.classes.Conditional,
    ufl.classes.Abs,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
    ufl.classes.Atan2,
)
_EXTRA_DEGREE = 10
_DEGREE_FOR_SWITCHES = 24


def load_degree(f: ufl.core.expr.Expr, order: int, requested: int | None) -> int:
    """The degree of the rule for (f, P_order); at least what projects P_order onto itself."""
    if requested is not None:
        return max(int(requested), 2 * order)
    if (degree := polynomial_degree(f)) is not None:
        return order + max(degree, order)
    if any(isinstance(node, SWITCHES) for node in unique_pre_traversal(f)):
        return _DEGREE_FOR_SWITCHES
    return 2 * order + _EXTRA_DEGREE


def project_load(cells: Simplices, f: ufl.core.expr.Expr, order: int, degree: int) -> np.ndarray:
    """π_order f by a rule of that degree: (n, modes, d)."""
    load = cells.project(f, order, degree)
    require(cells.msh.comm, np.isfinite(load).all(), "f is not finite in some cell; check it.")
    return load
