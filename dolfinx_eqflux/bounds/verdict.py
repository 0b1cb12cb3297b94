"""What ``guaranteed`` means: no step found an ``Assumption`` to fail, and no defect counts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.bounds.pair import Pair
from dolfinx_eqflux.bounds.upper import residual_excess, velocity_excess
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.motions import free_translations

__all__ = ["Verdict", "judge", "judge_pair"]


@dataclass(frozen=True)
class Verdict:
    """Whether a number is guaranteed, and the notes on it. The same on every rank."""

    guaranteed: bool
    notes: tuple[str, ...]


def judge(findings: Iterable[Finding]) -> Verdict:
    """The verdict on a number, from all that was found on the way to it."""
    found = list(dict.fromkeys(findings))
    return Verdict(all(finding.fails is None for finding in found), tuple(f.note for f in found))


def judge_pair(pair: Pair, bound: float) -> list[Finding]:
    """What the pair's steps found, and whether its settings and defects allow a guarantee."""
    return [
        *pair.stress.findings,
        *pair.data.findings,
        *_judge_constants(pair),
        *_judge_drag(pair),
        *_judge_defects(pair, bound),
    ]


def _judge_constants(pair: Pair) -> Iterator[Finding]:
    problem = pair.problem
    if problem.settings.constants == "unit":
        note = 'constants="unit" proves nothing; use constants="computed".'
        yield Finding(note, Assumption.CONSTANTS)
    if problem.settings.inf_sup is not None and problem.boundary.openings.exists:
        yield Finding(
            "With an open boundary, inf_sup must hold for pressures of any mean, and the domain's "
            "usual constant does not. Leave it out for a guarantee.",
            Assumption.CONSTANTS,
        )


def _judge_drag(pair: Pair) -> Iterator[Finding]:
    """The drift balances a net force only through cells on all of which α is positive."""
    free = free_translations(pair.problem.boundary, pair.problem.equation)
    if not np.allclose(pair.stress.residual.hats.floating, free):
        yield Finding(
            "alpha alone holds the fluid against a uniform motion, but it vanishes somewhere in "
            "every cell. Refine until some cell lies wholly where alpha is positive.",
            Assumption.EQUILIBRATED,
        )


def _judge_defects(pair: Pair, bound: float) -> Iterator[Finding]:
    """All that the theorem takes for zero must be small. The bound includes it all the same."""
    problem, defect, lifted = pair.problem, pair.stress.defect, pair.velocity_terms
    if not np.isfinite(bound):
        note = "The bound is not finite; check f, and the shape of the cells."
        yield Finding(note, Assumption.FINITE)
        return
    # The velocity does not involve the pressure, so a large one must not excuse it.
    noise = problem.cells.round_off * problem.velocity_norm
    # The bound holds each defect magnified, which must not excuse that defect.
    own = max(bound - residual_excess(pair) - velocity_excess(pair), 0.0)
    allowed = tolerances.DEFECT_SHARE * own
    advice = "check petsc_options and the shape of the cells."
    if not (imbalance := defect.size + pair.stress_terms.skew) <= allowed + defect.floor:
        note = f"The stress is not in equilibrium (defect {imbalance:.1e}); {advice}"
        yield Finding(note, Assumption.EQUILIBRATED)
    if not lifted.defect <= allowed + noise:
        fault = f"The lifting does not remove the divergence of u_h (defect {lifted.defect:.1e})"
        yield Finding(f"{fault}; {advice}", Assumption.ADMISSIBLE)
    if lifted.change > tolerances.RESOLVED_SHARE * bound + noise:
        yield Finding(
            "The mesh does not resolve the Dirichlet data: a finer interpolant changes the bound "
            f"by {lifted.change:.1e}. Refine the boundary where the indicators are large.",
            Assumption.RESOLVED,
        )
    unsymmetric = problem.norm(pair.data.unsymmetric)
    if not problem.boundary.all_walls and unsymmetric > allowed + defect.floor:
        yield Finding(
            "Some cells are so curved for their thickness that no Korn constant is known for them, "
            f"and they leave a part of f and t ({unsymmetric:.1e}). Use shorter cells along curved "
            "boundaries.",
            Assumption.CONSTANTS,
        )
