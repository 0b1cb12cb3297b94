"""The stress from small hybridised problems on vertex patches."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.elements.polynomials import padded, squared_sums
from dolfinx_eqflux.equilibration.aim import Aim
from dolfinx_eqflux.equilibration.galerkin import HatResidual, Hats
from dolfinx_eqflux.equilibration.residual import Equilibrium, deviator, patch_residuals
from dolfinx_eqflux.equilibration.weak_gradient import HybridCells
from dolfinx_eqflux.oscillation.forecast import divergence_forecast, forecast
from dolfinx_eqflux.patches.pace import Pace
from dolfinx_eqflux.patches.problems import OUTER, PatchProblems
from dolfinx_eqflux.patches.sweeps import add_multiple, minimise
from dolfinx_eqflux.patches.topology import Patches, facet_masks
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["LocalDesign"]

# Patch solves lose this much on cells of aspect ratio 2,000. From there on, sweeps cannot mend it.
_TOO_FLAT = 1e-9
# After a sweep that gains this share of the bound, the rest typically gain a tenth of that.
_HASTE = 0.08
# On stretched cells, sweeps have stalled if they leave this many times the forecast, and more than
# this share of the velocity's norm.
_STALLED, _NOISE = 1.2, 1e-9
# About as many sweeps cost as much as the global solve that then takes over.
_SWEEPS_BEFORE_FALLBACK = 24
# By dimension, the most work for a global solve: that of 250,000 triangles or 4,000 tetrahedra.
_GLOBAL_WORK = {2: 2e7, 3: 3e6}


class LocalDesign:
    """The paper's local stress, improved by sweeps. Its patch problems serve any number of aims."""

    def __init__(self, hats: Hats, patches: Patches) -> None:
        self._hats, self._patches, problem = hats, patches, hats.problem
        self._hybrid = HybridCells(
            problem.cells.jacobians, problem.order, hats.weights, hats.masses
        )

    def equilibrate(
        self, problem: Problem, aim: Aim, residual: HatResidual
    ) -> tuple[Equilibrium | None, float]:
        """An equilibrium near the aim, unless the patches fail; and the first distance."""
        hybrid, solver = self._hybrid, self._solver
        modes, drift, corrected = aim.stress.shape[1], None, 0.0

        # Only a patch solve tells if the residual is negligible. Skip it if it will likely say no.
        gap, share = None, tolerances.HAT_RESIDUAL_SHARE
        if residual.size <= share * _likely_stress_term(problem):
            gap = hybrid.state(solver.solve(patch_residuals(hybrid, aim)))
        if gap is None or residual.size > share * problem.norm(gap):
            # Patch problems need a residual that vanishes on the hats. A P1 field w gives one.
            shift = padded(residual.slopes, modes) * hybrid.weights[:, None, None, None]
            shifted = replace(aim, stress=aim.stress + shift)
            if (masses := self._hats.masses) is not None:
                drift = padded(residual.correction, len(hybrid.tables.values))
                shifted = replace(
                    shifted, force=aim.force - padded(drift, modes) * masses[:, None, None]
                )
            gap = hybrid.state(solver.solve(patch_residuals(hybrid, shifted)))
            correction = hybrid.pack(deviator(shift), drift)
            gap += correction
            corrected = problem.norm(correction)

        start = problem.norm(gap)
        if self.too_flat:
            return None, start
        lifted = problem.norm(divergence_forecast(problem))
        pace = Pace(haste=_HASTE, haste_scale=lifted, near=lifted)
        pace = pace.suited(problem.cells, squared_sums(gap))
        fallback = pace.stretched and self.replaceable and _is_small(problem)
        pace = replace(pace, most=_SWEEPS_BEFORE_FALLBACK) if fallback else pace
        gap, count = self._swept(gap, problem.settings.sweeps, pace)
        if fallback and (count == pace.most or _stalled(problem, problem.norm(gap), corrected)):
            return None, start
        stress, drift = hybrid.unpack(gap)
        stress += aim.stress
        return Equilibrium(deviator(stress), drift), start

    def project(self, target: Equilibrium, sweeps: int) -> Equilibrium:
        """An equilibrium with no load, near a stress and a drift. Collective."""
        state = self._hybrid.pack(deviator(target.stress), target.drift)
        stress, drift = self._hybrid.unpack(state - self._swept(state.copy(), sweeps, Pace())[0])
        return Equilibrium(deviator(stress), drift)

    @property
    def too_flat(self) -> bool:
        """Whether the patches lose too many digits, and another design takes over. Collective."""
        return self.replaceable and self._solver.error() > _TOO_FLAT

    @property
    def replaceable(self) -> bool:
        """Whether the user left it to us how the stress is found."""
        settings = self._hats.problem.settings
        return settings.solvers.patch_solver == "auto" and settings.sweeps is None

    def _swept(self, state: np.ndarray, sweeps: int | None, pace: Pace) -> tuple[np.ndarray, int]:
        hybrid, solver = self._hybrid, self._solver

        # A patch stress that is orthogonal to all of the patch's tests keeps the equilibrium.
        def complement(x: np.ndarray) -> np.ndarray:
            result = hybrid.state(solver.solve(-hybrid.test_state(x)[:, None]))
            add_multiple(result, hybrid.dim + 1.0, x)
            return result

        return minimise(state, complement, self._hats.problem.comm, sweeps, pace)

    @cached_property
    def _solver(self) -> PatchProblems:
        """A member's dofs are all of its cell's: the bubbles, the outer facet, the inner facets."""
        hybrid, patches, problem = self._hybrid, self._patches, self._hats.problem
        dim, boundary, freedom = hybrid.dim, problem.boundary, None
        facets = hybrid.by_facet(np.arange(len(hybrid.tables.outflow))).reshape(dim + 1, -1)
        orders = [np.r_[facets[i], np.delete(facets, i, 0).ravel()] for i in range(dim + 1)]
        entities = np.repeat(np.r_[OUTER, facet_masks(dim)], facets.shape[1])
        if boundary.guided.exists:
            freedom = np.tile(
                np.eye(dim), (patches.num_owned, dim + 1, facets.shape[1] // dim, 1, 1)
            )
            freedom[boundary.guided.mask] -= boundary.held[:, None]
            freedom = freedom.reshape(-1, facets.size // dim, dim, dim)
        # Constants have no gradient; the mean of w on one facet fixes them.
        floating = boundary.vertex_freedom[: len(patches.on_wall)]
        return PatchProblems(
            patches, hybrid, np.array(orders), entities, freedom, floating, problem.solvers
        )


def _is_small(problem: Problem) -> bool:
    """Whether a global solve is affordable."""
    dim = problem.cells.dim
    count = problem.cells.msh.topology.index_map(dim).size_global
    return bool(count * (problem.order + 1) ** (2 * dim) <= _GLOBAL_WORK[dim])


def _stalled(problem: Problem, distance: float, corrected: float) -> bool:
    """Whether sweeps left far more than the forecast and the linear correction. Collective."""
    stress, lifted = map(problem.norm, forecast(problem))
    expected = math.hypot(stress, lifted, corrected) + _NOISE * problem.velocity_norm
    return math.hypot(distance, lifted) > _STALLED * expected


def _likely_stress_term(problem: Problem) -> float:
    """About hᵏ ‖∇u_h‖, as for a smooth flow. A bad guess costs time, and nothing else."""
    dim = problem.cells.dim
    count = problem.cells.msh.topology.index_map(dim).size_global
    return min(1.0, 10 * count ** (-problem.order / dim)) * problem.velocity_norm
