"""The stress from small hybridised problems on vertex patches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_eqflux.equilibration.hybrid import HybridCells
from dolfinx_eqflux.equilibration.residual import deviator, hat_residuals, patch_residuals
from dolfinx_eqflux.patches.balance import balance, imbalance
from dolfinx_eqflux.patches.problems import PatchProblems
from dolfinx_eqflux.patches.solver import PRIVATE
from dolfinx_eqflux.patches.sweeps import minimise
from dolfinx_eqflux.patches.topology import Patches, facet_masks
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["LocalStress", "equilibrate_locally"]

# A residual on the hat functions is left alone below this share of the stress term.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class LocalStress:
    """The result of the local design.

    Attributes:
        stress: (n, modes, d, d), the equilibrated stress over nu.
        flipped: Whether -p_h fits the equations better than p_h.
        correction: ‖∇w‖ of the Poisson correction; zero for a Galerkin solution.
    """

    stress: np.ndarray
    flipped: bool
    correction: float


def equilibrate_locally(
    problem: Problem,
    patches: Patches,
    sweeps: int | None,
    petsc_options: dict[str, Any] | None = None,
) -> LocalStress:
    """The paper's local stress, improved by sweeps."""
    cells, load = problem.cells, problem.load
    hybrid = HybridCells(cells.jacobians, problem.order)
    solver, gradient = _patch_problems(patches, hybrid), problem.gradient[:, : load.shape[1]]

    def defects(pressure: np.ndarray) -> np.ndarray:
        sums = patches.gather(hat_residuals(hybrid, load, gradient, pressure))
        return np.where(patches.on_wall[:, None], 0.0, sums)

    size, flipped_size = (
        imbalance(cells, patches, defects(sign * problem.pressure)) for sign in (1, -1)
    )
    flipped = flipped_size < size / 2
    pressure, size = (-problem.pressure, flipped_size) if flipped else (problem.pressure, size)

    gap = solver.solve(patch_residuals(hybrid, load, gradient, pressure))
    correction = 0.0
    if size > _NEGLIGIBLE * problem.norm(gap):
        # Patch problems need a residual that vanishes on the hats. Adding ∇w to ∇u_h gives one.
        shift = np.zeros_like(gradient)
        shift[:, 0] = balance(cells, patches, defects(pressure), patches.on_wall, petsc_options)
        shift *= hybrid.tables.hats[:, 0].sum()
        correction = problem.norm(cells.norms(shift))
        gap = solver.solve(patch_residuals(hybrid, load, gradient + shift, pressure))
        gap += deviator(shift) * hybrid.roots[..., None]

    # A patch stress that is orthogonal to all of the patch's tests keeps the equilibrium.
    gap = minimise(gap, lambda x: (cells.dim + 1) * x - solver.project(x), problem.comm, sweeps)
    return LocalStress(deviator(gradient + gap / hybrid.roots[..., None]), flipped, correction)


def _patch_problems(patches: Patches, hybrid: HybridCells) -> PatchProblems:
    """A member's dofs are all of its cell's: the bubbles, the outer facet, the inner facets."""
    dim, bubbles = hybrid.dim, np.arange(hybrid.tables.num_bubbles)
    facets = hybrid.by_facet(np.arange(len(hybrid.tables.outflow))).reshape(dim + 1, -1)
    orders = [np.r_[bubbles, facets[i], np.delete(facets, i, 0).ravel()] for i in range(dim + 1)]
    private = len(bubbles) + facets.shape[1]
    entities = np.r_[np.full(private, PRIVATE), np.repeat(facet_masks(dim), facets.shape[1])]
    # Constants have no gradient; the mean of w on one facet fixes them.
    pinned = np.isin(np.arange(len(entities)), private + np.arange(dim))
    return PatchProblems(patches, hybrid.tables, np.array(orders), entities, pinned)
