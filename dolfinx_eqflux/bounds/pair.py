"""The pair of an equilibrated stress and an admissible velocity, from which every bound follows."""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.admissible.lifting import Lifter
from dolfinx_eqflux.admissible.velocity import (
    AdmissibleVelocity,
    admissible_velocity,
    velocity_lifter,
)
from dolfinx_eqflux.bounds.distances import StressTerms, VelocityTerms, stress_terms, velocity_terms
from dolfinx_eqflux.bounds.inf_sup import inf_sup_terms
from dolfinx_eqflux.bounds.measure import Measure
from dolfinx_eqflux.equilibration.stress import EquilibratedStress, Equilibrator
from dolfinx_eqflux.oscillation.terms import Oscillation, oscillation
from dolfinx_eqflux.patches.topology import build_patches
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.walls import WallValues
from dolfinx_eqflux.runtime import phase

__all__ = ["Pair", "PairBuilder"]


@dataclass(frozen=True)
class Pair:
    """The fields σ and s, and their cell terms.

    Attributes:
        velocity: ``None`` if a known inf-sup constant takes its place.
        data: What σ leaves of the load, against ‖∇v‖_T.
        oscillation: (n,), the same in the units of the bound.
    """

    problem: Problem
    walls: WallValues | None
    measure: Measure
    stress: EquilibratedStress
    velocity: AdmissibleVelocity | None
    stress_terms: StressTerms
    velocity_terms: VelocityTerms
    data: Oscillation
    oscillation: np.ndarray


class PairBuilder:
    """Builds pairs for problems with one equation and the same kinds of condition. Collective.

    Args:
        problem: The first of them.
        keep: Whether more will be asked for, so that the patch problems are worth their memory.
        adjoints: Whether further pairs will be.
    """

    def __init__(self, problem: Problem, keep: bool = False, adjoints: bool = False) -> None:
        self._problem, self._keep = problem, keep
        self._patches = build_patches(problem.cells, problem.boundary.walls.mask, keep, adjoints)
        self._equilibrator: Equilibrator | None = None
        self._lifter: Lifter | None = None

    @property
    def equilibrator(self) -> Equilibrator:
        """Gives stresses."""
        found = self._equilibrator or Equilibrator(self._problem, self._patches)
        self._equilibrator = found if self._keep else None
        return found

    @property
    def lifter(self) -> Lifter:
        """Gives liftings."""
        found = self._lifter or velocity_lifter(self._problem, self._patches)
        self._lifter = found if self._keep else None
        return found

    def build(self, problem: Problem, walls: WallValues | None) -> Pair:
        """The pair near the problem's u_h."""
        measure, velocity = Measure(problem), None
        with phase("equilibrate the stress"):
            stress = self.equilibrator.equilibrate(problem)
            near = stress_terms(measure, stress)
            scale = problem.norm(np.hypot(near.viscous, near.drag))
        with phase("bound the divergence"):
            if problem.settings.inf_sup is None:
                velocity = admissible_velocity(problem, self.lifter, walls, scale, self._keep)
                lifted = velocity_terms(measure, velocity)
            else:
                lifted = inf_sup_terms(problem, walls, problem.settings.inf_sup)
        with phase("bound the oscillation"):
            data = oscillation(problem, float(np.hypot(scale, problem.norm(lifted.combined))))
        weighted = data.cells / np.sqrt(problem.equation.viscosity.low)
        return Pair(problem, walls, measure, stress, velocity, near, lifted, data, weighted)
