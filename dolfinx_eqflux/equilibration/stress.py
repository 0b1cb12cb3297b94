"""From a problem to its equilibrated stress, by any of the methods."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.cells.points import Points, rule_of
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import constant_mode, num_modes, padded, rotations
from dolfinx_eqflux.equilibration.aim import Aim, create_aim, unloaded_aim
from dolfinx_eqflux.equilibration.classical import equilibrate_classically
from dolfinx_eqflux.equilibration.curved import fitted_bent_aim, recover_pressure
from dolfinx_eqflux.equilibration.galerkin import HatResidual, Hats
from dolfinx_eqflux.equilibration.hybridised import equilibrate_hybridised
from dolfinx_eqflux.equilibration.local import LocalDesign
from dolfinx_eqflux.equilibration.pivoted import equilibrate_pivoted
from dolfinx_eqflux.equilibration.residual import Defect, Equilibrium, deviator, equilibrium_defect
from dolfinx_eqflux.equilibration.symmetry import SkewRemoval, curl
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["EquilibratedStress", "Equilibrator"]

# With a sound pressure, sweeps lower the stress term by far less than this factor.
_POOR_START = 50
_SPURIOUS = Finding(
    "p_h seems far from the true pressure, as with a spurious mode or on flat cells. That slows "
    'the local method and can loosen its bound; method="global" does not use p_h.'
)
# A rotation is free if a stress with its skew part keeps less than this share of it.
_FREE_ROTATION = 1e-9


@dataclass(frozen=True)
class EquilibratedStress:
    """The stress σ of the theorem, over ν̄, and the drift δ = û - u_h whose drag it may use.

    Attributes:
        coefficients: (n, modes, d, d), of the polynomial part on the straight cells.
        drift: (n, modes, d), of δ; ``None`` without α.
        masses: (n,), the m in the force mδ that the stress need not balance.
        pressures: (curved cells, modes), the multiplier q.
        potentials: The fields whose curl removes the skew part; none unless it is symmetric.
        aim: What it was aimed at, with the fitted pressure.
        residual: The aim's, on the hat functions.
        defect: What it leaves out of equilibrium.
        distances: (n,), for the classical method alone: its own stress term.
    """

    coefficients: np.ndarray
    drift: np.ndarray | None
    masses: np.ndarray | None
    pressures: np.ndarray
    potentials: tuple[SplitField, ...]
    aim: Aim
    residual: HatResidual
    defect: Defect
    findings: tuple[Finding, ...] = ()
    distances: np.ndarray | None = None

    @property
    def noise(self) -> float:
        """The size below which the aim's residual is round-off in the solve or in the data."""
        problem, aim = self.residual.hats.problem, self.aim
        pressure, force = (problem.norm(problem.cells.norms(a)) for a in (aim.pressure, aim.force))
        sizes = problem.velocity_norm, pressure, problem.cells.extent * force
        return tolerances.RESIDUAL_ROUND_OFF * math.hypot(*sizes)

    def plus(
        self, other: "EquilibratedStress", cells: Simplices, amounts: np.ndarray
    ) -> "EquilibratedStress":
        """The sum with a stress that balances no load, times an amount (pieces,) on each piece."""
        factors, drift = amounts[cells.pieces.labels], self.drift
        if other.drift is not None:
            drift = factors[:, None, None] * other.drift + (0.0 if drift is None else drift)
        return replace(
            self,
            coefficients=self.coefficients + factors[:, None, None, None] * other.coefficients,
            drift=drift,
            pressures=self.pressures + factors[cells.curved, None] * other.pressures,
            potentials=tuple(
                a.plus(b, factors) for a, b in zip(self.potentials, other.potentials, strict=True)
            ),
            defect=self.defect.plus(float(np.abs(amounts).max()), other.defect),
        )

    def at(self, points: Points) -> np.ndarray:
        """σ up to a multiple of I, (rows, Q, d, d). With ``potentials``, the rule must be split."""
        values = points.values(self.coefficients[points.rows])
        if points.curved:
            pressures = points.values(self.pressures[points.cells.curved.searchsorted(points.rows)])
            values -= pressures[..., None, None] * np.eye(points.cells.dim)
            values = values @ points.maps.mT / points.dilations[..., None, None]
        return values + curl(self.potentials, points) if self.potentials else values


