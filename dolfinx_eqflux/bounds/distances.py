"""The distances of the stress and of the admissible velocity from u_h, cell by cell."""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.admissible.split import split_tables
from dolfinx_eqflux.admissible.velocity import AdmissibleVelocity
from dolfinx_eqflux.bounds.measure import Measure
from dolfinx_eqflux.cells.jit import kernel
from dolfinx_eqflux.cells.points import Points, rule_of
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import padded, squared_sums
from dolfinx_eqflux.equilibration.residual import deviator
from dolfinx_eqflux.equilibration.stress import EquilibratedStress
from dolfinx_eqflux.problem.problem import Problem

__all__ = [
    "StressTerms",
    "VelocityTerms",
    "remainder_norms",
    "stress_terms",
    "user_norm",
    "velocity_terms",
]

# By dimension, the cells whose coefficients are taken at once, so that they stay in cache.
_CHUNK = {2: 1024, 3: 256}
# Where ν varies by less than this factor, its greatest value weighs the lifting: about 1% too much.
_MILD = 1.06


@dataclass(frozen=True)
class StressTerms:
    """Cell terms (n,), in the units of the bound.

    Attributes:
        viscous: ‖dev(σ - ν Du)/√(cν)‖.
        drag: ‖√m δ‖.
        skew: The global size of what a symmetric stress keeps of its skew part.
    """

    viscous: np.ndarray
    drag: np.ndarray
    skew: float


@dataclass(frozen=True)
class VelocityTerms:
    """Cell terms (n,), in the units of the bound, and how well they hold.

    Attributes:
        divergence: The norm of s - z₂ - u_h.
        boundary: That of z₂.
        combined: Their share of the indicators.
        defect: ‖√ν div s‖.
        change: The part of the boundary term that stands for unresolved data.
    """

    divergence: np.ndarray
    boundary: np.ndarray
    combined: np.ndarray
    defect: float
    change: float


def stress_terms(
    measure: Measure, stress: EquilibratedStress, velocity: AdmissibleVelocity | None = None
) -> StressTerms:
    """The distance of the stress from u_h, or else from s - z₂. Collective."""
    problem, cells, equation = measure.problem, measure.problem.cells, measure.problem.equation
    viscosity, zeros = equation.viscosity, np.zeros(len(cells.volumes))
    if stress.distances is not None and velocity is None:
        return StressTerms(stress.distances, zeros, 0.0)
    fields = [*stress.potentials] + ([velocity.lifting] if velocity and velocity.lifting else [])
    degree = max(problem.order, measure.slope_degree, *(field.degree - 1 for field in fields))
    gradients = measure.user_gradients if velocity is None else velocity.gradients

    def squares(points: Points) -> tuple[np.ndarray, np.ndarray]:
        sigma, nu = measure.less_prestress(stress.at(points), points), measure.viscosity(points)
        slopes, weights = gradients(points), points.weights
        nu, compliance = (
            np.ascontiguousarray(np.broadcast_to(a, weights.shape))
            for a in (nu, measure.compliance(points, nu))
        )
        tensors = (np.ascontiguousarray(a) for a in (sigma, slopes))
        squares, skews = _gap_squares(*tensors, nu, compliance, weights, equation.symmetric)
        if (rough := viscosity.rough[points.rows]).any():
            ends = viscosity.low[points.rows], viscosity.high[points.rows]
            strain = deviator(equation.strain(slopes))
            squares[rough] = _worst_case(points, deviator(sigma), strain, *ends)[rough]
        return squares / equation.doubling, skews / viscosity.low[points.rows]

    modal = _modal_cells(problem, 1.0) & viscosity.cellwise & (not equation.symmetric)
    modal &= velocity is None and problem.prestress is None
    viscous, skew = measure.norms(squares, 2, degree, bool(fields), np.flatnonzero(~modal))
    for rows in _chunks(cells, modal):
        nu, strain = viscosity.high[rows], equation.strain(problem.gradient[rows])
        gap = padded(stress.coefficients[rows], strain.shape[1])
        gap[:, : strain.shape[1]] -= nu[:, None, None, None] * strain
        viscous[rows] = np.sqrt(squared_sums(deviator(gap)) * cells.determinants[rows] / nu)
    drag = zeros
    if stress.drift is not None and stress.masses is not None:
        drag = np.sqrt(stress.masses) * cells.norms(stress.drift)
    return StressTerms(viscous, drag, problem.norm(skew))


