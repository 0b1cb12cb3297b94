"""Data that lie between the points of any fixed rule are resolved, bounded or reported."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import shuffled_mesh
from scipy.special import erf
from shapes import annulus

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.cells.approximation import approximate
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import constant_mode
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.settings import Settings

WORLD = MPI.COMM_WORLD


def at_rest(msh):
    shapes = (2, (msh.geometry.dim,)), (1, ())
    return [fem.Function(fem.functionspace(msh, ("P", *shape))) for shape in shapes]


def estimate(msh, f, **options):
    return eqflux.estimate_error(*at_rest(msh), f, nu=1.0, order=2, sweeps=1, **options)


def squared_distance(msh, centre):
    return sum((t - c) ** 2 for t, c in zip(ufl.SpatialCoordinate(msh), centre, strict=False))


def total(cells, found):
    """The integral of a scalar, and the proven bound on its error."""
    integral = cells.volumes @ found.coefficients[:, 0] * constant_mode(cells.dim)
    return WORLD.allreduce(integral), WORLD.allreduce(np.sqrt(cells.volumes) @ found.drifts)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.quick), 1, 2])
def test_integrals_of_narrow_data_are_within_their_proven_errors(seed):
    rng = np.random.default_rng(seed)
    cells = Simplices(msh := shuffled_mesh(WORLD, 2, 3, seed))
    x, y = ufl.SpatialCoordinate(msh)
    width, centre = 10 ** rng.uniform(-6, -2), rng.uniform(0.2, 0.8, 2)
    squares = squared_distance(msh, centre)
    cases = [
        (ufl.exp(-squares / width**2) / (np.pi * width**2), 1e-6),
        (ufl.conditional(squares < width**2, 1 / (np.pi * width**2), 0), 1e-3),
        (ufl.conditional(abs(y + 0.1 * x - centre[0]) < width, 0.5 / width, 0), 1e-6),
        (0.75 * x**-0.25, 1e-3),
        (ufl.exp(-y / width) / width, 1e-6),
    ]
    for narrow, accuracy in cases:
        # The large summand has no integral, and must not hide the other.
        found = approximate(cells, narrow + 1e5 * ufl.sin(2 * np.pi * x), 1, moments_only=True)
        integral, error = total(cells, found)
        assert abs(integral - 1) <= error + 1e-7 <= accuracy


@pytest.mark.serial
def test_smooth_data_on_coarse_tetrahedra_are_within_their_errors():
    cells = Simplices(msh := shuffled_mesh(WORLD, 3, 1))
    found = approximate(
        cells, ufl.exp(-10 * squared_distance(msh, [0.5] * 3)), 0, moments_only=True
    )
    integral, error = total(cells, found)
    assert abs(integral - (np.sqrt(np.pi / 10) * erf(np.sqrt(2.5))) ** 3) <= error + 1e-14 <= 1e-6


@pytest.mark.parametrize(
    ("dim", "width"), [(2, 1e-3), (2, 1e-7), pytest.param(3, 1e-3, marks=pytest.mark.serial)]
)
def test_a_narrow_vortex_beside_a_large_gradient_is_not_missed(dim, width):
    msh = shuffled_mesh(WORLD, dim, 3 if dim == 2 else 1)
    x, y, *_ = ufl.SpatialCoordinate(msh)
    psi = ufl.exp(-squared_distance(msh, [0.43, 0.58, 0.37]) / width**2)
    # ‖∇u‖² is 4π/w² in 2D, and 5 (π/2)^(3/2) · 2/w in 3D.
    error = np.sqrt(4 * np.pi / width**2 if dim == 2 else 10 * (np.pi / 2) ** 1.5 / width)
    u = ufl.as_vector([psi.dx(1), -psi.dx(0), 0][:dim]) / error
    found = estimate(msh, 1e6 * ufl.grad(ufl.sin(x * y)) - ufl.div(ufl.grad(u)))
    assert found.bound >= 1 or not found.guaranteed


def test_a_layer_too_thin_to_resolve_is_reported_with_its_place():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    _, y = ufl.SpatialCoordinate(msh)
    found = estimate(
        msh, ufl.as_vector([ufl.exp(-(((y * y - 0.9) / 1e-8) ** 2)) * 1e16 + y * y, 0])
    )
    note = next(note for note in found.notes if "does not resolve f" in note)
    assert not found.guaranteed
    assert np.isfinite(found.bound)
    assert ", 0.916667)" in note or ", 0.833333)" in note


@pytest.mark.parametrize("dim", [2, 3])
def test_a_small_traction_is_balanced_in_full(dim):
    msh = shuffled_mesh(WORLD, dim, 4 - dim + 1)
    x = ufl.SpatialCoordinate(msh)
    inside = ufl.And(abs(x[1] - 0.4146) < 1e-4, abs(x[dim - 1] - 0.4146) < 1e-4)
    t = ufl.conditional(inside, 2e-4 ** (1 - dim), 0) * ufl.unit_vector(1, dim)
    outlet = [
        eqflux.Traction(t, mesh.locate_entities_boundary(msh, dim - 1, lambda z: z[0] > 0.999))
    ]
    problem = create_problem(*at_rest(msh), None, 1.0, Settings(order=1), outlet)
    force = WORLD.allreduce(problem.boundary.openings.integrals(problem.traction).sum(axis=0))
    assert force == pytest.approx(np.eye(dim)[1], abs=1e-8)
    found = estimate(msh, None, boundary=outlet)
    assert found.guaranteed
    assert found.bound > 0.3


@pytest.mark.serial
@pytest.mark.parametrize("symmetric", [False, True])
def test_resolved_data_keep_the_guarantee(symmetric):
    msh = shuffled_mesh(WORLD, 2, 6)
    x, _ = ufl.SpatialCoordinate(msh)
    squares, outside = squared_distance(msh, [0.47, 0.52]), squared_distance(msh, [-0.3, 0.4])
    outlet = [eqflux.Traction(None, mesh.locate_entities_boundary(msh, 1, lambda z: z[0] > 0.999))]
    for size in (
        ufl.ln(outside).dx(0).dx(1),
        ufl.conditional(ufl.sqrt(squares) < 0.3, 1, 0),
        ufl.conditional(squares < 0.1, ufl.exp(-1 / (1 - squares / 0.1)), 0),
        (x - 0.47) / ufl.sqrt(squares),
    ):
        found = estimate(msh, ufl.as_vector([0, size]), boundary=outlet, symmetric=symmetric)
        assert found.guaranteed, found.notes


def test_a_balanced_force_with_no_low_moments_is_accepted():
    msh = mesh.create_unit_square(WORLD, 1, 1)
    x, y = ufl.SpatialCoordinate(msh)
    # On both triangles, a polynomial of degree 2 that is orthogonal to P_1.
    f = ufl.as_vector([10 * (x - y) ** 2 - 8 * abs(x - y) + 1, 0])
    problem = create_problem(
        *at_rest(msh), f, 1.0, Settings(order=1), [eqflux.Traction(None, None)]
    )
    assert problem.norm(problem.force) < 1e-12
    assert not problem.findings


def test_curved_cells_carry_the_true_load():
    msh = annulus(WORLD, "triangle", 1, 12)
    squares = squared_distance(msh, [0, 0])
    rim = mesh.locate_entities_boundary(msh, 1, lambda z: np.hypot(*z[:2]) > 1.9)
    boundary = [eqflux.Traction((0.0, 1.0), rim)]
    f = ufl.as_vector([squares, 0])
    problem = create_problem(*at_rest(msh), f, 1.0, Settings(order=2), boundary)
    force = WORLD.allreduce(problem.cells.volumes @ problem.force[:, 0, 0]) * constant_mode(2)
    pull = WORLD.allreduce(problem.boundary.openings.integrals(problem.traction)[:, 1].sum())
    assert (force, pull) == pytest.approx((7.5 * np.pi, 4 * np.pi), rel=1e-3)
    assert estimate(msh, None).terms.oscillation == 0


@pytest.mark.serial
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_bound_holds_for_a_force_on_curved_cells(symmetric):
    msh = annulus(WORLD, "triangle", 3, 16, degree=3)
    x, y = ufl.SpatialCoordinate(msh)
    u = (x * x + y * y - 1) * (4 - x * x - y * y) * ufl.as_vector([-y, x])
    # ‖∇u‖² = 2π ∫ (g'² + g²/r²) r dr for the speed g = r (r² - 1)(4 - r²).
    r = np.polynomial.Polynomial([0, 1])
    rate = (r * r - 1) * (4 - r * r)
    error = np.sqrt(2 * np.pi * (((r * rate).deriv() ** 2 + rate**2) * r).integ(lbnd=1)(2))
    found = estimate(msh, -ufl.div(ufl.grad(u)), symmetric=symmetric)
    assert found.guaranteed, found.notes
    assert 0.999 < found.bound / error < 1.5
