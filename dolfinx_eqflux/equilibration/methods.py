"""From a problem to a stress, by any of the methods."""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.equilibration.classical import equilibrate_classically
from dolfinx_eqflux.equilibration.galerkin import HatResidual
from dolfinx_eqflux.equilibration.hybridised import equilibrate_hybridised
from dolfinx_eqflux.equilibration.local import equilibrate_locally
from dolfinx_eqflux.equilibration.residual import deviator, equilibrium_defect
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["EquilibratedStress", "equilibrate"]


@dataclass(frozen=True)
class EquilibratedStress:
    """The stress σ of the theorem, over nu.

    Attributes:
        coefficients: (n, modes, d, d).
        distances: (n,), the cell norms of its distance from ∇u_h.
        defect: The size of what it leaves out of equilibrium.
    """

    coefficients: np.ndarray
    distances: np.ndarray
    defect: float
    findings: tuple[Finding, ...]


def equilibrate(problem: Problem, patches: Patches) -> EquilibratedStress:
    """The stress by the method of the problem's settings. Collective."""
    method, residual, defect, findings = problem.settings.method, HatResidual(problem), 0.0, []
    if residual.sign < 0:
        findings.append(Finding("p_h fits the equations with its sign flipped, so -p_h was used."))
    if method == "classical":
        stress, distances = equilibrate_classically(problem, residual)
    else:
        if method == "local":
            stress, found = equilibrate_locally(problem, patches, residual)
            findings += found
        else:
            stress = equilibrate_hybridised(problem, mcs=method == "mcs")
        defect = equilibrium_defect(problem, stress)
        gap = problem.gradient.copy()
        gap[:, : stress.shape[1]] -= stress
        distances = problem.cells.norms(deviator(gap))
    if residual.exceeds(max(problem.norm(distances) / 2, problem.round_off)):
        findings.append(
            Finding(
                "u_h does not solve the stated problem: its residual dominates the bound. Check "
                "nu, f, the boundary conditions and the solver's tolerance. On an open boundary, "
                "a symmetric gradient in your form states another traction than ours."
            )
        )
    return EquilibratedStress(stress, distances, defect, tuple(findings))
