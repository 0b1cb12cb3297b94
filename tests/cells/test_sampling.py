"""Our evaluator of UFL expressions, against the code that FFCx compiles."""

import gc
import weakref

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux import stress_element
from dolfinx_eqflux.cells.sampling import Sampler, polynomial_degree
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import facet_points, hats, quadrature, vertices


def distorted(cell):
    kind = mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        msh = mesh.create_unit_square(MPI.COMM_WORLD, 3, 2, kind)
    else:
        msh = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 1, 1, kind)
    x = msh.geometry.x
    x[:, 0] += 0.2 * x[:, 0] * x[:, 1]
    return msh


def random_function(msh, element):
    function = fem.Function(fem.functionspace(msh, element))
    function.x.array[:] = np.random.default_rng(0).normal(size=function.x.array.size)
    return function


def entries(*parts):
    return ufl.as_vector([a[i] if i else a for a in parts for i in np.ndindex(a.ufl_shape)])


def assert_agrees(expr, cells):
    points = quadrature(cells.dim, 2)[0][:2]
    sampler, rows = Sampler(expr, cells), np.arange(len(cells.order))
    reference = np.array([[0.2, 0.3, 0.1][: cells.dim]])
    expected = fem.Expression(expr, reference).eval(cells.source, rows.astype(np.int32))
    placed = hats(reference) @ vertices(cells.dim)[cells.order.argsort(axis=1)]
    close = {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(sampler.at(rows, placed), expected, **close)
    native = Sampler(expr, cells, native=True)
    np.testing.assert_allclose(native.at(slice(None), reference), expected, **close)
    each = np.broadcast_to(points, (len(rows), *points.shape))
    np.testing.assert_allclose(sampler.at(rows, points), sampler.at(rows, each), **close)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_functions_of_any_element(cell):
    msh = distorted(cell)
    dim = msh.geometry.dim

    def element(*args, **options):
        return basix.ufl.element(args[0], cell, *args[1:], **options)

    parts = [element("P", 3, shape=(dim,)), element("N1curl", 2), element("DG", 0)]
    w = random_function(msh, basix.ufl.mixed_element(parts))
    flux = random_function(msh, element("BDM", 2))
    strain = random_function(msh, element("DG", 1, shape=(dim, dim), symmetry=True))
    stress = random_function(msh, stress_element(cell, 1))
    expr = entries(
        w, ufl.div(ufl.grad(w.sub(0)))[0], ufl.curl(w.sub(1)), flux, ufl.div(flux), strain, stress
    )
    assert_agrees(expr, Simplices(msh))


@pytest.mark.serial
def test_every_function_and_its_derivative():
    msh = distorted("triangle")
    x, c = ufl.SpatialCoordinate(msh), fem.Constant(msh, np.array([[1.0, 2.0], [3.0, 5.0]]))
    s, t = 0.1 + x[0] * x[1] / 2, ufl.variable(x[0])
    names = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan erf"
    parts = [getattr(ufl, name)(s) for name in names.split()]
    parts += [ufl.bessel_J(1, s), ufl.bessel_Y(0, s), ufl.atan2(s, x[0] - 0.4), abs(s - 0.2)]
    parts += [x[1] / (1 + ufl.exp(9 * s))]
    parts += [s**-3, s**1.5, s ** x[0], ufl.max_value(s, x[0]), ufl.min_value(s, x[1])]
    switch = ufl.Or(ufl.And(x[0] > 0.3, x[1] <= 0.6), ufl.Not(ufl.ne(s, 7)))
    parts += [ufl.conditional(switch, s, -s * s), ufl.det(ufl.inv(c + ufl.outer(x, x)))]
    sizes = [ufl.CellDiameter, ufl.CellVolume, ufl.Circumradius, ufl.MinCellEdgeLength]
    values = ufl.as_vector(parts)
    expr = entries(values, values.dx(0), ufl.dev(c) * x, *(size(msh) for size in sizes))
    assert_agrees(entries(expr, ufl.diff(ufl.sin(t) * t, t)), Simplices(msh))


@pytest.mark.serial
@pytest.mark.quick
@pytest.mark.parametrize("bessel", [ufl.bessel_I, ufl.bessel_K])
def test_modified_bessel_functions_solve_their_equation(bessel):
    msh = distorted("triangle")
    r = ufl.SpatialCoordinate(msh)[0] + 1
    y = bessel(2, r)
    defect = r**2 * y.dx(0).dx(0) + r * y.dx(0) - (r**2 + 4) * y
    values = Sampler(entries(defect, y), Simplices(msh)).at(slice(None), vertices(2))
    assert np.abs(values[..., 0]).max() < 1e-12 < values[..., 1].min()


@pytest.mark.quick
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_facet_normals(cell):
    cells = Simplices(distorted(cell))
    sampler = Sampler(ufl.FacetNormal(cells.source), cells)
    expected = cells.normals() / np.linalg.norm(cells.normals(), axis=2, keepdims=True)
    for facet, points in enumerate(facet_points(vertices(cells.dim - 1))):
        found = sampler.at(slice(None), points)[:, 0]
        np.testing.assert_allclose(found, expected[:, facet], atol=1e-13)


@pytest.mark.serial
@pytest.mark.quick
def test_tapes_are_shared_and_keep_nothing_alive():
    tapes = []
    for value in (1.0, 2.0):
        msh = distorted("triangle")
        function = fem.Function(fem.functionspace(msh, ("P", 2)))
        function.x.array[:] = value
        x = ufl.SpatialCoordinate(msh)
        sampler = Sampler(function * ufl.div(x * x[0]), Simplices(msh))
        assert polynomial_degree(function * ufl.div(x * x[0])) == 3
        expected = 3 * value * sampler.cells.coordinates[..., 0]
        np.testing.assert_allclose(sampler.at(slice(None), vertices(2)), expected, atol=1e-13)
        tapes.append(sampler.tape)
    alive = [weakref.ref(function), weakref.ref(msh)]
    del function, msh, sampler, x
    gc.collect()
    assert tapes[0] is tapes[1]
    assert [reference() for reference in alive] == [None, None]
