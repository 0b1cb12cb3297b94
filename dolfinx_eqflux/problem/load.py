"""The force and the traction as polynomials. The solver and the estimator share them, and agree."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_eqflux.cells.sampling import polynomial_degree
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.elements.polynomials import constant_mode
from dolfinx_eqflux.problem.boundary import Boundary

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
# A net force is no error up to this many times its change under the finer rule.
_FORCE_SAFETY = 100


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
        balanced: False if a net force was removed that quadrature hardly explains.
    """

    force: np.ndarray
    degree: int | None
    rule: int
    cut: np.ndarray | None
    traction: np.ndarray
    traction_degree: int
    traction_rest: np.ndarray
    traction_rule: int
    balanced: bool


def project_load(
    boundary: Boundary, f: ufl.core.expr.Expr, nu: float, order: int, requested: int | None
) -> Load:
    """Project the data, and balance them against the constant velocities that are admitted."""
    cells, data = boundary.cells, boundary.traction
    force_degree = polynomial_degree(f)
    rule = _force_rule(f, force_degree, order, requested)
    cut = _cut_cells(cells, f, order, rule)
    force = cells.project(f, order, rule, cut) / nu
    require(cells.msh.comm, np.isfinite(force).all(), "f is not finite in some cell; check it.")
    degree = _TRACTION_DEGREE if data.degree is None else max(order, data.degree)
    traction_rule = max(2 * degree, requested or 0)
    traction, rest = (part / nu for part in data.project(degree, traction_rule))

    balanced = True
    if boundary.floating.any():
        comm, volumes = cells.msh.comm, cells.determinants[:, None] / constant_mode(cells.dim)

        def integrals(force: np.ndarray, traction: np.ndarray) -> np.ndarray:
            return np.vstack([force[:, 0] * volumes, boundary.openings.integrals(traction)])

        parts = integrals(force, traction)
        finer = cells.project(f, 0, rule + FINER, cut), data.project(0, traction_rule + FINER)[0]
        changes = np.abs(integrals(*finer) / nu - parts).sum()
        gross = np.abs(force).sum(axis=1) * volumes, np.abs(traction).sum(axis=1, keepdims=True)
        noise = cells.round_off * (gross[0].sum() + boundary.openings.integrals(gross[1]).sum())
        net = boundary.floating @ comm.allreduce(parts.sum(axis=0))
        changes, noise = comm.allreduce(np.array([changes, noise]))
        balanced = bool(np.linalg.norm(net) <= 2 * changes + noise)
        if np.linalg.norm(net) > _FORCE_SAFETY * changes + noise:
            raise ValueError(
                f"f and the tractions are not balanced: they have the net force {nu * net} in a "
                "direction that no condition holds, so no solution exists. Balance them, or add "
                "a Dirichlet condition to boundary."
            )
        force[:, 0] -= net / comm.allreduce(float(volumes.sum()))
    return Load(force, force_degree, rule, cut, traction, degree, rest, traction_rule, balanced)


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
    coarse, fine = (cells.project(f, order, degree) for degree in (rule, rule + FINER))
    cut = np.flatnonzero(cells.norms(fine - coarse) > _DISAGREE * cells.norms(fine))
    return cut if cells.msh.comm.allreduce(len(cut)) else None


def _has_switch(f: ufl.core.expr.Expr) -> bool:
    return any(isinstance(node, _SWITCHES) for node in unique_pre_traversal(f))
