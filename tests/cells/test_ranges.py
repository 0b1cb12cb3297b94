"""Proven ranges and distances from polynomials, against dense samples."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import shuffled_mesh
from shapes import annulus, distorted_box

from dolfinx_eqflux.cells.enclosures.parts import Region
from dolfinx_eqflux.cells.enclosures.walk import enclose
from dolfinx_eqflux.cells.ranges import enclose_scalar
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import lattice, legendre

WORLD = MPI.COMM_WORLD


def dense(dim):
    return lattice(dim, {2: 30, 3: 10}[dim]) * (1 - 1e-7) + 2e-8


def random_scalar(rng, atoms, depth):
    """A random tree of all of UFL's operations, which is finite almost everywhere."""
    if depth == 0:
        return rng.normal() + rng.normal() * atoms[rng.integers(len(atoms))]
    a, b = (random_scalar(rng, atoms, rng.integers(depth) if i else depth - 1) for i in range(2))
    two = fem.Constant(atoms[-1].function_space.mesh, 2.0)
    choices = [
        *(lambda f=f: f(a) for f in (ufl.sin, ufl.cos, ufl.tan, ufl.tanh, ufl.atan, ufl.erf)),
        lambda: b / (1 + ufl.exp(a)),
        *(lambda f=f: f(ufl.atan(a)) for f in (ufl.exp, ufl.sinh, ufl.cosh)),
        *(lambda f=f: f(a * a + 0.01) for f in (ufl.sqrt, ufl.ln)),
        *(lambda f=f: f(ufl.sin(a) * 0.99) for f in (ufl.asin, ufl.acos)),
        *(lambda f=f: f(a, b) for f in (ufl.atan2, ufl.min_value, ufl.max_value)),
        *(lambda f=f: f(1, 2.1 + 2 * ufl.sin(a)) for f in (ufl.bessel_Y, ufl.bessel_K)),
        *(lambda f=f: f(2, ufl.atan(a)) for f in (ufl.bessel_J, ufl.bessel_I)),
        *[lambda: a + b, lambda: a * b] * 3,
        lambda: a / b,
        lambda: a**two + a**3,
        lambda: abs(a - 0.1) ** 0.3 + (1 + a * a) ** ufl.sin(b),
        lambda: ufl.sign(a) * b,
        lambda: ufl.conditional(a > 0, ufl.exp(-1 / a), b),
        lambda: ufl.conditional(ufl.sqrt(a * a + b * b) < 1, a, b),
        lambda: ufl.conditional(ufl.Or(ufl.And(a < b, a > -1), ufl.Not(b <= 1)), a, 2),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.quick
@pytest.mark.parametrize(("dim", "count"), [(2, 120), (3, 25)])
def test_random_expressions_stay_within_their_enclosures(dim, count):
    msh, rng, points = shuffled_mesh(WORLD, dim, 5 - dim), np.random.default_rng(dim), dense(dim)
    field = fem.Function(fem.functionspace(msh, ("P", 2)))
    field.interpolate(lambda x: np.sin(5 * x[0] * x[1]))
    cells, atoms = Simplices(msh), [*ufl.SpatialCoordinate(msh), field]
    region = Region.of_cells(cells)
    for _ in range(count):
        sampler = Sampler(random_scalar(rng, atoms, 3), cells, native=True)
        values = sampler.at(slice(None), points)
        noise = 1e-10 * (1 + np.abs(values).max(axis=1))
        for ranges in (False, True):
            found = enclose(sampler, region, region.whole(), ranges)
            assert (found.low[0] - noise <= values.min(axis=1)).all()
            assert (found.high[0] + noise >= values.max(axis=1)).all()
            for degree in (0, 1, 4):
                # No polynomial is nearer in the maximum norm than the best is in the mean square.
                basis = np.linalg.qr(legendre(degree, points).T)[0]
                rests = np.sqrt(((values - values @ basis @ basis.T) ** 2).mean(axis=1))
                assert (rests <= found.misfit(degree) + noise).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda: shuffled_mesh(WORLD, 2, 4),
        lambda: shuffled_mesh(WORLD, 3, 2),
        lambda: distorted_box(WORLD, "quadrilateral", 3),
        lambda: annulus(WORLD, "triangle", 1, 8, radii=(0.5, 1.0)),
    ],
    ids=["triangles", "tetrahedra", "quadrilaterals", "curved"],
)
def test_bounds_of_positive_scalars_are_true_and_tight(build):
    cells = Simplices(msh := build())
    x, y, *_ = ufl.SpatialCoordinate(msh)
    graded, wavy = (fem.Function(fem.functionspace(msh, ("P", j))) for j in (1, 2))
    graded.interpolate(lambda z: 1e6 ** z[1])
    wavy.interpolate(lambda z: 1.5 + np.sin(4 * z[0] + z[1]))
    carreau = (1 + ufl.inner(ufl.grad(wavy), ufl.grad(wavy))) ** -0.25
    for expr in (ufl.exp(14 * y), graded, wavy, 1.1 + ufl.sin(5 * x) * ufl.cos(3 * y), carreau):
        low, high, *_ = enclose_scalar(cells, expr, 8)
        values = Sampler(expr, cells).at(slice(None), dense(cells.dim))
        below, above = low / values.min(axis=1), high / values.max(axis=1)
        assert 0.75 < below.min(initial=1) <= below.max(initial=1) <= 1
        assert 1 <= above.min(initial=1) <= above.max(initial=1) < 1.25


@pytest.mark.quick
@pytest.mark.parametrize("shift", [0.0, 1000.0])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_switch_along_facets_is_in_no_cell(dim, shift):
    msh = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](WORLD, *[6] * dim)
    msh.geometry.x[:, :dim] += shift
    x, y, *_ = (t - shift for t in ufl.SpatialCoordinate(msh))
    cells = Simplices(msh)
    for condition in (
        x > 0.5,
        x - y >= 1 / 3,
        abs(y - 0.5) < 1 / 6,
        ufl.And(x * x > 0.25, y < 0.5),
    ):
        low, high, rough, _ = enclose_scalar(cells, ufl.conditional(condition, 1e6, 1), 8)
        assert (low == high).all()
        assert not rough.any()


@pytest.mark.quick
def test_hidden_features_make_their_cells_rough():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    x, y = ufl.SpatialCoordinate(msh)
    cells, squares = Simplices(msh), (x - 0.41) ** 2 + (y - 0.3) ** 2
    for dip in (ufl.conditional(squares < 1e-12, 0.99, 0), 0.99 * ufl.exp(-squares / 1e-12)):
        low, high, rough, _ = enclose_scalar(cells, 1 - dip, 8)
        assert WORLD.allreduce(low.min(initial=1), op=MPI.MIN) == pytest.approx(0.01, rel=0.11)
        assert rough[low < 0.5].all()
        assert 1 <= WORLD.allreduce(int(rough.sum())) <= 4
    assert not enclose_scalar(cells, ufl.exp(14 * y), 8).rough.any()
