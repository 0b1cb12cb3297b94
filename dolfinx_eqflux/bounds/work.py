"""Integrals of first order, which cancel to many digits: each comes with a bound of its error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.bounds.measure import Measure
from dolfinx_eqflux.cells.approximation import approximate
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.points import Points
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import padded
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["Field", "Interval", "Work", "energy_product", "traction_work"]


@dataclass(frozen=True)
class Interval:
    """A value, and how far the true one may be from it."""

    value: float = 0.0
    error: float = 0.0

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.value + other.value, self.error + other.error)

    def __sub__(self, other: "Interval") -> "Interval":
        return Interval(self.value - other.value, self.error + other.error)

    def __rmul__(self, factor: float) -> "Interval":
        return Interval(factor * self.value, abs(factor) * self.error)

    @staticmethod
    def total(
        problem: Problem, values: np.ndarray, errors: np.ndarray, sizes: np.ndarray
    ) -> "Interval":
        """The sum over all ranks. Round-off is in proportion to the ``sizes``. Collective."""
        noise = tolerances.INTEGRAL_ROUND_OFF * problem.cells.round_off / tolerances.DATA_ROUND_OFF
        sums = problem.comm.allreduce(np.array([values.sum(), errors.sum() + noise * sizes.sum()]))
        return Interval(*map(float, sums))


@dataclass(frozen=True)
class Field:
    """A continuous field: a polynomial on each cell, plus fields on the split.

    Attributes:
        problem: The problem whose ``velocity`` is the polynomial, or ``None`` for zero.
        lifting: A field on all cells, or ``None``.
        remainder: One of a high degree near the walls, or ``None``.
        doubts: (n,), the norms of the gradient of what those two may miss of the Dirichlet data.
    """

    problem: Problem | None
    lifting: SplitField | None
    remainder: SplitField | None = None
    doubts: np.ndarray | None = None

    def values(self, points: Points) -> np.ndarray:
        """(rows, Q, d), at the points of a split rule."""
        parts = [part.values(points) for part in self._parts(points.rows)]
        if self.problem is not None:
            parts.append(points.values(self.problem.velocity[points.rows]))
        return sum(parts[1:], parts[0])

    def gradients(self, points: Points) -> np.ndarray:
        """(rows, Q, d, d) likewise."""
        parts = [part.gradients(points) for part in self._parts(points.rows)]
        if self.problem is not None:
            parts.append(points.true_gradients(points.values(self.problem.gradient[points.rows])))
        return sum(parts[1:], parts[0])

    def traces(self, facets: Facets) -> np.ndarray:
        """Its Legendre coefficients (F, modes, d) on some facets."""
        parts = [part.traces(facets) for part in (self.lifting, self.remainder) if part is not None]
        if self.problem is not None:
            tables = polynomials.traces(facets.cells.dim, self.problem.velocity_degree)
            parts.append(tables[facets.corners] @ self.problem.velocity[facets.owners])
        return np.sum([padded(part, max(p.shape[1] for p in parts)) for part in parts], axis=0)

    def _parts(self, rows: np.ndarray) -> list[SplitField]:
        near = self.remainder is not None and np.isin(rows, self.remainder.rows).any()
        return [
            part for part in (self.lifting, self.remainder if near else None) if part is not None
        ]


def _groups(count: int, fields: list[Field]) -> list[tuple[np.ndarray, list[int]]]:
    """The cells away from all remainders and those near one, with each field's degree there."""
    degrees = [
        max(f.lifting.degree if f.lifting else 0, f.problem.velocity_degree if f.problem else 0)
        for f in fields
    ]
    near = np.zeros(count, dtype=bool)
    for field in fields:
        near[field.remainder.rows if field.remainder else []] = True
    higher = [
        max(j, f.remainder.degree if f.remainder else 0)
        for j, f in zip(degrees, fields, strict=True)
    ]
    return [(np.flatnonzero(~near), degrees), (np.flatnonzero(near), higher)]


