"""The stress from small hybridised problems on vertex patches."""

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.elements.polynomials import padded
from dolfinx_eqflux.equilibration.galerkin import HatResidual
from dolfinx_eqflux.equilibration.residual import deviator, patch_residuals
from dolfinx_eqflux.equilibration.weak_gradient import HybridCells
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.patches.problems import OUTER, PatchProblems
from dolfinx_eqflux.patches.sweeps import add_multiple, minimise
from dolfinx_eqflux.patches.topology import Patches, facet_masks
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["equilibrate_locally"]

# With a sound pressure, sweeps lower the stress term by far less than this factor.
_POOR_START = 50


def equilibrate_locally(
    problem: Problem, patches: Patches, residual: HatResidual
) -> tuple[np.ndarray, list[Finding]]:
    """The paper's local stress over nu, improved by sweeps: (n, modes, d, d)."""
    cells, hybrid = problem.cells, HybridCells(problem.cells.jacobians, problem.order)
    solver, pressure = _patch_problems(problem, patches, hybrid), residual.fitted(problem.pressure)
    gradient = problem.gradient[:, : pressure.shape[1]]

    # Only a patch solve tells whether the residual is negligible. Skip it if it will likely say no.
    gap = None
    if residual.size <= tolerances.HAT_RESIDUAL_SHARE * _likely_stress_term(problem):
        gap = hybrid.gradient(solver.solve(patch_residuals(problem, hybrid, gradient, pressure)))
    if gap is None or residual.size > tolerances.HAT_RESIDUAL_SHARE * problem.norm(gap):
        # Patch problems need a residual that vanishes on the hats. Adding ∇w to ∇u_h gives one.
        shift = padded(residual.correction(), gradient.shape[1])
        gap = hybrid.gradient(
            solver.solve(patch_residuals(problem, hybrid, gradient + shift, pressure))
        )
        gap += deviator(shift) * hybrid.roots[..., None]

    # A patch stress that is orthogonal to all of the patch's tests keeps the equilibrium.
    def complement(x: np.ndarray) -> np.ndarray:
        result = hybrid.gradient(solver.solve(hybrid.test_tensor(x)[:, None]))
        result *= -1
        add_multiple(result, cells.dim + 1.0, x)
        return result

    start = problem.norm(gap)
    stress = minimise(gap, complement, problem.comm, problem.settings.sweeps)
    findings = []
    if start > _POOR_START * problem.norm(stress) + problem.round_off:
        findings.append(
            Finding(
                "p_h seems far from the true pressure, as with a spurious mode. That slows the "
                "local "
                'method and can loosen its bound; method="global" does not use p_h.'
            )
        )
    stress /= hybrid.roots[..., None]
    stress += gradient
    return deviator(stress), findings


def _likely_stress_term(problem: Problem) -> float:
    """About hᵏ ‖∇u_h‖, as for a smooth flow. A bad guess costs time, and nothing else."""
    dim = problem.cells.dim
    count = problem.msh.topology.index_map(dim).size_global
    return min(1.0, 10 * count ** (-problem.order / dim)) * problem.velocity_norm


def _patch_problems(problem: Problem, patches: Patches, hybrid: HybridCells) -> PatchProblems:
    """A member's dofs are all of its cell's: the bubbles, the outer facet, the inner facets."""
    dim = hybrid.dim
    facets = hybrid.by_facet(np.arange(len(hybrid.tables.outflow))).reshape(dim + 1, -1)
    orders = [np.r_[facets[i], np.delete(facets, i, 0).ravel()] for i in range(dim + 1)]
    entities = np.repeat(np.r_[OUTER, facet_masks(dim)], facets.shape[1])
    boundary, freedom = problem.boundary, None
    if boundary.slips.exists:
        freedom = np.tile(np.eye(dim), (patches.num_owned, dim + 1, facets.shape[1] // dim, 1, 1))
        freedom[boundary.slips.mask] -= boundary.slip_products[:, None]
        freedom = freedom.reshape(-1, facets.size // dim, dim, dim)
    # Constants have no gradient; the mean of w on one facet fixes them.
    floating = boundary.vertex_freedom[: len(patches.on_wall)]
    return PatchProblems(patches, hybrid, np.array(orders), entities, freedom, floating)
