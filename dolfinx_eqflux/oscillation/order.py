"""The choice of the stress's order by the oscillation. See docs/constants.md."""

import logging

import numpy as np

from dolfinx_eqflux.elements.polynomials import simplex
from dolfinx_eqflux.elements.stress import HIGHEST_ORDER
from dolfinx_eqflux.oscillation.forecast import divergence_forecast, forecast
from dolfinx_eqflux.oscillation.terms import oscillation
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["choose_order"]

_logger = logging.getLogger(__name__)

# On a small mesh, the oscillation may add this share to the bound.
_TOLERANCE = 0.1
# Beyond this order even a few tetrahedra are costly, so it is kept up to this share.
_CHEAP_ORDER_3D, _COSTLY_TOLERANCE = 3, 0.35
# The cells times their unknowns squared, up to which a mesh is small: about a second of work.
_SMALL_WORK = 1e8
# Data whose oscillation keeps more than this share from one order to the next are not smooth.
_LEAST_DECAY = 0.75
# Relative to the velocity's norm, a smaller oscillation is round-off.
_NEGLIGIBLE = 1e-11
# The drag rules in a cell from this αh²/ν on, and in the mesh if such cells hold this share.
_STRONG_DRAG = 4.0
_DRAG_SHARE = 0.2


def choose_order(problem: Problem) -> Problem:
    """The problem at the order that the stress should have. Collective."""
    settings, highest = problem.settings, HIGHEST_ORDER[simplex(problem.cells.dim).name]
    defaults = (settings.order, settings.sweeps, settings.constants) == (None, None, "computed")
    if not defaults or settings.method in ("classical", "mcs") or problem.order == highest:
        return problem
    floor, least = _NEGLIGIBLE * problem.velocity_norm, problem.norm(divergence_forecast(problem))
    # Mostly the oscillation is small beside the divergence alone, and no more need be guessed.
    first = None
    if least > floor and problem.equation.reaction is None:
        first = _oscillation(problem, least)
        if problem.norm(first[0]) <= _tolerance(problem, problem.order + 1) * least:
            return problem

    stress, divergence = forecast(problem)
    rest = problem.norm(np.hypot(stress, divergence))
    with_drag = min(problem.velocity_degree + 1, highest)
    if with_drag > problem.order and _drag_rules(problem, np.hypot(stress, divergence)):
        problem = problem.at_order(with_drag)

    def assess(terms: np.ndarray, resolved: bool) -> tuple[float, float, bool]:
        """The oscillation, the guess of the whole bound, and whether the data are resolved."""
        return problem.norm(terms), problem.norm(np.hypot(stress + terms, divergence)), resolved

    term, bound, _ = assess(*(first or _oscillation(problem, rest)))
    while problem.order < highest:
        tolerance = _tolerance(problem, problem.order + 1)
        if not (1 + tolerance) * rest + floor < bound < np.inf:
            break
        candidate = problem.at_order(problem.order + 1)
        next_term, next_bound, resolved = assess(*_oscillation(candidate, rest))
        pays = next_term < _LEAST_DECAY * term and (1 + tolerance / 2) * next_bound < bound
        if not (pays and resolved):
            break
        _logger.info("Order %d lowers the oscillation to %.1e.", candidate.order, next_term)
        problem, term, bound = candidate, next_term, next_bound
    return problem


def _oscillation(problem: Problem, rest: float) -> tuple[np.ndarray, bool]:
    """Its terms (n,) beside others of a guessed size, and whether the data are resolved."""
    # A smaller bound needs better quadrature, and the guess may be high.
    data = oscillation(problem, rest / 2)
    resolved = all(finding.fails is None for finding in data.findings)
    return (data.cells + data.unsymmetric) / np.sqrt(problem.equation.viscosity.low), resolved


def _tolerance(problem: Problem, order: int) -> float:
    """The share of the bound that is worth the patch solves of an order."""
    dim = problem.cells.dim
    count = problem.comm.allreduce(len(problem.cells.volumes))
    work = count * (dim**2 * (order + 1) ** dim) ** 2
    least = _COSTLY_TOLERANCE if dim == 3 and order > _CHEAP_ORDER_3D else 0.0
    return max(least, _TOLERANCE * (1 + work / _SMALL_WORK) ** 0.25)


def _drag_rules(problem: Problem, indicators: np.ndarray) -> bool:
    """Whether much of the error lies where αh²/ν is large, so that αū must be resolved."""
    equation = problem.equation
    if equation.reaction is None:
        return False
    ratios = equation.reaction.means * problem.cells.diameters**2 / equation.viscosity.means
    return problem.norm(indicators[ratios > _STRONG_DRAG]) > _DRAG_SHARE * problem.norm(indicators)
