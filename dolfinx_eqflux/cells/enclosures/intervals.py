"""The ranges of the tape's operations on intervals, each a pair (low, high) of arrays.

Rounding is to nearest, and not outward. An end that is not a number stands for an infinite one.
"""

import numpy as np

from dolfinx_eqflux.cells.enclosures.discs import bessel_radius
from dolfinx_eqflux.cells.tape import OPERATIONS

__all__ = ["Interval", "interval_of", "largest"]

Interval = tuple[np.ndarray, np.ndarray]

# The functions that rise throughout their domains.
_RISING = {
    "sqrt": (0, np.inf),
    "ln": (0, np.inf),
    "asin": (-1, 1),
    **dict.fromkeys(("exp", "sinh", "tanh", "atan", "erf", "logistic", "sign"), (-np.inf, np.inf)),
}


def interval_of(kind: str, *operands: Interval) -> Interval:
    """An interval that holds the operation's values. A truth value is 0 or 1."""
    low, high = _interval_of(kind, *operands)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def largest(interval: Interval) -> np.ndarray:
    """The greatest absolute value."""
    return np.maximum(-interval[0], interval[1])


def _interval_of(kind: str, *operands: Interval) -> Interval:
    a, b, function = operands[0], operands[-1], OPERATIONS[kind]
    if kind in _RISING:
        return function(np.clip(a[0], *_RISING[kind])), function(np.clip(a[1], *_RISING[kind]))
    match kind:
        case "sum" | "minvalue" | "maxvalue" | "andcondition" | "orcondition":
            return 1.0 * function(a[0], b[0]), 1.0 * function(a[1], b[1])
        case "product" if a is b:
            low, high = _absolute(a)
            return low**2, high**2
        case "product":
            return _product(a, b)
        case "division":
            return _product(a, _reciprocal(b))
        case "power":
            return _power(a, b)
        case "abs":
            return _absolute(a)
        case "cosh":
            low, high = _absolute(a)
            return np.cosh(low), np.cosh(high)
        case "acos":
            return np.arccos(np.clip(a[1], -1, 1)), np.arccos(np.clip(a[0], -1, 1))
        case "sin" | "cos":
            top, ends = np.pi / 2 * (kind == "sin"), (function(a[0]), function(a[1]))
            low = np.where(_holds(a, top + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
            return low, np.where(_holds(a, top, 2 * np.pi), 1.0, np.maximum(*ends))
        case "tan":
            pole = _holds(a, np.pi / 2, np.pi)
            return np.where(pole, -np.inf, np.tan(a[0])), np.where(pole, np.inf, np.tan(a[1]))
        case "atan2":
            cut = (b[0] < 0) & (a[0] <= 0) & (a[1] >= 0)
            low, high = _hull([np.arctan2(y, x) for y in a for x in b])
            return np.where(cut, -np.pi, low), np.where(cut, np.pi, high)
        case "lt" | "le":
            return 1.0 * function(a[1], b[0]), 1.0 * function(a[0], b[1])
        case "eq":
            return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))
        case "notcondition":
            return 1 - a[1], 1 - a[0]
        case "conditional":
            return _hull([np.where(truth, operands[1][i], b[i]) for i in (0, 1) for truth in a])
    middle = (b[0] + b[1]) / 2
    value, radius = function(a[0], middle), bessel_radius(kind, a[0], middle, b[1] - middle)
    radius = np.where(a[0] == a[1], radius, np.inf)
    return value - radius, value + radius


def _hull(values: list[np.ndarray]) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values))
    return stacked.min(axis=0), stacked.max(axis=0)


def _holds(a: Interval, point: float, period: float) -> np.ndarray:
    return np.floor((a[1] - point) / period) >= np.ceil((a[0] - point) / period)


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), largest(a)


def _product(a: Interval, b: Interval) -> Interval:
    # An infinite end is never attained, so zero times it is zero.
    corners = np.array([x * y for x in a for y in b])
    corners[np.isnan(corners)] = 0.0
    return corners.min(axis=0), corners.max(axis=0)


def _reciprocal(a: Interval) -> Interval:
    positive, negative = a[0] >= 0, a[1] <= 0
    low = np.where(positive | (a[1] < 0), 1 / a[1], -np.inf)
    high = np.where(positive, 1 / np.abs(a[0]), np.where(negative, 1 / a[0], np.inf))
    return np.where(positive & negative, -np.inf, low), high


def _power(a: Interval, b: Interval) -> Interval:
    """A negative base needs one whole exponent."""
    whole = (b[0] == b[1]) & (b[0] == np.rint(b[0]))
    ends = [np.where(whole, end, np.maximum(end, 0.0)) for end in a]
    low, high = _hull([x**y for x in (*ends, np.clip(0.0, *ends)) for y in b])
    return np.where(whole & (b[0] < 0) & (a[0] < 0) & (a[1] >= 0), -np.inf, low), high