class Equilibrator:
    """Equilibrates loads under one problem's equation, order and kinds of condition.

    The patch problems are shared between all calls, each of which is collective.
    """

    def __init__(self, problem: Problem, patches: Patches) -> None:
        self._problem, self._patches, self.hats = problem, patches, Hats(problem)
        self._local = LocalDesign(self.hats, patches)

    def equilibrate(self, problem: Problem) -> EquilibratedStress:
        """The stress of a problem that differs from the first in its data and solution at most."""
        aim, sign = self.hats.fit_pressure(create_aim(problem))
        if problem.cells.has_curved:
            aim = fitted_bent_aim(problem, self.hats, aim)
        if problem.settings.method == "classical":
            stress, distances = equilibrate_classically(problem, sign, aim.pressure)
            residual, none = self.hats.residual(aim), np.zeros((0, 0))
            result = EquilibratedStress(
                stress, None, None, none, (), aim, residual, Defect(), (), distances
            )
        else:
            result = self._symmetrised(self._towards(problem, aim))
        if sign > 0:
            return result
        flipped = Finding("p_h fits the equations with its sign flipped, so -p_h was used.")
        return replace(result, findings=(flipped, *result.findings))

    def self_equilibrated(self, target: Equilibrium, sweeps: int) -> EquilibratedStress:
        """A stress and a drift that balance no load, and are near the target's."""
        aim = unloaded_aim(self._problem, target.stress)
        equilibrium = self._local.project(Equilibrium(aim.stress, target.drift), sweeps)
        defect = equilibrium_defect(self.hats, aim, equilibrium, 0.0)
        return self._symmetrised(self._assembled(aim, equilibrium, self.hats.residual(aim), defect))

    def _symmetrised(self, stress: EquilibratedStress) -> EquilibratedStress:
        if not self._problem.equation.symmetric:
            return stress
        if self._skew.sealed.any():
            stress = self._without_torque(stress)
        skew, curved = self._skew_parts(stress)
        potentials = self._skew.potentials(skew, curved, stress.coefficients - stress.aim.stress)
        return replace(stress, potentials=potentials)

    def _towards(self, problem: Problem, aim: Aim) -> EquilibratedStress:
        """A stress that balances the aim's load and is near its stress, but is not symmetric."""
        cells, method, reduced = (
            problem.cells,
            problem.settings.method,
            aim.less_continuous_pressure(),
        )
        residual = self.hats.residual(reduced)

        def size(coefficients: np.ndarray) -> float:
            return problem.norm(cells.norms(coefficients))

        def load(used: Aim) -> float:
            traction = problem.norm(used.loaded.norms(used.traction))
            return math.hypot(cells.extent * size(used.force), cells.extent**0.5 * traction)

        def checked(used: Aim, equilibrium: Equilibrium, pressure: float) -> EquilibratedStress:
            sizes = problem.velocity_norm, size(aim.stress), load(used), pressure
            floor = tolerances.RESIDUAL_ROUND_OFF * math.hypot(*sizes)
            return self._assembled(
                aim, equilibrium, residual, equilibrium_defect(self.hats, used, equilibrium, floor)
            )

        local, start = (
            self._local.equilibrate(problem, reduced, residual)
            if method == "local"
            else (None, 0.0)
        )
        if local is not None:
            stress = checked(reduced, local, size(reduced.pressure))
            gap = problem.norm(
                cells.norms(deviator(local.stress - aim.stress)) / np.sqrt(self.hats.weights)
            )
            sound = stress.defect.size <= tolerances.DEFECT_SHARE * gap + stress.defect.floor
            if sound or not self._local.replaceable:
                poor = local.drift is None and start > _POOR_START * gap + stress.noise
                return replace(stress, findings=(_SPURIOUS,) * poor)
        # The global designs need no pressure, so a wrong one must not spoil them.
        used = min(aim, reduced, key=load)
        found = None if method == "mcs" else equilibrate_pivoted(self.hats, used)
        found = found or equilibrate_hybridised(problem, self.hats, used, method == "mcs")
        return checked(used, found, 0.0)

    def _assembled(
        self, aim: Aim, equilibrium: Equilibrium, residual: HatResidual, defect: Defect
    ) -> EquilibratedStress:
        (stress, drift), masses = equilibrium, self.hats.masses
        pressures = np.zeros((0, stress.shape[1]))
        if self._problem.cells.has_curved:
            force = aim.force
            if masses is not None and drift is not None:
                force = force - padded(drift, force.shape[1]) * masses[:, None, None]
            pressures = recover_pressure(self._problem, aim, stress, force)
        return EquilibratedStress(stress, drift, masses, pressures, (), aim, residual, defect)

    @cached_property
    def _skew(self) -> SkewRemoval:
        return SkewRemoval(self._problem, self._patches, self.hats.weights)

    def _skew_parts(self, stress: EquilibratedStress) -> tuple[np.ndarray, np.ndarray]:
        """σ times each rotation, (c, n, modes); and det A times that on the curved cells."""
        cells, turns = self._problem.cells, rotations(self._problem.cells.dim)
        degree = self._problem.order + cells.geometry_degree - 1
        curved = np.empty((len(cells.curved), num_modes(cells.dim, degree), len(turns)))
        for points in rule_of(cells.dim, 2 * degree).on(cells, cells.curved):
            skew = (
                np.tensordot(stress.at(points), turns, ((2, 3), (1, 2)))
                * points.dilations[..., None]
            )
            curved[cells.curved.searchsorted(points.rows)] = points.project(skew, curved.shape[1])
        return np.tensordot(turns, stress.coefficients, ((1, 2), (2, 3))), curved.transpose(2, 0, 1)

    def _torques(self, stress: EquilibratedStress) -> np.ndarray:
        """The mean of the skew part on each piece: (pieces, c)."""
        cells, (skew, curved) = self._problem.cells, self._skew_parts(stress)
        means = skew[:, :, 0].copy()
        means[:, cells.curved] = curved[:, :, 0]
        totals = cells.pieces.sums(means.T * cells.volumes[:, None]) * constant_mode(cells.dim)
        return totals / cells.pieces.sums(cells.volumes)[:, None]

    @cached_property
    def _twists(self) -> list[EquilibratedStress]:
        """Stresses with no load, each as near as it can be to a rotation times ν."""
        problem, weights = self._problem, self.hats.weights[:, None, None, None]
        aims = [
            unloaded_aim(problem, weights * turn / constant_mode(problem.cells.dim))
            for turn in rotations(problem.cells.dim)
        ]
        return [self._towards(problem, aim) for aim in aims]

    def _without_torque(self, stress: EquilibratedStress) -> EquilibratedStress:
        """The stress plus the twists that make ∫ skew σ vanish on each sealed piece."""
        cells, twists = self._problem.cells, self._twists
        left, values, right = np.linalg.svd(np.stack([self._torques(t) for t in twists], axis=2))
        usable = (
            values > _FREE_ROTATION * self._problem.equation.viscosity.least
        ) & self._skew.sealed[:, None]
        wanted = np.einsum("pij,pi->pj", left, self._torques(stress)) / np.where(
            usable, values, np.inf
        )
        amounts = -np.einsum("pji,pj->ip", right, wanted)
        for amount, twist in zip(amounts, twists, strict=True):
            stress = stress.plus(twist, cells, amount)
        return stress
