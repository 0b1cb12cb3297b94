"""The force and the traction as polynomials. The solver and the estimator share them, and agree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.sampling import polynomial_degree
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.elements.polynomials import constant_mode
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.equation import Equation

__all__ = ["FINER", "Load", "project_load"]

# By this many degrees, a second rule checks the first.
FINER = 6

# Operators that may put a jump or a kink inside a cell.
_SWITCHES = (
    ufl.classes.Conditional,
    ufl.classes.Abs,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
    ufl.classes.Atan2,
)
_EXTRA_DEGREE = 10
_DEGREE_FOR_SWITCHES = 24
# Anything above round-off counts, since a large gradient in f may hide a small jump.
_DISAGREE = 1e-13
# A traction's normal part holds the pressure, which drops out of the bound up to this degree.
_TRACTION_DEGREE = 12


@dataclass(frozen=True)
class Load:
    """Legendre coefficients of the data over nu.

    Attributes:
        force: (n, modes, d), of π_k f.
        degree: A bound on f's polynomial degree, or ``None``.
        rule: The degree of its quadrature.
        cut: The cells in which f is seen to jump or bend sharply; ``None`` if no rank has any.
        traction: (open facets, modes, d), of degree ``traction_degree``, at least k.
        traction_rest: (open facets,), the norms of what that degree leaves.
        traction_rule: The degree of its quadrature.
        uncertainty: Gives (n,), by how much each cell's net force may be wrong. Collective.
    """

    force: np.ndarray
    degree: int | None
    rule: int
    cut: np.ndarray | None
    traction: np.ndarray
    traction_degree: int
    traction_rest: np.ndarray
    traction_rule: int
    uncertainty: Callable[[], np.ndarray]


def project_load(
    boundary: Boundary, f: ufl.core.expr.Expr, equation: Equation, order: int, requested: int | None
) -> Load:
    """Project the data. Collective."""
    cells, data, nu = boundary.cells, boundary.traction, equation.nu
    force_degree = polynomial_degree(f, cells)
    rule = _force_rule(f, force_degree, order, requested)
    cut = _cut_cells(cells, f, order, rule)
    force = project(cells, f, order, rule, cut) / nu
    require(cells.msh.comm, np.isfinite(force).all(), "f is not finite in some cell; check it.")
    degree = _TRACTION_DEGREE if data.degree is None else max(order, data.degree)
    traction_rule = max(2 * degree, requested or 0)
    traction, rest = (part / nu for part in data.project(degree, traction_rule))

    def uncertainty() -> np.ndarray:
        forces = project(cells, f, 0, rule + FINER, cut)[:, 0] / nu - force[:, 0]
        tractions = data.project(0, traction_rule + FINER)[0] / nu - traction[:, :1]
        changes = np.abs(forces) * cells.determinants[:, None] / constant_mode(cells.dim)
        changes += boundary.openings.to_cells(np.abs(boundary.openings.integrals(tractions)))
        return changes.sum(axis=1)

    return Load(force, force_degree, rule, cut, traction, degree, rest, traction_rule, uncertainty)


def _force_rule(
    f: ufl.core.expr.Expr, degree: int | None, order: int, requested: int | None
) -> int:
    """The degree of the rule for (f, P_order); at least what projects P_order onto itself."""
    if requested is not None:
        return max(int(requested), 2 * order)
    if degree is not None:
        return order + max(degree, order)
    return _DEGREE_FOR_SWITCHES if _has_switch(f) else 2 * order + _EXTRA_DEGREE


def _cut_cells(cells: Simplices, f: ufl.core.expr.Expr, order: int, rule: int) -> np.ndarray | None:
    """Where two rules disagree on a force with a switch. A requested coarse rule stays."""
    if rule < _DEGREE_FOR_SWITCHES or not _has_switch(f):
        return None
    coarse, fine = (project(cells, f, order, degree) for degree in (rule, rule + FINER))
    cut = np.flatnonzero(cells.norms(fine - coarse) > _DISAGREE * cells.norms(fine))
    return cut if cells.msh.comm.allreduce(len(cut)) else None


def _has_switch(f: ufl.core.expr.Expr) -> bool:
    return any(isinstance(node, _SWITCHES) for node in unique_pre_traversal(f))
