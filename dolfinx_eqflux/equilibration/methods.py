"""From a problem to a stress, by any of the methods."""

from typing import Any

import numpy as np

from dolfinx_eqflux.equilibration.classical import equilibrate_classically
from dolfinx_eqflux.equilibration.galerkin import HatResidual
from dolfinx_eqflux.equilibration.hybridised import equilibrate_hybridised
from dolfinx_eqflux.equilibration.local import equilibrate_locally
from dolfinx_eqflux.equilibration.residual import deviator, equilibrium_defect
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["METHODS", "equilibrate"]

METHODS = ("local", "global", "mcs", "classical")


def equilibrate(
    problem: Problem,
    patches: Patches,
    method: str,
    sweeps: int | None,
    petsc_options: dict[str, Any] | None,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The stress over nu, the cell norms of its distance from ∇u_h, and its equilibrium defect."""
    residual, imbalance = HatResidual(problem), 0.0
    if residual.sign < 0:
        problem.verdict.notes.append(
            "p_h fits the equations with its sign flipped, so -p_h was used."
        )
    if method == "classical":
        stress, distances = equilibrate_classically(problem, residual, petsc_options)
    else:
        if method == "local":
            stress = equilibrate_locally(problem, patches, residual, sweeps, petsc_options)
        else:
            stress = equilibrate_hybridised(
                problem, mcs=method == "mcs", petsc_options=petsc_options
            )
        imbalance = equilibrium_defect(problem, stress)
        gap = problem.gradient.copy()
        gap[:, : stress.shape[1]] -= stress
        distances = problem.cells.norms(deviator(gap))
    if residual.exceeds(max(problem.norm(distances) / 2, problem.round_off), petsc_options):
        problem.verdict.notes.append(
            "u_h does not solve the stated problem: its residual dominates the bound. Check nu, "
            "f, the boundary conditions and the solver's tolerance. On an open boundary, a "
            "symmetric gradient in your form states another traction than ours."
        )
    return stress, distances, imbalance
