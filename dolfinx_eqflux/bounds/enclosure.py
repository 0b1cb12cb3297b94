"""Intervals for quantities, from the primal pair and an adjoint one.

docs/quantities.md has the proof, and the symbols.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux.bounds.adjoints import solve_adjoints
from dolfinx_eqflux.bounds.distances import remainder_norms, stress_terms
from dolfinx_eqflux.bounds.functionals import JUMP, Functional
from dolfinx_eqflux.bounds.pair import PairBuilder
from dolfinx_eqflux.bounds.sharpening import SharpPair, drag_force, sharpen, viscous_gap
from dolfinx_eqflux.bounds.upper import pressure_size, unsymmetric_oscillation, upper_bound
from dolfinx_eqflux.bounds.verdict import judge, judge_pair
from dolfinx_eqflux.bounds.work import Field, Interval, Work, energy_product, traction_work
from dolfinx_eqflux.cells.functions import cell_function
from dolfinx_eqflux.cells.points import Points
from dolfinx_eqflux.cells.shape import slenderness
from dolfinx_eqflux.elements.polynomials import constant_mode
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.result import Enclosure
from dolfinx_eqflux.runtime import phase

__all__ = ["enclose"]

_NONLINEAR = Finding(
    "With convection, the interval is for the linear problem with the force f - ρ(u_h·∇)u_h.",
    Assumption.LINEAR,
)


def enclose(
    sharp: SharpPair,
    builder: PairBuilder,
    functionals: Mapping[str, Functional],
    findings: Iterable[Finding],
    relative: float,
) -> dict[str, Enclosure]:
    """The enclosure of each quantity. Collective.

    Args:
        sharp: The primal pair.
        builder: The one that built it.
        functionals: The quantities.
        findings: Those on the primal problem that bear on its quantities.
        relative: The primal's relative error, which says how well to solve the adjoints.
    """
    problem, results, primal = sharp.pair.problem, {}, _Side(sharp)
    inherited = [*findings] + [_NONLINEAR] * bool(problem.equation.density)
    with phase("solve the adjoint problems"):
        adjoints = solve_adjoints(problem, functionals, relative)
    for name, functional in functionals.items():
        pair = builder.build(*adjoints.pop(name))
        with phase(f"enclose {name}"):
            found, shares = _interval(primal, _Side(sharpen(pair, builder)), functional)
        own = [*functional.findings, *[JUMP] * bool(pair.walls and pair.walls.jump)]
        own += [
            Finding(f"In the adjoint problem, whose data are the quantity's: {f.note}", f.fails)
            for f in (*pair.problem.findings, *judge_pair(pair, upper_bound(pair).bound))
            if f.fails is not None and JUMP not in own
        ]
        if not math.isfinite(found.value + found.error):
            own.append(Finding("The interval is not finite; check the data.", Assumption.FINITE))
        verdict = judge([*inherited, *own])
        indicators = cell_function(problem.msh, problem.cells.to_parents(shares), "indicators")
        low, high = (found.value + a * found.error for a in (-1, 1))
        if found.error:
            low, high = math.nextafter(low, -math.inf), math.nextafter(high, math.inf)
        if functional.quadratic:
            low = max(low, 0.0)
        results[name] = Enclosure(
            low, high, max(found.value, low), indicators, verdict.guaranteed, verdict.notes
        )
    return results


class _Side:
    """A sharpened pair, with a(u - s, v) = (d, v) + a rest of norm o. Making one is collective.

    Attributes:
        distances: (n,), the cell norms of d.
        rests: (n,), the cell terms of o.
        rest: o.
        leak: ‖div s‖.
    """

    def __init__(self, sharp: SharpPair) -> None:
        self.sharp, self.pair, self.problem = sharp, sharp.pair, sharp.pair.problem
        pair, problem, measure, equation = (
            self.pair,
            self.problem,
            self.pair.measure,
            self.problem.equation,
        )
        velocity, stress = sharp.velocity, sharp.stress
        doubts = None if velocity.remainder is None else velocity.remainder.changes
        self.field = Field(problem, velocity.lifting, velocity.remainder_field(), doubts)
        self.degree = max(
            sharp.step.degree - (equation.reaction is None), problem.order, measure.slope_degree
        )

        def squares(points: Points) -> tuple[np.ndarray, ...]:
            slopes, sigma = (
                velocity.gradients(points),
                measure.less_prestress(stress.at(points), points),
            )
            d, divergence = self.difference(points, slopes, sigma), np.einsum("nqii->nq", slopes)
            skew = (sigma - sigma.mT) * equation.symmetric
            weights = 1 / equation.viscosity.low[points.rows, None]
            return (
                points.products(d, d),
                points.products(divergence, divergence),
                points.products(skew, skew, weights),
            )

        self.distances, leaks, skews = measure.norms(squares, 3, self.degree, True)
        self.leak = problem.norm(leaks)
        self.rests = (
            np.hypot(pair.oscillation + self._rough_viscous(), self._rough_drag())
            + pair.velocity_terms.boundary
        )
        self.rest = problem.norm(self.rests) + problem.norm(skews) * slenderness(problem.cells)
        self.rest += problem.norm(leaks * np.sqrt(equation.viscosity.high)) * problem.transport_cost
        self.rest += stress.defect.dual + unsymmetric_oscillation(pair)

    def difference(
        self, points: Points, slopes: np.ndarray | None = None, sigma: np.ndarray | None = None
    ) -> np.ndarray:
        """d at the points, (rows, Q, components); zero where a coefficient is rough or steep."""
        measure, equation, sharp = self.pair.measure, self.problem.equation, self.sharp
        slopes = sharp.velocity.gradients(points) if slopes is None else slopes
        sigma = measure.less_prestress(sharp.stress.at(points), points) if sigma is None else sigma
        gap = viscous_gap(measure, sigma, slopes, points).reshape(*slopes.shape[:2], -1)
        gap /= np.sqrt(equation.doubling * measure.viscosity(points))[..., None]
        gap[equation.viscosity.steep[points.rows]] = 0.0
        if equation.reaction is None:
            return gap
        alpha = measure.reaction(points)[..., None]
        drag = drag_force(sharp.stress, points) - alpha * (
            sharp.velocity.values(points) - measure.user_values(points)
        )
        drag /= np.sqrt(
            np.where((alpha > 0) & ~equation.reaction.rough[points.rows, None, None], alpha, np.inf)
        )
        return np.concatenate([gap, drag], axis=2)

    @cached_property
    def work(self) -> Work:
        """That of the force."""
        return Work(self.pair.measure, self.problem.frozen_force, self.sharp.step.degree)

    def defects_against(self, other: "_Side", norms: np.ndarray) -> float:
        """What this velocity's defects do to first-order terms with a field of these cell norms."""
        problem, cells, walls = self.problem, self.problem.cells, self.pair.walls
        total = self.leak * pressure_size(other.pair)
        if walls is not None:
            pressure = np.abs(other.pair.stress.aim.pressure[:, 0]).max(
                initial=0.0
            ) * constant_mode(cells.dim)
            total += (
                2 * problem.comm.allreduce(pressure, op=MPI.MAX) * float(walls.flux_errors.sum())
            )
            changes = remainder_norms(self.pair.measure, self.sharp.velocity)[1]
            forces = (
                cells.diameters
                * other.work.sizes
                / problem.nu
                / np.sqrt(problem.equation.viscosity.low)
            )
            total += problem.comm.allreduce(float(changes @ (norms + forces)))
        return total

    def _rough_viscous(self) -> np.ndarray:
        viscosity = self.problem.equation.viscosity
        rough = viscosity.rough | viscosity.steep
        if not self.problem.comm.allreduce(int(rough.sum())):
            return np.zeros(len(rough))
        return (
            stress_terms(self.pair.measure, self.sharp.stress, self.sharp.velocity).viscous * rough
        )

    def _rough_drag(self) -> np.ndarray | float:
        reaction, stress, measure = (
            self.problem.equation.reaction,
            self.sharp.stress,
            self.pair.measure,
        )
        if reaction is None or stress.masses is None:
            return 0.0

        def squares(points: Points) -> tuple[np.ndarray]:
            lifted = self.sharp.velocity.values(points) - measure.user_values(points)
            return (points.products(lifted, lifted, measure.reaction(points)),)

        (norms,) = measure.norms(squares, 1, self.degree + 1, True, np.flatnonzero(reaction.rough))
        drift = 0.0 if stress.drift is None else self.problem.cells.norms(stress.drift)
        return norms + np.sqrt(stress.masses) * drift * reaction.rough


