"""The order rises where the oscillation would dominate, and nowhere else."""

from mpi4py import MPI

import numpy as np
import plain_stokes
import pytest
import ufl
from boxes import wave_in_box
from dolfinx import fem, mesh
from flows import curl_flow, perturbed_mesh, smooth_flow, velocity_error
from layers import boundary_layer
from meshes import shuffled_mesh, suited

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.oscillation.forecast import forecast
from dolfinx_eqflux.oscillation.order import choose_order
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.settings import Settings

COMM = MPI.COMM_WORLD


def solved(msh, f, pair="TH", nu=1.0, boundary=None, **settings):
    solution = eqflux.solve_stokes(msh, f, nu=nu, pair=pair, boundary=boundary)
    return create_problem(*solution, f, nu, Settings(**settings), boundary)


@pytest.mark.parametrize(
    ("dim", "width", "columns", "grading", "angle"),
    [
        (2, 1e-3, 8, (1.2, 8), 0.0),
        (2, 2e-3, 4, (1.5, 4), 0.7),
        pytest.param(3, 1e-2, 1, (1.6, 2), 0.4, marks=pytest.mark.serial),
    ],
)
def test_resolved_boundary_layer_is_sharp(dim, width, columns, grading, angle):
    msh, flow, sides = boundary_layer(COMM, dim, width, columns, *grading, angle)
    u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=1.0, pair="TH", boundary=sides)
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0, boundary=sides)
    assert 1 <= estimate.bound / velocity_error(flow, u_h, 10) <= 2
    assert estimate.guaranteed, estimate.notes


@pytest.mark.serial
def test_velocity_of_high_degree_is_sharp():
    msh = mesh.create_unit_square(COMM, 4, 4)
    x, y = ufl.SpatialCoordinate(msh)
    flow = curl_flow(msh, (x * (1 - x) * y * (1 - y)) ** 2 * ufl.exp(x + y), x, 1.0)
    space = plain_stokes.taylor_hood(msh, 6)
    u_h, p_h = plain_stokes.solve(space, flow.f, [plain_stokes.dirichlet(space.sub(0))]).split()
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0)
    assert estimate.guaranteed
    assert 1 <= estimate.bound / velocity_error(flow, u_h) <= 1.5


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "n", "order"), [(2, 3, 8), (3, 1, 4), (3, 1, 5)])
def test_highest_orders_agree_between_methods(dim, n, order):
    msh = shuffled_mesh(COMM, dim, n)
    flow = smooth_flow(msh, 1.0)
    u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=1.0, pair="P2B")
    local, least = (
        eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0, order=order, method=method)
        for method in ("local", "global")
    )
    assert local.guaranteed and least.guaranteed
    assert velocity_error(flow, u_h) <= least.bound <= local.bound * (1 + 1e-9) < 1.1 * least.bound


@pytest.mark.parametrize(("dim", "n", "pair"), [(2, 8, "TH"), (2, 8, "SV"), (3, 3, "TH")])
def test_smooth_flow_keeps_its_order_and_is_foreseen(dim, n, pair):
    msh = suited(shuffled_mesh(COMM, dim, n), pair)
    problem = solved(msh, smooth_flow(msh, 1.0).f, pair)
    assert choose_order(problem) is problem
    terms = eqflux.estimate_error(problem.u_h, problem.p_h, problem.f, nu=1.0).terms
    guess = problem.norm(np.array(forecast(problem)))
    assert 0.6 < guess / np.hypot(terms.stress, terms.divergence) < 1.5


@pytest.mark.parametrize(
    "settings",
    [
        {"order": 2},
        {"sweeps": 3},
        {"constants": "unit"},
        {"method": "mcs"},
        {"method": "classical"},
    ],
)
def test_only_the_defaults_raise_the_order(settings):
    msh, flow, sides = boundary_layer(COMM, 2, 1e-2, 2, 1.5, 4)
    assert choose_order(solved(msh, flow.f, boundary=sides, **settings)).order == 2


def test_choice_ignores_gradients_units_and_the_partition():
    def choice(comm=COMM, gradient=0.0, length=1.0, nu=1.0):
        msh = eqflux.barycentric_refine(mesh.create_unit_square(comm, 2, 2))
        msh.geometry.x[:] *= length
        x, y = ufl.SpatialCoordinate(msh) / fem.Constant(msh, length)
        pressure = fem.Constant(msh, gradient) * x**3 * y**2
        flow = curl_flow(msh, (x * (1 - x) * y * (1 - y)) ** 2, pressure, nu)
        problem = solved(msh, flow.f, "SV", nu)
        guess = problem.norm(np.array(forecast(problem)))
        return choose_order(problem).order, guess / problem.velocity_norm

    plain = choice()
    assert plain[0] > 2
    others = [choice(gradient=1e6), choice(length=1e-5, nu=1e-3), choice(MPI.COMM_SELF)]
    np.testing.assert_allclose(others, [plain] * 3, rtol=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_forecast_ignores_the_numbering(dim):
    def guess(msh):
        u_h = fem.Function(fem.functionspace(msh, ("P", 2, (dim,))))
        u_h.interpolate(lambda x: np.sin(3 * x[:dim][::-1] + x[0]))
        p_h = fem.Function(fem.functionspace(msh, ("P", 1)))
        x = ufl.SpatialCoordinate(msh)
        f = 100 * ufl.as_vector([x[i - 1 + dim * (i == 0)] ** 3 for i in range(dim)])
        sides = [eqflux.Dirichlet(u_h, None)]
        problem = create_problem(u_h, p_h, f, 1.0, Settings(order=3), sides)
        return np.sort(forecast(problem))

    meshes = shuffled_mesh(COMM, dim, 2), perturbed_mesh(COMM, dim, 2)
    np.testing.assert_allclose(*map(guess, meshes), rtol=1e-9)


@pytest.mark.parametrize(
    ("n", "terms"),
    [
        (16, {"symmetric": True, "nu": lambda y: ufl.exp(np.log(1e6) * y[0])}),
        (8, {"alpha": 3200.0}),
    ],
    ids=["steep viscosity", "strong drag"],
)
def test_order_rises_for_hard_coefficients(n, terms):
    box = wave_in_box(COMM, "DDDD", n, **terms)
    given = box.flow.equation | {"boundary": box.boundary}
    u_h, p_h = eqflux.solve_stokes(box.msh, pair="TH", **given)
    chosen, matching = (eqflux.estimate_error(u_h, p_h, order=k, **given) for k in (None, 2))
    assert chosen.guaranteed
    assert 1 <= chosen.bound / velocity_error(box.flow, u_h, 10) <= 1.3
    assert matching.bound > 1.3 * chosen.bound


def test_exact_solution_keeps_its_order():
    msh = eqflux.barycentric_refine(mesh.create_unit_square(COMM, 2, 2))
    x, y = ufl.SpatialCoordinate(msh)
    assert choose_order(solved(msh, ufl.grad(1e6 * (x + y / 3) ** 7), "SV")).order == 2
