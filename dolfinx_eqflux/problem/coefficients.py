"""The scalar coefficients ν and α: checked, and enclosed on each cell."""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_eqflux.cells.points import points_by_degree, true_volumes
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.ranges import enclose_scalar
from dolfinx_eqflux.cells.sampling import UNIFORM, Sampler, polynomial_degree
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import require, worst_place
from dolfinx_eqflux.data_types import ScalarData
from dolfinx_eqflux.elements.polynomials import constant_mode, hats, lattice
from dolfinx_eqflux.problem.fields import checked_expression

__all__ = ["Coefficient", "as_coefficient", "as_number"]

# The degree of the rule for a coefficient's means.
_RULE = 8
# Where ν varies by more than this factor in a cell, a rule of this degree must resolve 1/ν too.
_STEEP, _RECIPROCAL_RULE = 4, 4


@dataclass(frozen=True)
class Coefficient:
    """A scalar coefficient, divided by a ``unit``.

    Attributes:
        cells: The owned cells.
        given: The user's expression, which is not divided.
        means: (n,), its mean on each cell.
        low: (n,), proven bounds from below,
        high: (n,), and from above.
        rough: (n,), the cells on which no quadrature of it can be trusted.
        extra: (n,), the degrees that a rule must have in addition on the others.
        steep: (n,), for ν those that are not rough, but on which none of 1/ν can.
        cellwise: Whether it is constant on every cell of every rank.
        uniform: Whether it is one number.
    """

    cells: Simplices
    given: Expr
    means: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rough: np.ndarray
    extra: np.ndarray
    steep: np.ndarray
    cellwise: bool
    uniform: bool
    unit: float = 1.0

    @property
    def expr(self) -> Expr:
        """It in UFL, on the user's mesh."""
        return self.given / self.constant(self.unit)

    @property
    def least(self) -> float:
        """A bound from below on the whole domain. Collective."""
        return self.cells.msh.comm.allreduce(float(self.low.min(initial=np.inf)), op=MPI.MIN)

    @property
    def greatest(self) -> float:
        """A bound from above on the whole domain. Collective."""
        return self.cells.msh.comm.allreduce(float(self.high.max(initial=0.0)), op=MPI.MAX)

    @property
    def mean(self) -> float:
        """The mean over the domain. Collective."""
        return self.greatest if self.uniform else self._average(self.means)

    @property
    def mean_range(self) -> tuple[float, float]:
        """What the rough cells leave certain of ``mean``. Collective."""
        low, high = (np.where(self.rough, end, self.means) for end in (self.low, self.high))
        return self._average(low), self._average(high)

    def constant(self, value: float) -> fem.Constant:
        """A number on the coefficient's mesh."""
        return fem.Constant(self.cells.source, float(value))

    def over(self, unit: float) -> "Coefficient":
        """The user's coefficient divided by a number."""
        means, low, high = (a / unit for a in (self.means, self.low, self.high))
        return replace(self, means=means, low=low, high=high, unit=unit)

    def describe(self, symbol: str, unit: float) -> str:
        """Its value or its range, in the user's units. Collective."""
        least, greatest = unit * self.least, unit * self.greatest
        if self.uniform:
            return f"{symbol} = {greatest:.6g}"
        return f"{symbol} between {least:.3g} and {greatest:.3g}, of mean {unit * self.mean:.6g}"

    def _average(self, values: np.ndarray) -> float:
        volumes, comm = true_volumes(self.cells), self.cells.msh.comm
        return comm.allreduce(float(values @ volumes)) / comm.allreduce(float(volumes.sum()))


def as_number(name: str, value: ScalarData, comm: MPI.Comm) -> float | None:
    """The value of a number, a ``Constant`` or an expression of those; ``None`` if it varies."""
    if isinstance(value, Expr) and value.ufl_shape != ():
        raise ValueError(f"{name} has shape {value.ufl_shape}; pass a scalar.")
    number = value.value if isinstance(value, fem.Constant) else value
    if isinstance(number, Expr):
        if not all(isinstance(part, UNIFORM) for part in traverse_unique_terminals(number)):
            return None
        constants = ufl.algorithms.analysis.extract_constants(number)
        number = number((), {constant: constant.value.tolist() for constant in constants})
    if np.ndim(number) != 0 or np.asarray(number).dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must be a real number, or a scalar Constant, Function or UFL expression; "
            f"not {number!r}."
        )
    require(comm, np.isfinite(number), f"{name} is not finite; check its value.")
    least, greatest = (comm.allreduce(float(number), op=op) for op in (MPI.MIN, MPI.MAX))
    if not math.isclose(least, greatest, rel_tol=1e-14):
        raise ValueError(f"{name} differs between the ranks; pass the same value on each.")
    return greatest


