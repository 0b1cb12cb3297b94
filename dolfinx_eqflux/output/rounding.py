"""Decimal text for bounds and intervals, rounded so that what is printed is still true."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

__all__ = ["interval_text", "percent_text", "rounded_down", "rounded_up"]

_BOUND_DIGITS = 5
_MOST_DIGITS = 17  # Enough to tell any two doubles apart.
_PLAIN_EXPONENTS = range(-3, 6)  # Numbers of these sizes read best with no exponent.
# The caller's own decimal context must not matter.
_EXACT = Context(prec=2 * _MOST_DIGITS)


def rounded_up(value: float) -> str:
    """The least number of the form 1.2345e-03 that is not below the value."""
    return f"{_significant(value, _BOUND_DIGITS, ROUND_CEILING):.{_BOUND_DIGITS - 1}e}"


def rounded_down(value: float) -> str:
    """The greatest number of that form that is not above the value."""
    return f"{_significant(value, _BOUND_DIGITS, ROUND_FLOOR):.{_BOUND_DIGITS - 1}e}"


def percent_text(share: float) -> str:
    """A share in percent, rounded up to three digits."""
    return f"{_significant(100 * share, 3, ROUND_CEILING):.3g}%"


def interval_text(lower: float, upper: float) -> str:
    """``[lower, upper]``, rounded outwards at the second digit of the width."""
    if not (math.isfinite(lower) and math.isfinite(upper)):
        return f"[{rounded_down(lower)}, {rounded_up(upper)}]"
    low, high = Decimal(lower), Decimal(upper)
    size = max(low.copy_abs(), high.copy_abs()).adjusted()
    last = size - _MOST_DIGITS + 1
    if high > low:
        last = max(last, min(size, _EXACT.subtract(high, low).adjusted()) - 1)
    exponent = 0 if size in _PLAIN_EXPONENTS and last <= 0 else size
    step, suffix = _EXACT.scaleb(1, last), f"e{exponent:+03d}" * bool(exponent)
    ends = (
        _EXACT.plus(end.quantize(step, way, _EXACT)).scaleb(-exponent, _EXACT)
        for end, way in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    )
    return "[" + ", ".join(f"{end:f}{suffix}" for end in ends) + "]"


def _significant(value: float, digits: int, way: str) -> float:
    return float(Context(prec=digits, rounding=way).create_decimal_from_float(float(value)))
