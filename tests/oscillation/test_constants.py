"""The stored oscillation constants are derived again."""

import numpy as np
import pytest

from dolfinx_eqflux.elements.polynomials import regular_jacobian
from dolfinx_eqflux.oscillation.constants import (
    RITZ_VALUES,
    oscillation_constants,
)
from dolfinx_eqflux.oscillation.derivation import derive_constants

CASES = [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (3, 3)]


@pytest.mark.parametrize(("dim", "order"), CASES)
def test_table_is_derived_and_the_margin_covers_the_rise(dim, order):
    degrees = {2: (12, 20), 3: (8, 10)}[dim]
    coarse, fine = (np.array(derive_constants(dim, order, degree)) for degree in degrees)
    assert np.all(coarse <= fine * (1 + 1e-9))
    np.testing.assert_allclose(fine, RITZ_VALUES[dim, order], rtol=1e-4)
    assert np.all(oscillation_constants(dim, order) >= fine + 3 * (fine - coarse))


def test_values_of_an_independent_derivation():
    cell = [0.027309, 0.012214, 0.007584, None, 0.018223, 0.009703, 0.005894]
    for case, value in zip(CASES, cell, strict=True):
        assert value is None or RITZ_VALUES[case].cell == pytest.approx(value, rel=3e-4)
    assert [RITZ_VALUES[2, k].rough for k in (1, 2)] == pytest.approx([0.181, 0.119], rel=2e-3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_regular_simplex_has_unit_edges(dim):
    points = np.vstack([np.zeros(dim), regular_jacobian(dim).T])
    lengths = np.linalg.norm(points[:, None] - points, axis=2)
    np.testing.assert_allclose(lengths, 1 - np.eye(dim + 1))
