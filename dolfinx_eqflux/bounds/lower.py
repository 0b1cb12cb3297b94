"""The lower bound: two quotients, one for each orthogonal part of the error.

docs/quantities.md has the proof.
"""

import math

import numpy as np

from dolfinx_eqflux.bounds.sharpening import SharpPair, drag_force, viscous_gap
from dolfinx_eqflux.bounds.upper import pressure_size, residual_excess, velocity_excess
from dolfinx_eqflux.bounds.work import Field, Interval, Work, traction_work
from dolfinx_eqflux.cells.points import Points
from dolfinx_eqflux.cells.shape import slenderness
from dolfinx_eqflux.equilibration.residual import deviator

__all__ = ["lower_bound"]


def lower_bound(sharp: SharpPair, convection: float) -> float:
    """A number that the error is not below; ``convection`` is as in the upper bound. Collective."""
    solenoidal = max(0.0, _residual_quotient(sharp) - convection)
    return sharp.pair.measure.rescaling[0] * math.hypot(solenoidal, _constraint_quotient(sharp))


def _residual_quotient(sharp: SharpPair) -> float:
    """r(w)/‖w‖ from below, with r(w) = (σ - ν Du_h, ∇w) + (mδ, w) + R(w)."""
    pair, step = sharp.pair, sharp.step
    problem, measure, equation, stress = (
        pair.problem,
        pair.measure,
        pair.problem.equation,
        pair.stress,
    )

    def integrand(points: Points) -> tuple[np.ndarray, ...]:
        slopes, sigma = step.gradients(points), deviator(stress.at(points))
        values = step.values(points) if equation.reaction else slopes
        gap = viscous_gap(
            measure, measure.less_prestress(sigma, points), measure.user_gradients(points), points
        )
        drag = points.products(drag_force(stress, points), values) if equation.reaction else 0.0
        divergence = np.einsum("nqii->nq", slopes)
        return (
            points.products(gap, slopes) + drag,
            points.products(sigma, slopes) + drag,
            measure.energies(points, slopes, lambda: values),
            points.products(divergence, divergence),
        )

    degree = 2 * max(step.degree - (equation.reaction is None), problem.order, measure.slope_degree)
    (gaps, balanced, energies, divergences), changes = measure.integrate(integrand, 4, degree, True)
    norms, leak = np.sqrt(np.abs(energies) + changes[2]), problem.norm(np.sqrt(np.abs(divergences)))
    if not (size := problem.norm(norms)) > 0:
        return 0.0
    terms = pair.stress_terms.viscous * norms
    near = Interval.total(problem, gaps, changes[0] + terms * equation.viscosity.rough, terms)

    # R(w) is known by its norm, and by quadrature. Each gives a true end of its range.
    bounded = (
        problem.comm.allreduce(float(pair.oscillation @ norms))
        + (residual_excess(pair) + pair.data.spread) * size
    )
    field, openings = Field(None, step), problem.boundary.openings
    rest = (1 / problem.nu) * Work(measure, problem.f, step.degree).on(field)
    rest += traction_work(problem, field.traces(openings))
    rest -= Interval.total(
        problem, balanced, changes[1], problem.cells.norms(stress.coefficients) * norms
    )
    least = max(-bounded, rest.value - rest.error - pressure_size(pair) * leak)
    slack = leak * problem.transport_cost * math.sqrt(equation.viscosity.greatest)
    return max(
        0.0, near.value - near.error + least - slack * problem.norm(pair.stress_terms.viscous)
    ) / (size + slack)


def _constraint_quotient(sharp: SharpPair) -> float:
    """The distance of u_h from all admissible fields from below, by τ + qI with the best q."""
    pair, excess = sharp.pair, sharp.excess
    problem, measure, equation, velocity = (
        pair.problem,
        pair.measure,
        pair.problem.equation,
        pair.velocity,
    )
    assert velocity is not None
    viscosity, doubling = equation.viscosity, equation.doubling

    def integrand(points: Points) -> tuple[np.ndarray, ...]:
        tau, own = deviator(excess.at(points)), measure.user_gradients(points)
        nu = np.where(
            viscosity.rough[points.rows, None],
            viscosity.low[points.rows, None],
            measure.viscosity(points),
        )
        product = points.products(tau, velocity.gradients(points) - own)
        if equation.reaction is not None:
            product += points.products(
                drag_force(excess, points), velocity.values(points) - measure.user_values(points)
            )
        divergence, skew = np.einsum("nqii->nq", own), (tau - tau.mT) * equation.symmetric
        return (
            product,
            points.products(tau, tau, measure.compliance(points)) / doubling,
            points.products(divergence, divergence, nu) * doubling / problem.cells.dim,
            points.products(skew, skew, 1 / viscosity.low[points.rows, None]),
        )

    degree = 2 * max(
        sharp.step.degree - (equation.reaction is None), problem.order, measure.slope_degree
    )
    (products, squares, divergences, skews), changes = measure.integrate(integrand, 4, degree, True)
    squares = np.abs(squares) + changes[1]
    if excess.drift is not None and excess.masses is not None:
        squares += excess.masses * problem.cells.norms(excess.drift) ** 2
    trace = problem.norm(np.sqrt(np.maximum(divergences - changes[2], 0.0)))
    if not (size := problem.norm(np.sqrt(squares))) > 0:
        return trace
    lifted = pair.velocity_terms
    found = Interval.total(
        problem, products, changes[0] + np.sqrt(squares) * lifted.boundary, np.abs(products)
    )
    defect = excess.defect.dual + problem.norm(np.sqrt(np.abs(skews))) * slenderness(problem.cells)
    error = found.error + size * velocity_excess(pair) + 2 * defect * problem.norm(lifted.combined)
    noise = problem.cells.round_off * problem.velocity_norm
    return max(0.0, math.hypot(max(0.0, abs(found.value) - error) / size, trace) - noise)
