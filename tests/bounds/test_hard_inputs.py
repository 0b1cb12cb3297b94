"""Inputs on which a careless bound is false or useless, each with an error that is known."""

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import ufl
from boxes import wave_in_box
from dolfinx import fem, mesh
from flows import forced_flow, integrate, velocity_error
from reading import side

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.cells.ranges import enclose_scalar
from dolfinx_eqflux.cells.simplices import Simplices

WORLD = MPI.COMM_WORLD


def square(n):
    """The mesh, its coordinates, and a zero velocity and pressure."""
    msh = mesh.create_unit_square(WORLD, n, n)
    spaces = (fem.functionspace(msh, element) for element in (("P", 2, (2,)), ("P", 1)))
    return msh, *ufl.SpatialCoordinate(msh), *map(fem.Function, spaces)


@pytest.mark.parametrize(("half", "guaranteed"), [(0.01, False), (0.25, True)])
def test_a_porous_screen_that_alone_resists_the_flow(half, guaranteed):
    """The flow is uniform, and the drag takes the whole pressure drop."""
    msh, x, _, u_h, p_h = square(4)
    alpha = ufl.conditional(abs(x - 0.43) < fem.Constant(msh, half), 50.0, 0.0)
    ends = [eqflux.Pressure(1.0 - at, side(msh, lambda x, at=at: x[0] == at)) for at in (0, 1)]
    estimate = eqflux.estimate_error(
        u_h, p_h, None, nu=1.0, alpha=alpha, boundary=[*ends, eqflux.Slip(None)]
    )
    assert estimate.guaranteed == guaranteed, estimate.notes
    if guaranteed:
        assert estimate.bound >= (100 * half) ** -0.5
    else:
        assert any("alpha alone holds the fluid" in note for note in estimate.notes)


@pytest.mark.parametrize("profile", [0.0, 1.0])
def test_a_lid_with_countless_ripples_is_no_guarantee(profile):
    msh, x, _, u_h, p_h = square(4)
    speed = (fem.Constant(msh, profile) + 1e-4 * ufl.sin(6e8 * x)) * x * (1 - x)
    lid = eqflux.Dirichlet((speed, 0.0), side(msh, lambda x: x[1] == 1))
    estimate = eqflux.estimate_error(u_h, p_h, None, nu=1.0, boundary=[lid])
    assert not estimate.guaranteed
    assert any("ripple" in note for note in estimate.notes)


def test_a_slight_ripple_in_the_viscosity():
    """Under a unit shear stress the exact slope is 1/nu, and that of u_h is one."""
    msh, _, y, u_h, p_h = square(2)
    u_h.interpolate(lambda x: np.array([x[1], 0 * x[1]]))
    waves, size = fem.Constant(msh, 1.0), 3e-4
    nu = 1 + size * ufl.cos(2 * np.pi * waves * y)
    boundary = [
        eqflux.Traction((1.0, 0.0), side(msh, lambda x: x[1] == 1)),
        eqflux.Dirichlet(None, side(msh, lambda x: x[1] == 0)),
        eqflux.Traction(None, None),
    ]
    error = np.sqrt((1 - size**2) ** -0.5 - 1)
    for waves.value in (10, 34, 62):
        estimate = eqflux.estimate_error(u_h, p_h, None, nu=nu, boundary=boundary, lower=True)
        assert estimate.guaranteed
        assert estimate.lower_bound <= error <= estimate.bound


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_the_range_of_a_thin_gaussian_layer(width):
    msh, _, y, _, _ = square(8)
    nu = 1 + 9 * ufl.exp(-(((y - 0.37) / width) ** 2))
    low, high, *_ = enclose_scalar(Simplices(msh), nu, 8)
    assert low.min() == pytest.approx(1, rel=1e-6)
    assert 10 <= WORLD.allreduce(high.max(), op=MPI.MAX) < 11


