"""What is known of one scalar on each of P simplices, and how the tape's operations pass it on.

The scalar is an analytic function plus at most ``slack``. Along every ray from a simplex's centre,
out to ρ times the distance of the boundary and in any complex direction, the analytic part stays
within a radius of its value at the centre. By Cauchy's estimate, its Taylor polynomial of degree m
then misses it by at most radius / (ρ^m (ρ - 1)) on the simplex.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from dolfinx_eqflux.cells.enclosures import discs
from dolfinx_eqflux.cells.enclosures.bernstein import Bernstein
from dolfinx_eqflux.cells.enclosures.intervals import Interval, interval_of, largest
from dolfinx_eqflux.cells.tape import OPERATIONS

__all__ = [
    "INTERPOLATION_FACTOR",
    "STRETCHES",
    "Model",
    "analytic",
    "chosen",
    "merged",
    "polynomial",
    "tails",
    "tightened",
]

# The values of ρ.
STRETCHES = np.array([2.0, 4.0, 8.0, 20.0, 64.0, 512.0])[:, None]
# A function is known by its range alone if that beats its Taylor polynomial of this degree.
_USEFUL_DEGREE = 24
# A function is within this many misfits of its quadratic interpolant: 1 + Lebesgue's constant.
INTERPOLATION_FACTOR = 3
# These have no singularity on the real line.
_SMOOTH = ("exp", "cos", "sin", "cosh", "sinh", "tanh", "atan", "erf", "logistic")
_ANALYTIC = (*_SMOOTH, "sqrt", "ln", "tan", "acos", "asin")


@dataclass
class Model:
    """Arrays whose last axis has length P.

    Attributes:
        values: The scalar at the centre, and if it has a range, then on the lattice of degree 2.
        magnitude: The size at the centre that it would have if none of its terms cancelled.
        centre: The analytic part at the centre,
        radii: (ρ, P), its radii,
        degree: and its polynomial degree, or infinity.
        slack: A bound on the rest.
        regular: Whether the scalar itself provably has no switch and no singularity.
        low: A bound from below, or ``None`` if no range is wanted,
        high: and one from above.
    """

    values: np.ndarray
    magnitude: np.ndarray
    centre: np.ndarray
    radii: np.ndarray
    degree: np.ndarray
    slack: np.ndarray
    regular: np.ndarray
    low: np.ndarray = None  # type: ignore[assignment]
    high: np.ndarray = None  # type: ignore[assignment]

    @property
    def interval(self) -> Interval:
        """The range."""
        return self.low, self.high

    def misfit(self, degree: int) -> np.ndarray:
        """A bound on the distance from the polynomials of a degree, in the maximum norm."""
        return self.slack + np.where(self.degree <= degree, 0.0, tails(self.radii, degree))


def tails(radii: np.ndarray, degree: int | np.ndarray) -> np.ndarray:
    """Cauchy's bound on Taylor's remainder, with the best ρ; also for degrees (D, 1)."""
    best = np.array(np.inf)
    for stretch, radius in zip(STRETCHES[:, 0], radii, strict=True):
        best = np.fmin(best, radius * (stretch ** (-1.0 * degree) / (stretch - 1)))
    return best


def polynomial(values: np.ndarray, tables: Bernstein | None, sites: int) -> Model:
    """From its ``values`` at some sites and then at the tables' nodes, or (1, P) of a constant.

    Its range is found unless the centre is the only site.
    """
    centre = values[0]
    zeros, radii = np.zeros(len(centre)), np.zeros((len(STRETCHES), len(centre)))
    kept = values[:sites] if tables else np.repeat(values, sites, axis=0)
    model = Model(kept, np.abs(centre), centre, radii, zeros, zeros, zeros == 0)
    if tables is None:
        return replace(model, low=centre, high=centre) if sites > 1 else model
    changes = values[-len(tables.nodes) :] - centre
    for power, layer in enumerate(tables.layers, 1):
        radii += STRETCHES**power * np.abs(layer @ changes).max(axis=0)
    model.degree = zeros + len(tables.layers)
    if sites > 1:
        controls = tables.controls @ changes
        model.low, model.high = centre + controls.min(axis=0), centre + controls.max(axis=0)
    return model


def merged(model: Model, group: int) -> Model:
    """One polynomial's model without a range for each group of simplices: its discs hold theirs."""
    starts = np.arange(0, len(model.centre), group)
    centre = (
        np.minimum.reduceat(model.centre, starts) + np.maximum.reduceat(model.centre, starts)
    ) / 2
    offsets = np.abs(model.centre - np.repeat(centre, group)[: len(model.centre)])
    radii = np.maximum.reduceat(model.radii + offsets, starts, axis=1)
    # What is constant on each simplex need not be so on the group.
    degree = np.where(radii[0] > 0, np.maximum(model.degree[starts], 1), 0)
    return Model(centre[None], np.abs(centre), centre, radii, degree, 0.0 * starts, starts >= 0)