@kernel
def _gap_squares(
    stress: np.ndarray,
    slopes: np.ndarray,
    nu: np.ndarray,
    compliance: np.ndarray,
    weights: np.ndarray,
    symmetric: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """∫ compliance |dev(σ - νDu)|² and, if symmetric, ∫ |skew σ|²: each (rows,).

    The stress σ and the gradient of u are (rows, Q, d, d), and the other arrays (rows, Q).
    """
    count, size, dim = stress.shape[:3]
    gaps, skews, mirror = np.zeros(count), np.zeros(count), 1.0 if symmetric else 0.0
    for n in range(count):
        for q in range(size):
            mean = gap = skew = 0.0
            for i in range(dim):
                mean += (stress[n, q, i, i] - nu[n, q] * (1 + mirror) * slopes[n, q, i, i]) / dim
            for i in range(dim):
                for j in range(dim):
                    strain = slopes[n, q, i, j] + mirror * slopes[n, q, j, i]
                    gap += (stress[n, q, i, j] - nu[n, q] * strain - mean * (i == j)) ** 2
                    skew += (stress[n, q, i, j] - stress[n, q, j, i]) ** 2
            gaps[n] += weights[n, q] * compliance[n, q] * gap
            skews[n] += weights[n, q] * mirror * skew / 4
    return gaps, skews


def _worst_case(
    points: Points, stress: np.ndarray, strain: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """∫ |σ - νD|²/ν from above, for any ν in a range: the integrand is convex in ν."""

    def squares(factors: np.ndarray) -> np.ndarray:
        gap = stress - factors[:, None, None, None] * strain
        return points.products(gap, gap) / np.abs(factors)

    middle = np.sqrt(low * high)
    spread = (high - low) / middle * np.sqrt(squares(middle) * squares(-middle))
    return (squares(low) + squares(high) + spread) / 2


def velocity_terms(measure: Measure, velocity: AdmissibleVelocity) -> VelocityTerms:
    """The distance of the admissible velocity from u_h. Collective."""
    problem, lifting = measure.problem, velocity.lifting
    with_values = problem.equation.reaction is not None

    def squares(points: Points) -> tuple[np.ndarray, np.ndarray]:
        if problem.projected or lifting is None:
            slopes = velocity.gradients(points)
            divergence = np.einsum("nqii->nq", slopes)
            slopes = slopes - measure.user_gradients(points)
            energies = measure.energies(
                points, slopes, lambda: velocity.values(points) - measure.user_values(points)
            )
        else:
            slopes = lifting.gradients(points)
            if points.curved:
                own = np.einsum("nqii->nq", measure.user_gradients(points))
            else:
                own = points.values(np.einsum("nmii->nm", problem.gradient[points.rows]))
            divergence = np.einsum("nqii->nq", slopes) + own
            energies = measure.energies(points, slopes, lambda: lifting.values(points))
        return energies, points.products(divergence, divergence, measure.viscosity(points))

    degree = max(measure.slope_degree, lifting.degree - 1 if lifting else 0) + with_values
    modal = _modal_cells(problem, _MILD) & (not with_values and lifting is not None)
    divergence, defect = measure.norms(
        squares, 2, degree, lifting is not None, np.flatnonzero(~modal)
    )
    if lifting is not None:
        for rows in _chunks(problem.cells, modal):
            divergence[rows], defect[rows] = _modal_lifting_norms(problem, lifting, rows)
    boundary, changes = remainder_norms(measure, velocity)
    boundary = boundary + changes
    return VelocityTerms(
        divergence, boundary, divergence + boundary, problem.norm(defect), problem.norm(changes)
    )


def _modal_cells(problem: Problem, variation: float) -> np.ndarray:
    """Where norms follow from Legendre coefficients (n,), if ν may vary by a factor."""
    viscosity = problem.equation.viscosity
    modal = viscosity.cellwise | (viscosity.high <= variation * viscosity.low)
    modal[problem.cells.curved] = False
    return modal & ~viscosity.rough & (not problem.projected)


def _chunks(cells: Simplices, chosen: np.ndarray) -> list[np.ndarray]:
    rows = np.flatnonzero(chosen)
    step = _CHUNK[cells.dim]
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _modal_lifting_norms(
    problem: Problem, lifting: SplitField, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lifting's energy norm and ‖√ν div(u_h + z)‖, on some straight cells."""
    equation, slopes = problem.equation, lifting.scaled_gradients(rows)
    restriction = split_tables(problem.cells.dim, lifting.degree).restriction
    modes, roots = restriction.shape[1], np.sqrt(problem.cells.determinants[rows, None])
    own = padded(np.einsum("nmii->nm", problem.gradient[rows]) * roots, modes)
    left = np.einsum("nmii->nm", slopes) + own[:, :modes] @ restriction.T
    energies = squared_sums(equation.strain(slopes)) / equation.doubling
    nu = equation.viscosity.high[rows]
    return np.sqrt(nu * energies), np.sqrt(nu * squared_sums(np.hstack([left, own[:, modes:]])))


def remainder_norms(
    measure: Measure, velocity: AdmissibleVelocity
) -> tuple[np.ndarray, np.ndarray]:
    """The cell norms (n,) of z₂, and of what stands for unresolved data. Collective."""
    cells, equation, remainder = measure.problem.cells, measure.problem.equation, velocity.remainder
    if remainder is None:
        return np.zeros(len(cells.volumes)), np.zeros(len(cells.volumes))
    factors = np.sqrt(equation.doubling * equation.viscosity.high)
    norms, changes = factors * remainder.cells, factors * remainder.changes
    if (equation.reaction is not None or cells.has_curved) and (
        field := velocity.remainder_field()
    ):
        rows = field.curved_rows if equation.reaction is None else field.rows

        def squares(points: Points) -> tuple[np.ndarray]:
            return (
                measure.energies(points, field.gradients(points), lambda: field.values(points)),
            )

        norms[rows] = measure.norms(
            squares, 1, field.degree - (equation.reaction is None), True, rows
        )[0, rows]
    if equation.reaction is not None:
        changes = np.hypot(
            changes, np.sqrt(equation.reaction.high) * cells.diameters * remainder.changes
        )
    return norms, changes


def user_norm(measure: Measure) -> float:
    """The norm of u_h, to a few digits. Collective."""
    problem, cells, equation = measure.problem, measure.problem.cells, measure.problem.equation
    squares = (
        equation.viscosity.means
        * cells.norms(equation.strain(problem.gradient)) ** 2
        / equation.doubling
    )
    if equation.reaction is not None:
        squares += equation.reaction.means * cells.norms(problem.velocity) ** 2

    def energies(points: Points) -> tuple[np.ndarray]:
        return (
            measure.energies(
                points, measure.user_gradients(points), lambda: measure.user_values(points)
            ),
        )

    rows = np.flatnonzero(~_modal_cells(problem, _MILD))
    for points in rule_of(cells.dim, 2 * measure.slope_degree + 2).on(cells, rows):
        (squares[points.rows],) = energies(points)
    return problem.norm(np.sqrt(squares))
