"""What ``guaranteed`` means: no step found an ``Assumption`` to fail, and no defect counts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.admissible.velocity import AdmissibleVelocity
from dolfinx_eqflux.equilibration.methods import EquilibratedStress
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["Verdict", "judge"]


@dataclass(frozen=True)
class Verdict:
    """Whether a number is guaranteed, and the notes on it. The same on every rank."""

    guaranteed: bool
    notes: tuple[str, ...]


def judge(
    problem: Problem,
    bound: float,
    stress: EquilibratedStress,
    velocity: AdmissibleVelocity,
    findings: Iterable[Finding],
) -> Verdict:
    """The verdict on a bound, from the steps' findings, the settings and the pair's defects."""
    found = [
        *findings,
        *_judge_settings(problem),
        *_judge_defects(problem, bound, stress, velocity),
    ]
    return Verdict(all(f.fails is None for f in found), tuple(f.note for f in found))


def _judge_settings(problem: Problem) -> Iterator[Finding]:
    if problem.settings.constants == "unit":
        note = 'constants="unit" proves nothing; use constants="computed".'
        yield Finding(note, Assumption.CONSTANTS)
    if problem.settings.inf_sup is not None and problem.boundary.openings.exists:
        yield Finding(
            "With an open boundary, inf_sup must hold for pressures of any mean, and the domain's "
            "usual constant does not. Leave it out for a guarantee.",
            Assumption.CONSTANTS,
        )


def _judge_defects(
    problem: Problem, bound: float, stress: EquilibratedStress, velocity: AdmissibleVelocity
) -> Iterator[Finding]:
    """All that the theorem takes for zero must be small."""
    if not np.isfinite(bound):
        note = "The bound is not finite; check f, and the shape of the cells."
        yield Finding(note, Assumption.FINITE)
        return
    # The constraints do not involve the pressure, so a large one must not excuse them.
    noise = problem.cells.round_off * problem.velocity_norm
    allowed = tolerances.DEFECT_SHARE * bound
    advice = "check petsc_options and the shape of the cells."
    if not stress.defect <= allowed + problem.round_off:
        note = f"The stress is not in equilibrium (defect {stress.defect:.1e}); {advice}"
        yield Finding(note, Assumption.EQUILIBRATED)
    if not velocity.defect <= allowed + noise:
        fault = f"The lifting does not remove the divergence of u_h (defect {velocity.defect:.1e})"
        yield Finding(f"{fault}; {advice}", Assumption.ADMISSIBLE)
    if velocity.change > tolerances.RESOLVED_SHARE * bound + noise:
        yield Finding(
            "The mesh does not resolve the Dirichlet data: a finer interpolant changes the bound "
            f"by {velocity.change:.1e}. Refine the boundary where the indicators are large.",
            Assumption.RESOLVED,
        )
