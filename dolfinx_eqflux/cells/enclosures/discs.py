"""How far each function moves when its argument moves within a disc of the complex plane.

For real c and |z - c| ≤ r, each formula bounds |f(z) - f(c)|. It is infinite, or not a number,
unless f is analytic on the disc.
"""

import numpy as np

from dolfinx_eqflux.cells.tape import OPERATIONS

__all__ = ["bessel_radius", "power_radius", "product_radius", "radius_of"]

_SLOPES = {"sin": np.cos, "cos": np.sin, "sinh": np.cosh, "cosh": np.sinh}


def radius_of(kind: str, c: np.ndarray, r: np.ndarray) -> np.ndarray:
    """For a function of one argument."""
    size = np.abs(c)
    if kind in _SLOPES:
        growth = np.expm1(r)
        even = growth * growth / (2 + 2 * growth)
        return np.abs(_SLOPES[kind](c)) * (growth - even) + np.abs(OPERATIONS[kind](c)) * even
    match kind:
        case "exp":
            return -np.exp(c + r) * np.expm1(-r)
        case "logistic":
            return radius_of("tanh", c / 2, r / 2) / 2
        case "sqrt":
            return r / (np.sqrt(c) + np.sqrt(np.where(r < c, c - r, np.nan)))
        case "ln":
            return -np.log1p(-r / np.maximum(c, 0.0))
    # The rest take r times the greatest slope.
    nearest = np.maximum(size - r, 0.0)
    match kind:
        case "tanh":
            return r / (np.sinh(nearest) ** 2 + np.where(r < np.pi / 2, np.cos(r) ** 2, 0.0))
        case "tan":
            return r / np.sin(np.maximum(np.abs(c % np.pi - np.pi / 2) - r, 0.0)) ** 2
        case "atan":
            return r / np.maximum(np.hypot(1, c) - r, 0.0) ** 2
        case "erf":
            return r * 2 / np.sqrt(np.pi) * np.exp(r**2 - nearest**2)
    return r / np.sqrt(1 - (size + r) ** 2)  # asin and acos


def product_radius(a: np.ndarray, r: np.ndarray, b: np.ndarray, s: np.ndarray) -> np.ndarray:
    """For the product of the discs (a, r) and (b, s)."""
    return (np.abs(a) + r) * s + np.abs(b) * r


def power_radius(c: np.ndarray, r: np.ndarray, p: np.ndarray | float) -> np.ndarray:
    """For z^p, from the binomial series."""
    size = np.abs(c)
    general = np.abs(c**p) * np.expm1(-np.abs(p) * np.log1p(-r / size))
    whole = (p >= 0) & (p == np.rint(p))
    return np.where(whole, p * r * (size + r) ** (p - 1), general) if np.any(whole) else general


def bessel_radius(kind: str, order: np.ndarray, c: np.ndarray, r: np.ndarray) -> np.ndarray:
    """By Grönwall's lemma for Bessel's equation, or by Bessel's integral for an entire function."""
    function, nearest = OPERATIONS[kind], np.maximum(c - r, 0.0)
    rate = np.hypot(1, order / nearest)
    slope = (np.abs(function(order - 1, c)) + np.abs(function(order + 1, c))) / 2
    size = np.maximum(np.abs(function(order, c)), slope / rate)
    radius = size * np.expm1((rate + 1 / nearest) * r)
    if kind in ("besselj", "besseli"):
        entire = np.expm1(r) * (np.exp(np.abs(c)) if kind == "besseli" else 1.0)
        radius = np.fmin(radius, np.where(order == np.rint(order), entire, np.inf))
    return radius
