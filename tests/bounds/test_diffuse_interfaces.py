"""Smoothed steps in the viscosity, the force and a known stress, as phase fields have them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flows import forced_flow, interpolant, velocity_error
from plain_stokes import dirichlet, taylor_hood
from reading import side

import dolfinx_eqflux as eqflux

WORLD = MPI.COMM_WORLD
STEPS = {
    "tanh": lambda s: (1 + ufl.tanh(s)) / 2,
    "logistic": lambda s: 1 / (1 + ufl.exp(-2 * s)),
    "ramp": lambda s: ufl.min_value(1, ufl.max_value(0, s + 0.5)),
}


@pytest.mark.parametrize("step", ["tanh", "logistic"])
@pytest.mark.parametrize("cells_a_width", [0.5, 1.0])
def test_a_viscosity_that_steps_over_few_cells(step, cells_a_width):
    """Under a unit shear stress, u' = 1/ν; and 1/ν = 1 + 9H has a known integral."""
    msh = mesh.create_unit_square(WORLD, 4, 12)
    y, width = ufl.SpatialCoordinate(msh)[1], fem.Constant(msh, cells_a_width / 12)
    s = (y - 0.47) / width
    u = ufl.as_vector([5.5 * y + 4.5 * width * ufl.ln(ufl.cosh(s)), 0 * y])
    nu = 1 / (1 + 9 * STEPS[step](s))
    stated = {
        "f": None,
        "nu": nu,
        "boundary": [eqflux.Dirichlet(u, side(msh, lambda x: x[1] == 0))],
    }
    stated["boundary"] += [
        eqflux.Traction((1.0, 0.0), side(msh, lambda x: x[1] == 1)),
        eqflux.Traction(None, None),
    ]
    u_h, p_h = eqflux.solve_stokes(msh, pair="TH", **stated)
    estimate = eqflux.estimate_error(u_h, p_h, **stated, lower=True)
    error = velocity_error(forced_flow(msh, u, fem.Constant(msh, 0.0), nu), u_h, 40)
    assert (estimate.guaranteed, estimate.consistent) == (True, True)
    assert 0.7 * error <= estimate.lower_bound <= error <= estimate.bound <= 1.4 * error


def test_a_logistic_force_whose_exponential_overflows_is_pressure_robust():
    msh = mesh.create_unit_square(WORLD, 8, 24)
    msh.geometry.x[:, 1] = np.sinh(14 * msh.geometry.x[:, 1] - 7) / 500
    y = ufl.SpatialCoordinate(msh)[1]
    u_h, p_h = fem.Function(taylor_hood(msh)).split()
    gravity = ufl.as_vector([0, STEPS["logistic"](500 * y)])
    estimate = eqflux.estimate_error(u_h, p_h, gravity, nu=1.0, method="global")
    assert estimate.guaranteed
    assert estimate.bound < 1e-12


def stokes(space, load):
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    return a == load(v) * ufl.dx


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    ("width", "at", "offset"), [(1e-4, 0.5, 0), (1e-15, 0.5, 0), (1e-16, 0.47, 0), (1e-8, 0.5, 1e6)]
)
def test_a_known_stress_that_steps_within_round_off(step, width, at, offset):
    """Its line force drives a flow whose norm is 0.20."""
    msh = mesh.create_rectangle(WORLD, [(offset, 0), (offset + 1, 1)], (4, 4))
    space = taylor_hood(msh)
    height = STEPS[step]((ufl.SpatialCoordinate(msh)[0] - (offset + at)) / width)
    equation = stokes(space, lambda v: height * v[1].dx(0))
    estimate = eqflux.certify(equation, fem.Function(space), [dirichlet(space.sub(0))])
    assert 0.19 < estimate.bound < np.inf


def test_a_load_on_the_divergence_is_part_of_the_pressure():
    """The fluid is at rest, with p = -s."""
    msh = mesh.create_unit_square(WORLD, 3, 3)
    space, bottom = taylor_hood(msh), side(msh, lambda x: x[1] == 0)
    w, bcs = fem.Function(space), [dirichlet(space.sub(0), None, bottom)]
    w.sub(1).interpolate(lambda x: -1 - x[0])
    lift, level = {"lift": eqflux.Force(bottom, (0, 1))}, 1 + ufl.SpatialCoordinate(msh)[0]
    smooth, broken = (interpolant(fem.functionspace(msh, (kind, 1)), level) for kind in ("P", "DG"))

    equation = stokes(space, lambda v: smooth * ufl.div(v))
    found = eqflux.certify(equation, w, bcs, quantities=lift).quantities["lift"]
    assert found.lower <= 1.5 <= found.upper < found.lower + 1e-8

    equation = stokes(space, lambda v: broken * ufl.div(v))
    estimate = eqflux.certify(equation, w, bcs)
    assert (estimate.guaranteed, estimate.consistent, estimate.bound < 1e-12) == (True, True, True)
    with pytest.raises(NotImplementedError, match="only FlowRate and Integral"):
        eqflux.certify(equation, w, bcs, quantities=lift)
    top = [eqflux.Pressure(-level, side(msh, lambda x: x[1] == 1))]
    with pytest.raises(NotImplementedError, match="Leave those out"):
        eqflux.certify(equation, w, bcs, boundary=top)
