"""What is printed is still true, and not much wider than what was computed."""

import decimal
import math
from fractions import Fraction

import numpy as np
import pytest

from dolfinx_eqflux.output.rounding import interval_text, percent_text, rounded_down, rounded_up

pytestmark = [pytest.mark.serial, pytest.mark.quick]


def test_bounds_round_away_from_the_error():
    rng = np.random.default_rng(0)
    for value in [0.0, 1.0, 0.1, 9.99991, 1.23451e-3, *10 ** rng.uniform(-300, 300, 2000)]:
        low, high = Fraction(rounded_down(value)), Fraction(rounded_up(value))
        assert low <= Fraction(value) <= high
        assert high - low <= 1.0001e-4 * value


def test_intervals_round_outwards():
    rng = np.random.default_rng(1)
    for _ in range(2000):
        middle = rng.choice([-1, 1]) * 10 ** rng.uniform(-40, 40)
        half = abs(middle) * 10 ** rng.uniform(-15, 2)
        lower, upper = middle - half, middle + half
        low, high = map(Fraction, interval_text(lower, upper)[1:-1].split(","))
        assert low <= Fraction(lower) < Fraction(upper) <= high
        assert high - low <= 1.2 * (upper - lower)


@pytest.mark.parametrize(
    ("lower", "upper", "text"),
    [
        (132.357312, 132.357581, "[132.35731, 132.35759]"),
        (1.757169e-10, 1.757311e-10, "[1.75716e-10, 1.75732e-10]"),
        (-2.51e-7, 1.02e-9, "[-2.6e-07, 0.1e-07]"),
        (-0.5, -0.0001, "[-0.50, 0.00]"),
        (99_850.0, 100_300.0, "[0.9985e+05, 1.0030e+05]"),
        (2.0, 2.0, "[2.0000000000000000, 2.0000000000000000]"),
        (-math.inf, math.nan, "[-inf, nan]"),
    ],
)
def test_digits_that_matter(lower, upper, text):
    with decimal.localcontext(prec=2):
        assert interval_text(lower, upper) == text


def test_percent():
    assert [percent_text(s) for s in (1.2341e-6, 0.5, math.inf)] == ["0.000124%", "50%", "inf%"]
