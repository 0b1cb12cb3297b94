"""The public call and its result."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from flows import perturbed_mesh, smooth_flow, velocity_error
from plain_stokes import dirichlet, solve, taylor_hood

import dolfinx_eqflux as eqflux
from dolfinx_eqflux import estimate as estimate_module

WORLD = MPI.COMM_WORLD


@pytest.fixture
def solution():
    msh = perturbed_mesh(WORLD, 2, 6)
    flow = smooth_flow(msh, 1.0)
    space = taylor_hood(msh)
    return (*solve(space, flow.f, [dirichlet(space.sub(0))]).split(), flow)


@pytest.mark.parametrize("factor", [0.0, 0.5, None])
def test_algebraic_error_is_covered(solution, factor):
    u_h, p_h, flow = solution
    u_h = u_h.collapse()
    u_h.x.array[:] *= np.cos(40 * u_h.x.array) ** 2 if factor is None else factor
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0)
    assert estimate.guaranteed
    assert 1 <= estimate.bound / velocity_error(flow, u_h) <= 4


def test_result(solution):
    u_h, p_h, flow = solution
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0)
    owned = estimate.indicators.x.array[: u_h.function_space.mesh.topology.index_map(2).size_local]
    assert WORLD.allreduce(owned @ owned) == pytest.approx(estimate.bound**2)
    gap = fem.form(ufl.dev(estimate.stress - ufl.grad(u_h)) ** 2 * ufl.dx)
    assert WORLD.allreduce(fem.assemble_scalar(gap)) == pytest.approx(estimate.terms.stress**2)
    assert f"{estimate.bound:.4e} (guaranteed)" in str(estimate)
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.bound = 0.0
    unit = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0, constants="unit")
    assert not unit.guaranteed
    assert "proves nothing" in unit.notes[0]


def test_fluid_at_rest_has_no_error(solution):
    u_h, p_h, _ = solution
    u_h.x.array[:] = 0.0
    estimate = eqflux.estimate_error(u_h, p_h, None, nu=1.0)
    assert (estimate.bound, estimate.guaranteed) == (0.0, True)


def test_a_stress_out_of_equilibrium_is_no_guarantee(solution, monkeypatch):
    u_h, p_h, flow = solution
    exact = estimate_module.equilibrate_locally

    def spoiled(*arguments):
        return 0.99 * exact(*arguments)

    monkeypatch.setattr(estimate_module, "equilibrate_locally", spoiled)
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0)
    assert not estimate.guaranteed
    assert "not in equilibrium" in estimate.notes[0]
