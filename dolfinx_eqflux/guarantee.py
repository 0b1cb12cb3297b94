"""The last checks of the theorem's assumptions. Each withdraws the guarantee if it fails."""

import numpy as np

from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.terms.constraint import Constraints
from dolfinx_eqflux.terms.oscillation import RESOLVED_SHARE

__all__ = ["judge_defects", "judge_options"]

# A constraint counts as met if its defect is below this share of the bound, or is round-off.
_DEFECT_SHARE = 1e-5


def judge_options(problem: Problem, constants: str, inf_sup: float | None) -> None:
    """Check that the constants which the user chose are valid."""
    if constants == "unit":
        problem.verdict.refuse('constants="unit" proves nothing; use constants="computed".')
    if inf_sup is not None and problem.boundary.openings.exists:
        problem.verdict.refuse(
            "With an open boundary, inf_sup must hold for pressures of any mean, and the domain's "
            "usual constant does not. Leave it out for a guarantee."
        )


def judge_defects(
    problem: Problem, bound: float, imbalance: float, constraints: Constraints
) -> None:
    """Check that all which the theorem takes for zero is small."""
    if not np.isfinite(bound):
        problem.verdict.refuse("The bound is not finite; check f, and the shape of the cells.")
        return
    # The constraints do not involve the pressure, so a large one must not excuse them.
    noise = problem.cells.round_off * problem.velocity_norm
    for fault, defect, round_off in (
        ("The stress is not in equilibrium", imbalance, problem.round_off),
        ("The lifting does not remove the divergence of u_h", constraints.defect, noise),
    ):
        if not defect <= _DEFECT_SHARE * bound + round_off:
            problem.verdict.refuse(
                f"{fault} (defect {defect:.1e}); check petsc_options and the shape of the cells."
            )
    if constraints.change > RESOLVED_SHARE * bound + noise:
        problem.verdict.refuse(
            "The mesh does not resolve the Dirichlet data: a finer interpolant changes the bound "
            f"by {constraints.change:.1e}. Refine the boundary where the indicators are large."
        )