def _interval(primal: _Side, adjoint: _Side, functional: Functional) -> tuple[Interval, np.ndarray]:
    """The quantity; and cell shares (n,) whose squares sum to its half-width."""
    problem, measure, s, dual = primal.problem, primal.pair.measure, primal.field, adjoint.field
    energy, norms = energy_product(measure, s, dual)
    residual = (1 / problem.nu) * primal.work.on(dual) - energy
    residual += traction_work(problem, dual.traces(problem.boundary.openings))
    residual += Interval(
        0.0, primal.defects_against(adjoint, norms[1]) + adjoint.defects_against(primal, norms[0])
    )

    def integrand(points: Points) -> tuple[np.ndarray]:
        return (points.products(primal.difference(points), adjoint.difference(points)),)

    (products,), (changes,) = measure.integrate(integrand, 1, primal.degree + adjoint.degree, True)
    (d, o), (d_dual, o_dual) = (
        (problem.norm(side.distances), side.rest) for side in (primal, adjoint)
    )
    errors = 0.5 * Interval.total(problem, products, changes, np.abs(products))
    errors += Interval(0.0, d * d_dual / 2 + o * d_dual + o_dual * d + o * o_dual)
    found = functional.known(measure, s) + (functional.scale * problem.nu) * (residual + errors)

    # By Young's inequality with the best weight, a product of two norms is a sum over the cells.
    terms = [side.distances + side.rests for side in (primal, adjoint)]
    shares = sum((part**2 / (problem.norm(part) ** 2 or 1.0) for part in terms), 0 * changes)
    if functional.quadratic:
        own, sizes = energy_product(measure, s, s)
        own += Interval(0.0, 2 * primal.defects_against(primal, sizes[0]))
        found += problem.nu * (own - Interval((d + o) ** 2 / 2, (d + o) ** 2 / 2))
    return found, np.sqrt(
        shares * found.error / (problem.comm.allreduce(float(shares.sum())) or 1.0)
    )
