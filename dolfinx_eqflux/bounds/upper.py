"""The upper bound, from the pair and the oscillation."""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.admissible.velocity import AdmissibleVelocity
from dolfinx_eqflux.equilibration.methods import EquilibratedStress
from dolfinx_eqflux.oscillation.terms import Oscillation
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.result import Terms

__all__ = ["UpperBound", "upper_bound"]


@dataclass(frozen=True)
class UpperBound:
    """The bound, each owned cell's share (n,) of it, and its parts."""

    bound: float
    indicators: np.ndarray
    terms: Terms


def upper_bound(
    problem: Problem, stress: EquilibratedStress, velocity: AdmissibleVelocity, data: Oscillation
) -> UpperBound:
    """η² = Σ_T (stress_T + oscillation_T)² + (divergence_T + boundary_T)²."""
    indicators = np.hypot(stress.distances + data.cells, velocity.combined)
    parts = (stress.distances, data.cells, velocity.divergence, velocity.boundary)
    return UpperBound(problem.norm(indicators), indicators, Terms(*map(problem.norm, parts)))