def chosen(first: np.ndarray, a: Model, b: Model) -> Model:
    """One of two models on each simplex."""
    return Model(*(np.where(first, getattr(a, f.name), getattr(b, f.name)) for f in fields(a)))


def tightened(model: Model, quadratic: Bernstein) -> Model:
    """With a range of third order, from its quadratic interpolant."""
    if not (model.degree > 1).any():
        return model
    gap, centre = INTERPOLATION_FACTOR * model.misfit(2), model.values[0]
    controls = quadratic.controls @ (model.values[1:] - centre)
    low = np.fmax(model.low, centre + controls.min(axis=0) - gap)
    return replace(model, low=low, high=np.fmin(model.high, centre + controls.max(axis=0) + gap))


def analytic(kind: str, *operands: Model) -> Model:
    """The result of an operation that has no switch; of any other, only the range is known."""
    a, b, function = operands[0], operands[-1], OPERATIONS[kind]
    values = 1.0 * function(*(operand.values for operand in operands))
    regular = np.logical_and.reduce([operand.regular for operand in operands])
    if kind == "sum":
        degree, slack = np.maximum(a.degree, b.degree), a.slack + b.slack
        model = Model(
            values,
            a.magnitude + b.magnitude,
            a.centre + b.centre,
            a.radii + b.radii,
            degree,
            slack,
            regular,
        )
    elif kind == "product":
        radii = discs.product_radius(a.centre, a.radii, b.centre, b.radii)
        degree, slack = a.degree + b.degree, a.slack + b.slack
        model = Model(
            values, a.magnitude * b.magnitude, a.centre * b.centre, radii, degree, slack, regular
        )
        if slack.any():
            # ab = AB + (a - A) b + A (b - B), for the analytic parts A and B.
            model.slack = np.where(a.slack > 0, a.slack * largest(b.interval), 0.0)
            model.slack += np.where(b.slack > 0, b.slack * (largest(a.interval) + a.slack), 0.0)
    else:
        exact = sum(operand.slack for operand in operands) == 0
        constant = sum(operand.degree for operand in operands) == 0
        radii = np.where(exact, np.where(constant, 0.0, _radii(kind, a, b)), np.inf)
        degree, zeros = np.where(constant & exact, 0, np.inf), np.zeros(len(a.slack))
        if kind not in _SMOOTH:
            regular = regular & (np.isfinite(radii[0]) | _clear_of_zero(kind, a, b))
        model = Model(values, np.abs(values[0]), values[0], radii, degree, zeros, regular)
    if a.low is None:
        return model
    first = a.interval
    model.low, model.high = interval_of(kind, *(first if o is a else o.interval for o in operands))
    return model if kind == "sum" else _by_range(model)


def _by_range(model: Model) -> Model:
    """The model, with a constant for its analytic part where that leaves less."""
    half, misfit = (model.high - model.low) / 2, model.misfit(_USEFUL_DEGREE)
    plain = ~np.isfinite(model.centre + misfit) | (half < misfit)
    if not plain.any():
        return model
    return replace(
        model,
        centre=np.where(plain, np.where(np.isfinite(half), model.low + half, 0.0), model.centre),
        radii=np.where(plain, 0.0, model.radii),
        degree=np.where(plain, 0, model.degree),
        slack=np.where(plain, np.fmin(half, np.inf), model.slack),
    )


def _clear_of_zero(kind: str, a: Model, b: Model) -> np.ndarray | bool:
    """Whether the range keeps a function from its only singularity."""
    if a.low is None or kind not in ("division", "sqrt", "ln", "power"):
        return False
    return (b.low > 0) | (b.high < 0) if kind == "division" else a.low > 0


def _radii(kind: str, a: Model, b: Model) -> np.ndarray:
    if kind == "division":
        # The tape's walk divides by multiplying with a reciprocal.
        return discs.power_radius(b.centre, b.radii, -1.0)
    if kind == "power":
        if not b.degree.any():
            return discs.power_radius(a.centre, a.radii, b.centre)
        logarithm = np.log(a.centre), discs.radius_of("ln", a.centre, a.radii)
        exponent = discs.product_radius(*logarithm, b.centre, b.radii)
        return discs.radius_of("exp", logarithm[0] * b.centre, exponent)
    if kind == "atan2":
        # The angle is half the difference of the logarithms of x ± iy, over i.
        radii = discs.radius_of("ln", np.hypot(a.centre, b.centre), a.radii + b.radii)
        return np.where((b.low < 0) & (a.low <= 0) & (a.high >= 0), np.inf, radii)
    if kind.startswith("bessel"):
        return np.where(a.degree, np.inf, discs.bessel_radius(kind, a.centre, b.centre, b.radii))
    return discs.radius_of(kind, a.centre, a.radii) if kind in _ANALYTIC else a.radii + np.inf
