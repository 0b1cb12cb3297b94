"""The upper bound, from the pair."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.bounds.convection import bound_convection
from dolfinx_eqflux.bounds.pair import Pair
from dolfinx_eqflux.cells.shape import slenderness
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.result import Terms

__all__ = ["UpperBound", "residual_excess", "upper_bound", "velocity_excess"]


@dataclass(frozen=True)
class UpperBound:
    """The bound, each simplex's share (n,) of it, and its parts.

    Attributes:
        convection: What it allows for the distance from the flow with the convection frozen.
    """

    bound: float
    indicators: np.ndarray
    terms: Terms
    convection: float
    findings: tuple[Finding, ...]


def residual_excess(pair: Pair) -> float:
    """The parts of the residual's dual norm that belong to no cell. Collective."""
    problem = pair.problem
    unsymmetric = problem.norm(getattr(pair.data, "unsymmetric", np.zeros(0))) / math.sqrt(
        problem.equation.viscosity.least
    )
    skew = pair.stress_terms.skew * (slenderness(problem.cells) if pair.stress_terms.skew else 0.0)
    return pair.stress.defect.dual + skew + unsymmetric


def velocity_excess(pair: Pair) -> float:
    """About the distance of s from a field with no divergence at all. Collective."""
    return pair.velocity_terms.defect * slenderness(pair.problem.cells)


def upper_bound(pair: Pair) -> UpperBound:
    """η² = Σ_T (stress_T + oscillation_T)² + drag_T² + (divergence_T + boundary_T)². Collective."""
    problem, near, lifted = pair.problem, pair.stress_terms, pair.velocity_terms
    residual = np.hypot(near.viscous + pair.oscillation, near.drag)
    excesses = residual_excess(pair), velocity_excess(pair)
    convection, findings = bound_convection(pair, sum(excesses))
    indicators = np.hypot(
        _raised(pair, residual, excesses[0] + convection),
        _raised(pair, lifted.combined, excesses[1]),
    )
    factor = pair.measure.rescaling[1]
    parts = np.hypot(near.viscous, near.drag), pair.oscillation, lifted.divergence, lifted.boundary
    terms = Terms(*(factor * size for size in (*map(problem.norm, parts), convection)))
    return UpperBound(
        factor * problem.norm(indicators), factor * indicators, terms, convection, findings
    )


def _raised(pair: Pair, terms: np.ndarray, amount: float) -> np.ndarray:
    """Cell terms in the same proportions, whose norm is greater by a global amount."""
    problem = pair.problem
    if (size := problem.norm(terms)) > 0:
        return terms * (1 + amount / size)
    shares = np.sqrt(problem.cells.volumes)
    return terms + shares * (amount / problem.norm(shares))