class Work:
    """The functional ∫ f·v of a vector expression f, for fields of about a degree."""

    def __init__(self, measure: Measure, f: Expr, degree: int) -> None:
        self._measure, self._f, self._degree = measure, f, degree + 1

    @cached_property
    def _known(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """f's projection, and bounds of that one's error and of what it leaves."""
        found = approximate(self._measure.problem.cells, self._f, self._degree)
        return found.coefficients, found.errors, found.rests

    @property
    def sizes(self) -> np.ndarray:
        """About the cell norms (n,) of f. First use is collective."""
        return self._measure.problem.cells.norms(self._known[0]) + self._known[1] + self._known[2]

    def on(self, field: Field) -> Interval:
        """(π f, v), give or take the error of π f, and (f - π f, v - π v). Collective."""
        measure, problem, (coefficients, errors, rests) = (
            self._measure,
            self._measure.problem,
            self._known,
        )

        def integrand(points: Points) -> tuple[np.ndarray, ...]:
            values, dilations = field.values(points), points.dilations if points.curved else 1.0
            work = points.products(points.values(coefficients[points.rows]), values)
            values = values * dilations[..., None] if isinstance(dilations, np.ndarray) else values
            rest = values - points.values(points.project(values, coefficients.shape[1]))
            return work, *(points.products(v, v, 1 / dilations) for v in (values, rest))

        total, loaded = np.zeros((2, 3, len(errors))), self.sizes > 0
        for rows, (degree,) in _groups(len(errors), [field]):
            total += measure.integrate(
                integrand, 3, 2 * max(degree, self._degree), True, rows[loaded[rows]]
            )
        whole, rest = np.sqrt(np.abs(total.sum(axis=0)[1:]))
        return Interval.total(
            problem, total[0, 0], total[1, 0] + errors * whole + rests * rest, self.sizes * whole
        )


def traction_work(problem: Problem, traces: np.ndarray) -> Interval:
    """∫ t·v/ν̄ over the open facets, from v's Legendre coefficients (F, modes, d). Collective."""
    openings, load = problem.boundary.openings, problem.load
    shared = min(traces.shape[1], load.traction.shape[1])
    values = (traces[:, :shared] * load.traction[:, :shared]).sum(
        axis=(1, 2)
    ) * openings.determinants
    whole, high = openings.norms(traces), openings.norms(traces[:, shared:])
    errors = (load.on_facets.errors * whole + load.on_facets.rests * high) / problem.nu
    return Interval.total(problem, values, errors, openings.norms(load.traction) * whole)


def energy_product(measure: Measure, first: Field, second: Field) -> tuple[Interval, np.ndarray]:
    """(ν Du + τ, ∇v) + (αu, v) over ν̄, with any prestress τ; and both fields' norms (2, n)."""
    problem, equation = measure.problem, measure.problem.equation

    def integrand(points: Points) -> tuple[np.ndarray, ...]:
        slopes = [field.gradients(points) for field in (first, second)]
        terms: list[tuple[Any, ...]] = [
            (
                *map(equation.strain, slopes),
                measure.viscosity(points),
                equation.viscosity,
                equation.doubling,
            )
        ]
        if equation.reaction is not None:
            terms.append(
                (
                    first.values(points),
                    second.values(points),
                    measure.reaction(points),
                    equation.reaction,
                    1,
                )
            )
        sums = np.zeros((4, len(points.rows)))
        for u, v, weight, coefficient, doubling in terms:
            # A rough coefficient is known only by its range: take the middle, give or take half.
            ends = coefficient.low[points.rows], coefficient.high[points.rows]
            doubt = (
                np.where(
                    coefficient.rough[points.rows], 1 - ends[0] / np.maximum(ends[1], 1e-300), 0
                )
                / 2
            )
            product, left, right = (
                points.products(a, b, weight) / doubling for a, b in ((u, v), (u, u), (v, v))
            )
            sums += [(1 - doubt) * product, doubt * np.sqrt(left * right), left, right]
        if problem.prestress is not None:
            sums[0] -= points.products(measure.less_prestress(0 * slopes[1], points), slopes[1])
        return tuple(sums)

    total = np.zeros((2, 4, len(problem.cells.volumes)))
    for rows, degrees in _groups(total.shape[2], [first, second]):
        degree = (
            max(degrees[0] - 1, measure.slope_degree * (problem.prestress is not None))
            + degrees[1]
            - 1
        )
        total += measure.integrate(
            integrand, 4, degree + 2 * (equation.reaction is not None), True, rows
        )
    norms = np.sqrt(np.abs(total[0, 2:]))
    return Interval.total(
        problem, total[0, 0], total[1, 0] + total[0, 1], norms.prod(axis=0)
    ), norms
