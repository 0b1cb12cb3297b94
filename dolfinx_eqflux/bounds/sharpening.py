"""Brings a pair's two fields nearer to each other. docs/quantities.md has the symbols."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.admissible.velocity import AdmissibleVelocity, strain_transform
from dolfinx_eqflux.bounds.measure import Measure
from dolfinx_eqflux.bounds.pair import Pair, PairBuilder
from dolfinx_eqflux.cells.points import Points, rule_of
from dolfinx_eqflux.elements.polynomials import num_modes
from dolfinx_eqflux.equilibration.residual import Equilibrium, deviator
from dolfinx_eqflux.equilibration.stress import EquilibratedStress
from dolfinx_eqflux.patches.pace import has_many_cells

__all__ = ["SharpPair", "drag_force", "sharpen", "viscous_gap"]

# Each sweep narrows an interval. A lower bound gains little after the first few.
_SWEEPS, _FEW_SWEEPS = 4, 2


@dataclass(frozen=True)
class SharpPair:
    """A pair, and the parts of σ - ν Ds that can be moved into its fields.

    Attributes:
        step: w ∈ V₀, which s lacks.
        excess: τ, orthogonal to V₀, which σ has too much.
    """

    pair: Pair
    step: SplitField
    excess: EquilibratedStress

    @cached_property
    def velocity(self) -> AdmissibleVelocity:
        """s + w."""
        first = self.pair.velocity
        assert first is not None
        return replace(first, lifting=self.step.plus(first.lifting))

    @cached_property
    def stress(self) -> EquilibratedStress:
        """σ - τ."""
        cells = self.pair.problem.cells
        return self.pair.stress.plus(self.excess, cells, -np.ones(cells.pieces.count))


def drag_force(stress: EquilibratedStress, points: Points) -> np.ndarray:
    """The force mδ on the true cells: (rows, Q, d). The equation must have a drag."""
    assert stress.masses is not None
    if stress.drift is None:
        return np.zeros((*points.weights.shape, points.cells.dim))
    force = points.values(stress.drift[points.rows]) * stress.masses[points.rows, None, None]
    return force / points.dilations[..., None] if points.curved else force


def sharpen(pair: Pair, builder: PairBuilder, for_intervals: bool = True) -> SharpPair:
    """Sweep s towards σ, and σ towards s. Collective."""
    problem, lifter, velocity = pair.problem, builder.lifter, pair.velocity
    cells, equation, measure, operators = (
        problem.cells,
        problem.equation,
        pair.measure,
        lifter.operators,
    )
    assert velocity is not None
    dim, count, degree = cells.dim, len(cells.volumes), max(lifter.degree, problem.order + 1)
    modes = [
        num_modes(dim, j)
        for j in (lifter.degree - 1, lifter.degree, problem.order, problem.order - 1)
    ]

    # The difference is projected twice: on the split for the velocity, and on cells for the stress.
    slopes, stress = (
        np.empty((count, (dim + 1) * modes[0], dim, dim)),
        np.empty((count, modes[2], dim, dim)),
    )
    values = drift = None
    if equation.reaction is not None:
        values, drift = (
            np.empty((count, (dim + 1) * modes[1], dim)),
            np.empty((count, modes[3], dim)),
        )
    rule = rule_of(dim, 2 * degree - 2 * (values is None), split=True)
    for points in rule.on(cells, np.arange(count)):
        rows, sigma = points.rows, measure.less_prestress(pair.stress.at(points), points)
        gap = viscous_gap(measure, sigma, velocity.gradients(points), points)
        stress[rows] = points.project(gap, modes[2])
        scales = operators.weights[rows, None, None, None] * np.sqrt(equation.doubling)
        slopes[rows] = points.split_project(gap, modes[0]) / scales
        if values is not None and drift is not None and operators.masses is not None:
            masses = operators.masses[rows, None, None]
            drag = _drag_gap(pair, points) / np.where(masses > 0, masses, np.inf)
            values[rows], drift[rows] = (
                points.split_project(drag, modes[1]),
                points.project(drag, modes[3]),
            )

    # Where the stress term leads, as for a divergence-free u_h, a lower bound needs them all.
    lifted, near = map(problem.norm, (pair.velocity_terms.divergence, pair.stress_terms.viscous))
    few = not for_intervals and has_many_cells(cells) and lifted > near
    sweeps = max(_FEW_SWEEPS if few else _SWEEPS, problem.settings.sweeps or 0)
    start = np.zeros((1, count, len(operators.space.outflow)))
    dofs = lifter.sweep(start, sweeps, 0.0, strain_transform(equation, dim), slopes, values)
    excess = builder.equilibrator.self_equilibrated(Equilibrium(stress, drift), sweeps)
    sharp = SharpPair(pair, lifter.finish(dofs[0]), excess)
    return _damped(sharp, degree) if cells.has_curved else sharp


def _damped(sharp: SharpPair, degree: int) -> SharpPair:
    """The best multiples of the step and the excess, which were found as if cells were straight."""
    pair, step, excess = sharp.pair, sharp.step, sharp.excess
    problem, measure, velocity = pair.problem, pair.measure, pair.velocity
    assert velocity is not None

    def products(points: Points) -> tuple[np.ndarray, ...]:
        sigma = measure.less_prestress(pair.stress.at(points), points)
        gap = viscous_gap(measure, sigma, velocity.gradients(points), points)
        slopes, tau = step.gradients(points), deviator(excess.at(points))
        compliance = measure.compliance(points) / problem.equation.doubling
        along = points.products(gap, slopes)
        across = [points.products(a, tau, compliance) for a in (gap, tau)]
        if problem.equation.reaction is not None:
            drag, force = _drag_gap(pair, points), drag_force(excess, points)
            alpha = measure.reaction(points)
            inverse = 1 / np.where(alpha > 0, alpha, np.inf)
            along = along + points.products(drag, step.values(points))
            across[0] = across[0] + points.products(drag, force, inverse)
            across[1] = across[1] + points.products(force, force, inverse)
        return along, measure.energies(points, slopes, lambda: step.values(points)), *across

    sums = problem.comm.allreduce(
        measure.integrate(products, 4, 2 * degree - 2, True)[0].sum(axis=1)
    )
    a, b = (work / square if square > 0 else 0.0 for work, square in sums.reshape(2, 2))
    cells = problem.cells
    return SharpPair(
        pair,
        step.plus(step, np.full(len(cells.volumes), a - 1)),
        excess.plus(excess, cells, np.full(cells.pieces.count, b - 1)),
    )


def _drag_gap(pair: Pair, points: Points) -> np.ndarray:
    """mδ - α(s - u_h) at the points."""
    assert pair.velocity is not None
    lifted = pair.velocity.values(points) - pair.measure.user_values(points)
    return drag_force(pair.stress, points) - pair.measure.reaction(points)[..., None] * lifted


def viscous_gap(
    measure: Measure, stress: np.ndarray, slopes: np.ndarray, points: Points
) -> np.ndarray:
    """dev(σ - ν Dv) from σ and ∇v at the points; zero on cells where ν is rough."""
    equation = measure.problem.equation
    gap = deviator(stress - measure.viscosity(points)[..., None, None] * equation.strain(slopes))
    gap[equation.viscosity.rough[points.rows]] = 0.0
    return gap
