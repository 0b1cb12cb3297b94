"""The upper bound, from the pair."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.bounds.convection import bound_convection
from dolfinx_eqflux.bounds.pair import Pair
from dolfinx_eqflux.cells.shape import slenderness
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.result import Terms

__all__ = [
    "UpperBound",
    "pressure_size",
    "residual_excess",
    "unsymmetric_oscillation",
    "upper_bound",
    "velocity_excess",
]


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


def unsymmetric_oscillation(pair: Pair) -> float:
    """The oscillation that only the whole domain's Korn inequality bounds. Collective."""
    problem = pair.problem
    size = problem.norm(pair.data.unsymmetric) / math.sqrt(problem.equation.viscosity.least)
    return size * slenderness(problem.cells) if size and not problem.boundary.all_walls else size


def residual_excess(pair: Pair) -> float:
    """The parts of the residual's dual norm that belong to no cell. Collective."""
    skew = pair.stress_terms.skew
    skew *= slenderness(pair.problem.cells) if skew else 0.0
    return pair.stress.defect.dual + skew + unsymmetric_oscillation(pair)


def pressure_size(pair: Pair) -> float:
    """About ‖p‖/ν̄, by which a divergence defect changes a first-order term. Collective."""
    problem, cells, aim = pair.problem, pair.problem.cells, pair.stress.aim
    pressure, stress, force = (
        problem.norm(cells.norms(a)) for a in (aim.pressure, aim.stress, aim.force)
    )
    return 2 * pressure + stress + cells.extent * force


def velocity_excess(pair: Pair) -> float:
    """About the distance of s from a field with no divergence at all. Collective."""
    return pair.velocity_terms.defect * pair.problem.transport_cost


def upper_bound(pair: Pair) -> UpperBound:
    """η² = Σ_T (stress_T + oscillation_T)² + drag_T² + (divergence_T + boundary_T)². Collective."""
    problem, near, lifted = pair.problem, pair.stress_terms, pair.velocity_terms
    residual = np.hypot(near.viscous + pair.oscillation, near.drag)
    excesses = residual_excess(pair), velocity_excess(pair)
    convection, findings = bound_convection(pair, sum(excesses) + pair.data.spread)
    indicators = np.hypot(
        _raised(pair, residual, excesses[0] + convection),
        _raised(pair, lifted.combined, excesses[1]),
    )
    factor = pair.measure.rescaling[1]
    data = pair.oscillation + pair.data.unsymmetric / math.sqrt(problem.equation.viscosity.least)
    parts = np.hypot(near.viscous, near.drag), data, lifted.divergence, lifted.boundary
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