def as_coefficient(name: str, value: ScalarData, cells: Simplices, positive: bool) -> Coefficient:
    """Check a coefficient that must be positive, or else not negative. Collective."""
    comm, count = cells.msh.comm, len(cells.volumes)
    demand = f"{name} must be {'positive' if positive else 'zero or positive'}"
    if (number := as_number(name, value, comm)) is not None:
        if number < 0 or (positive and number == 0):
            raise ValueError(f"{demand}, not {number}.")
        values, given = np.full(count, number), fem.Constant(cells.source, number)
        none = values < 0
        return Coefficient(cells, given, values, values, values, none, 0 * none, none, True, True)

    given = checked_expression(name, value, cells.source)
    if polynomial_degree(given, cells) == 0:
        means = project(cells, given, 0, 1)[:, 0] * constant_mode(cells.dim)
        low, high, rough, extra = means, means, np.zeros(count, bool), np.zeros(count, int)
    else:
        low, high, rough, extra = enclose_scalar(cells, given, _RULE)
        means = _means(cells, given, extra)
    require(comm, np.isfinite(means).all(), f"{name} is not finite in some cell; check it.")
    _check_sign(demand, cells, given, low, high, positive)
    low = np.maximum(low, 0.0)
    means = np.clip(means, low, high)
    cellwise = comm.allreduce(bool((high - low <= 1e-14 * high).all()), op=MPI.LAND)
    # The stress term divides by ν, so a weak zone is a narrow feature even where ν is smooth.
    steep = (high > _STEEP * low) & ~rough & positive
    if comm.allreduce(int(steep.sum())):
        reciprocal = enclose_scalar(cells, 1 / given, _RECIPROCAL_RULE)
        steep, extra = steep & reciprocal.rough, np.maximum(extra, steep * reciprocal.extra)
    coefficient = Coefficient(cells, given, means, low, high, rough, extra, steep, cellwise, False)
    least, greatest = coefficient.least, coefficient.greatest
    if not np.isfinite(greatest):
        raise ValueError(f"{name} has no bound from above; cap it with ufl.min_value.")
    return replace(coefficient, uniform=greatest - least <= 1e-14 * greatest)


def _means(cells: Simplices, given: Expr, extra: np.ndarray) -> np.ndarray:
    means = project(cells, given, 0, _RULE)[:, 0] * constant_mode(cells.dim)
    sampler = Sampler(given, cells)
    rows = np.union1d(cells.curved, np.flatnonzero(extra))
    for points in points_by_degree(cells, rows, _RULE + 4 + extra[rows]):
        means[points.rows] = points.integrals(points.sample(sampler)) / points.weights.sum(axis=1)
    return means


def _check_sign(
    demand: str, cells: Simplices, given: Expr, low: np.ndarray, high: np.ndarray, positive: bool
) -> None:
    """Raise where a sample has the wrong sign, or where ν cannot be shown to have the right one."""
    comm, rows = cells.msh.comm, np.flatnonzero(~(low > 0) if positive else ~(low >= 0))
    nodes = lattice(cells.dim, 6)
    places = hats(nodes) @ cells.coordinates[rows]
    # Interpolation leaves zeros that are negative by round-off.
    noise = cells.round_off * comm.allreduce(float(high.max(initial=0.0)), op=MPI.MAX)
    depth, place = worst_place(comm, -Sampler(given, cells).at(rows, nodes), places)
    if depth > (0 if positive else noise):
        raise ValueError(f"{demand}, but it is {-depth:.3g} at {place}.")
    found, place = worst_place(comm, np.ones(len(rows)), places.mean(axis=1))
    if positive and found:
        raise ValueError(
            f"{demand}, but it reaches zero, or cannot be shown not to, in the cell at {place}. "
            "Give it a floor with ufl.max_value."
        )
