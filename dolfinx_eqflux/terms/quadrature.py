"""The check that the quadrature resolves the force."""

from collections.abc import Callable

import numpy as np

from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.patches.balance import balance, imbalance
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.fields import require
from dolfinx_eqflux.problem.load import project_load
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.sampling import polynomial_degree

__all__ = ["with_quadrature_error"]

# The force is resolved if a finer rule changes the bound by less than this share.
_RESOLVED = 0.05
_NEGLIGIBLE = 1e-3


def with_quadrature_error(
    problem: Problem, patches: Patches, term: Callable[[int], np.ndarray], rest: float
) -> tuple[np.ndarray, bool]:
    """The oscillation term plus what a finer rule changes, and whether that change is small.

    Args:
        problem: The problem.
        patches: Its patches.
        term: From ``oscillation_term``.
        rest: The size of the bound's other terms.
    """
    rule, degree = problem.load_degree, polynomial_degree(problem.f)
    coarse = term(rule)
    require(problem.comm, np.isfinite(coarse).all(), "f or its curl is not finite; check f.")
    if degree is not None and rule >= problem.order + degree:
        return coarse, True
    finer = rule + max(6, rule // 4)
    fine = term(finer)
    whole = float(np.hypot(rest, problem.norm(fine)))
    shift = project_load(problem.cells, problem.f, problem.order, finer) / problem.nu - problem.load
    changes = _dual_norms(problem, patches, shift, whole)
    change = abs(problem.norm(fine) - problem.norm(coarse)) + problem.norm(changes)
    return np.maximum(coarse, fine) + changes, change <= _RESOLVED * whole + problem.round_off


def _dual_norms(problem: Problem, patches: Patches, load: np.ndarray, whole: float) -> np.ndarray:
    """Estimate the H⁻¹ norm of a load by cell: Poincaré's term, and what the hats see of it."""
    cells = problem.cells
    points, weights = polynomials.quadrature(cells.dim, 2 * problem.order)
    hats = (polynomials.legendre(problem.order, points) * weights @ polynomials.hats(points)).T
    moments = patches.gather(hats @ load * cells.determinants[:, None, None])
    norms = cells.diameters / np.pi * cells.norms(load)
    if imbalance(cells, patches, moments) > _NEGLIGIBLE * whole:
        slopes = balance(cells, patches, moments, patches.on_wall, None)
        norms += np.sqrt(weights.sum()) * cells.norms(slopes)
    return norms