def test_a_wall_that_may_creep_gives_no_second_side():
    """On an H(div) space, bcs do not tell free slip from a wall that moves with the fluid."""
    box = wave_in_box(WORLD, "SSSS", 6)
    u_h, p_h = eqflux.solve_stokes(box.msh, pair="BDM", boundary=box.boundary, **box.flow.equation)
    space = u_h.function_space
    dofs = fem.locate_dofs_topological(space, 1, box.facets["S"])
    stated = box.flow.equation | {"bcs": [fem.dirichletbc(fem.Function(space), dofs)]}
    assert eqflux.estimate_error(u_h, p_h, **stated).guaranteed
    guessed = eqflux.estimate_error(u_h, p_h, **stated, lower=True)
    assert not guessed.guaranteed
    assert any("Free slip was inferred" in note for note in guessed.notes)
    slip = [eqflux.Slip(box.facets["S"])]
    assert eqflux.estimate_error(u_h, p_h, **stated, boundary=slip, lower=True).guaranteed


def test_a_large_pressure_on_an_outlet_of_one_facet():
    """Both of its vertices are on walls, so no hat function tells the pressure's constant."""
    msh = mesh.create_unit_square(WORLD, 4, 1)
    (x, y), level = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)
    u = ufl.as_vector([ufl.sin(x + 2 * y), -ufl.sin(x + 2 * y) / 2])
    flow, normal = forced_flow(msh, u, level + x, 1.0), ufl.FacetNormal(msh)
    traction = flow.viscous_stress(u) * normal - flow.p * normal
    boundary = [eqflux.Traction(traction, side(msh, lambda x: x[0] == 1)), eqflux.Dirichlet(u)]
    bounds = []
    for level.value in (0.0, 1e6):
        solution = eqflux.solve_stokes(msh, pair="TH", boundary=boundary, **flow.equation)
        bounds.append(eqflux.estimate_error(*solution, boundary=boundary, **flow.equation).bound)
    assert velocity_error(flow, solution[0]) <= bounds[1] <= 1.05 * bounds[0]


def test_an_interval_on_strongly_curved_cells():
    msh = shapes.annulus(WORLD, "triangle", 1, 8)
    x = ufl.SpatialCoordinate(msh)
    u = ufl.as_vector([x[0] ** 2 * x[1], -x[0] * x[1] ** 2])
    flow, weight = forced_flow(msh, u, x[0] * x[1], 1.0), ufl.as_vector([x[1], x[0] ** 2])
    stated = flow.equation | {"boundary": [eqflux.Dirichlet(u)]}
    u_h, p_h = eqflux.solve_stokes(msh, pair="TH", **stated)
    wanted = {"mean": eqflux.Integral(weight), "power": eqflux.Dissipation()}
    estimate = eqflux.estimate_error(u_h, p_h, **stated, lower=True, quantities=wanted)
    error, interval = velocity_error(flow, u_h), estimate.quantities["mean"]
    assert (estimate.guaranteed, estimate.consistent) == (True, True)
    assert 0.5 * error <= estimate.lower_bound <= error <= estimate.bound
    assert interval.lower <= integrate(msh, ufl.dot(weight, u)) <= interval.upper
    assert interval.upper - interval.lower < 0.2 * estimate.bound


def test_nothing_leaks_through_a_wall():
    msh, _, y, u_h, p_h = square(3)
    u_h.interpolate(lambda x: np.array([x[1] * (1 - x[1]), 0 * x[1]]))
    leak = {"leak": eqflux.FlowRate(side(msh, lambda x: x[1] == 1))}
    boundary = [eqflux.Dirichlet((y * (1 - y), 0.0))]
    found = eqflux.estimate_error(u_h, p_h, None, nu=1.0, boundary=boundary, quantities=leak)
    assert -1e-9 < found.quantities["leak"].lower <= 0 <= found.quantities["leak"].upper < 1e-9
