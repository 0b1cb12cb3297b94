"""The stored constants are derived again, and hold on cells of any shape."""

from functools import cache

import numpy as np
import pytest
from scipy import linalg, stats

from dolfinx_eqflux.elements.polynomials import regular_jacobian, simplex
from dolfinx_eqflux.elements.stress import HIGHEST_ORDER
from dolfinx_eqflux.oscillation.constants import (
    STRAIN_MARGINS,
    cell_constants,
    oscillation_constants,
)
from dolfinx_eqflux.oscillation.derivation import derive_constants, reference_functionals
from dolfinx_eqflux.oscillation.ritz_values import RITZ_VALUES, STRAIN_VALUES
from dolfinx_eqflux.oscillation.strain_derivation import derive_strain_constants, direction_net

pytestmark = pytest.mark.serial
CASES = [(dim, k + 1) for dim in (2, 3) for k in range(HIGHEST_ORDER[simplex(dim).name])]
functionals = cache(reference_functionals)


@pytest.mark.parametrize(("dim", "order"), CASES)
def test_table_is_derived_and_the_margin_covers_the_rise(dim, order):
    degrees = {2: (16, 20), 3: (8, 10)}[dim]
    coarse, fine = (np.array(derive_constants(functionals(dim, order, m))) for m in degrees)
    assert np.all(coarse <= fine * (1 + 1e-9))
    stored = np.array(RITZ_VALUES[dim, order])
    if (dim, order) < (3, 4):
        np.testing.assert_allclose(fine, stored, rtol=1e-4)
        assert np.all(oscillation_constants(dim, order) >= fine + 3 * (fine - coarse))
    else:
        # The table's own degree is too costly here. It rose by less than the step before did.
        assert np.all((fine <= stored + 1e-7) & (stored - fine <= (fine - coarse) / 4))
        assert np.all(oscillation_constants(dim, order) >= stored + (stored - fine))


@pytest.mark.parametrize(("dim", "order"), CASES)
def test_strain_table_is_derived(dim, order):
    # The table's own degree takes half a minute an order in 3D, so these stay below it.
    degree, gap = (20, 0.008) if dim == 2 else (8, 0.1) if order < 5 else (10, 0.06)
    derived = derive_strain_constants(functionals(dim, order, degree))
    coarse, stored = (
        np.r_[np.ravel(c.projected), c.trace] for c in (derived, STRAIN_VALUES[dim, order])
    )
    assert np.all((coarse <= stored + 1e-7) & (coarse >= (1 - gap) * stored))
    # The highest order converges slowest, and the margin covers that rise once more.
    if (dim, order + 1) not in CASES:
        assert np.all(STRAIN_MARGINS[dim] * stored >= 2 * stored - coarse)


def test_values_of_an_independent_derivation():
    cases = [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2), (3, 3)]
    cell = [0.027309, 0.012214, 0.007584, 0.018223, 0.009703, 0.005894]
    assert [RITZ_VALUES[case].cell for case in cases] == pytest.approx(cell, rel=3e-4)
    assert [RITZ_VALUES[2, k].rough for k in (1, 2)] == pytest.approx([0.181, 0.119], rel=2e-3)


def direct_values(reference, jacobian, symmetric):
    """The four Ritz values on the cell itself, for v = J v̂ with det J = 1."""
    dim, _, count = reference.fields.shape
    fields = np.tensordot(jacobian, reference.fields, 1)
    partials = np.tensordot(np.linalg.inv(jacobian).T, reference.derivatives, 1)
    gradient = partials @ fields[:, None]
    if symmetric:
        gradient = (gradient + gradient.swapaxes(0, 1)) / np.sqrt(2)
    _, sizes, frame = linalg.svd(gradient.reshape(-1, count), full_matrices=False)
    kept = count - symmetric * dim * (dim - 1) // 2
    ball = frame[:kept].T / sizes[:kept]
    corners = np.vstack([np.zeros(dim), (jacobian @ regular_jacobian(dim)).T])
    diameter = np.linalg.norm(corners[:, None] - corners, axis=2).max()
    trace = (reference.trace @ fields).reshape(-1, count)
    trace *= np.sqrt(regular_jacobian(dim)[-1, -1] / dim) / diameter
    return np.array([np.linalg.norm(a @ ball, 2) for a in (*reference.operators, trace)])


def random_maps(dim, seed):
    """The regular cell, then ordinary, flat and needle-like ones, turned at random."""
    rng = np.random.default_rng(seed)
    shapes = [np.ones(dim), *np.exp(rng.uniform(0, 1.2, (6, dim)))]
    shapes += [np.where(np.arange(dim) < r, k, 1.0) for r in range(1, dim) for k in (10, 1000)]
    turns = stats.special_ortho_group.rvs(dim, 2 * len(shapes), rng).reshape(2, -1, dim, dim)
    shapes = np.array([shape / np.prod(shape) ** (1 / dim) for shape in shapes])
    return turns[0] * shapes[:, None] @ turns[1]


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    ("dim", "order", "degree"), [(2, 1, 16), (2, 2, 16), (2, 5, 16), (2, 8, 20), (3, 2, 8)]
)
def test_constants_bound_the_direct_ritz_values(dim, order, degree, symmetric):
    maps = random_maps(dim, order)
    direct = np.array([direct_values(functionals(dim, order, degree), J, symmetric) for J in maps])
    ratios = np.transpose(cell_constants(maps, order, symmetric)) / direct
    assert ratios.min() >= 1
    assert ratios[0, :3].max() < 1.08
    assert ratios[:, :3].max() < 2.5


@pytest.mark.quick
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_constants_ignore_size_and_take_no_cells(dim, symmetric):
    maps = random_maps(dim, 0)
    unit, tiny = (cell_constants(scale * maps, 2, symmetric) for scale in (1, -1e-9))
    np.testing.assert_allclose(tiny, unit, rtol=1e-9)
    assert np.shape(cell_constants(maps[:0], 2, symmetric)) == (4, 0)


@pytest.mark.parametrize("dim", [2, 3])
def test_net_comes_near_every_line(dim):
    corners = np.vstack([np.zeros(dim), regular_jacobian(dim).T])
    net, angle = direction_net(dim)
    lines = stats.uniform_direction.rvs(dim, 2000, random_state=0)
    # A symmetry permutes the heights of the corners along a direction, so sort those.
    ours, theirs = (np.sort(a @ (corners - corners.mean(axis=0)).T) for a in (net, lines))
    cosines = 2 * theirs @ np.vstack([ours, -ours[:, ::-1]]).T
    assert np.cos(angle) <= cosines.max(axis=1).min() <= cosines.max() <= 1 + 1e-12


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_regular_simplex_has_unit_edges(dim):
    points = np.vstack([np.zeros(dim), regular_jacobian(dim).T])
    lengths = np.linalg.norm(points[:, None] - points, axis=2)
    np.testing.assert_allclose(lengths, 1 - np.eye(dim + 1))
