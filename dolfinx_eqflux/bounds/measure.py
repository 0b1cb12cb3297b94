"""Integrals with the true coefficients, the true u_h and the true cells."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl

from dolfinx_eqflux.cells.points import Points, points_by_degree
from dolfinx_eqflux.cells.sampling import Sampler, polynomial_degree
from dolfinx_eqflux.problem.coefficients import Coefficient
from dolfinx_eqflux.problem.problem import Problem, simplex_degree

__all__ = ["Measure"]

# An integrand that is no polynomial takes two rules, this many degrees above its leading part.
_EXTRA_DEGREES = (2, 4)


class Measure:
    """A problem's fields at quadrature points, over ν̄. Making one is collective.

    Attributes:
        slope_degree: The degree of ∇u_h and of the prestress, or of their leading parts.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, cells, equation = problem, problem.cells, problem.equation
        self._samplers = {
            id(c): Sampler(c.expr, cells)
            for c in (equation.viscosity, equation.reaction)
            if c and not c.cellwise
        }
        self._exact = not self._samplers and (cells.affine or not problem.projected)
        self.slope_degree = problem.velocity_degree - 1
        if problem.projected:
            self.slope_degree = max(self.slope_degree, simplex_degree(problem.u_h, cells) - 1)
            self._user = [Sampler(field, cells) for field in (problem.u_h, ufl.grad(problem.u_h))]
        if problem.prestress is not None:
            self._prestress, degree = (
                Sampler(problem.prestress, cells),
                polynomial_degree(problem.prestress, cells),
            )
            self.slope_degree = max(self.slope_degree, degree or 0)
            self._exact &= degree is not None

    def integrate(
        self,
        integrand: Callable[[Points], tuple[np.ndarray, ...]],
        count: int,
        degree: int,
        split: bool,
        rows: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Cell integrals (count, n), and by how much a coarser rule changes them.

        Args:
            integrand: From some points to ``count`` integrals (rows,).
            count: Their number.
            degree: That of the integrand, with constant coefficients and on straight cells.
            split: Whether it is smooth only on the children of the barycentric split.
            rows: The ascending cells to visit; by default all.
        """
        cells = self.problem.cells
        rows = np.arange(len(cells.volumes)) if rows is None else rows
        degrees = degree + self.problem.equation.extra_degrees[rows]
        doubtful = np.isin(rows, cells.curved) | (degrees > degree) | (not self._exact)
        values, changes = np.zeros((2, count, len(cells.volumes)))

        def fill(target: np.ndarray, chosen: np.ndarray, extra: int) -> None:
            for points in points_by_degree(cells, rows[chosen], degrees[chosen] + extra, split):
                target[:, points.rows] = integrand(points)

        fill(values, ~doubtful, 0)
        for target, extra in zip((changes, values), _EXTRA_DEGREES, strict=True):
            fill(target, doubtful, extra)
        changes[:, rows[doubtful]] = np.abs(values - changes)[:, rows[doubtful]]
        return values, changes

    def norms(
        self,
        squares: Callable[[Points], tuple[np.ndarray, ...]],
        count: int,
        degree: int,
        split: bool,
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Cell norms (count, n) from above, for fields of a degree; see ``integrate``."""
        return np.sqrt(np.abs(sum(self.integrate(squares, count, 2 * degree, split, rows))))

    def viscosity(self, points: Points) -> np.ndarray:
        """ν: (rows, Q or 1). On a rough cell it is the bound from above."""
        return self._coefficient(self.problem.equation.viscosity, points)

    def compliance(self, points: Points, nu: np.ndarray | None = None) -> np.ndarray:
        """1/ν from above, (rows, Q or 1); ``nu`` is the ``viscosity``, if that is at hand.

        On a steep cell it is the chord of 1/ν over the cell's range, which a rule does resolve.
        """
        viscosity, rows = self.problem.equation.viscosity, points.rows
        nu = self.viscosity(points) if nu is None else nu
        if viscosity.cellwise:
            return 1 / nu
        low, high = viscosity.low[rows, None], viscosity.high[rows, None]
        smooth = np.where(viscosity.steep[rows, None], (low + (high - nu)) / (low * high), 1 / nu)
        return np.where(viscosity.rough[rows, None], 1 / low, smooth)

    def reaction(self, points: Points) -> np.ndarray:
        """α likewise; the equation must have one."""
        assert self.problem.equation.reaction is not None
        return self._coefficient(self.problem.equation.reaction, points)

    def user_gradients(self, points: Points) -> np.ndarray:
        """∇u_h: (rows, Q, d, d)."""
        if self.problem.projected:
            return points.sample(self._user[1])
        return points.true_gradients(points.values(self.problem.gradient[points.rows]))

    def user_values(self, points: Points) -> np.ndarray:
        """u_h: (rows, Q, d)."""
        if self.problem.projected:
            return points.sample(self._user[0])
        return points.values(self.problem.velocity[points.rows])

    def less_prestress(self, stress: np.ndarray, points: Points) -> np.ndarray:
        """A stress (rows, Q, d, d) less its known part."""
        if self.problem.prestress is None:
            return stress
        return stress - points.sample(self._prestress) / self.problem.nu

    def energies(
        self, points: Points, gradients: np.ndarray, values: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """(ν Dv, ∇v) + (αv, v) on each cell (rows,), from above where a coefficient is rough."""
        equation = self.problem.equation
        strain = equation.strain(gradients)
        energies = points.products(strain, strain, self.viscosity(points)) / equation.doubling
        if equation.reaction is None:
            return energies
        field = values()
        return energies + points.products(field, field, self.reaction(points))

    @cached_property
    def rescaling(self) -> tuple[float, float]:
        """Factors for a norm from below and from above, since rough cells leave ν̄ uncertain."""
        viscosity = self.problem.equation.viscosity
        if viscosity.cellwise:
            return 1.0, 1.0
        low, high = viscosity.mean_range
        return high**-0.5, low**-0.5

    def _coefficient(self, coefficient: Coefficient, points: Points) -> np.ndarray:
        high = coefficient.high[points.rows, None]
        if coefficient.cellwise:
            return high
        sampled = points.sample(self._samplers[id(coefficient)])
        return np.where(coefficient.rough[points.rows, None], high, sampled)
