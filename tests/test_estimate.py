"""The public call and its result."""

import contextlib
import dataclasses
import gc
import logging

from mpi4py import MPI

import cffi
import numpy as np
import pytest
import ufl
from boxes import wave_in_box
from dolfinx import common, fem
from flows import perturbed_mesh, smooth_flow, velocity_error
from petsc4py import PETSc
from plain_stokes import dirichlet, solve, taylor_hood

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.equilibration import local

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.quick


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
    assert float(str(estimate).split()[3]) == pytest.approx(estimate.bound, rel=2e-4)
    assert "(guaranteed)" in str(estimate)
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
    exact = local.LocalDesign.equilibrate

    def spoiled(*arguments):
        equilibrium, start = exact(*arguments)
        return equilibrium._replace(stress=0.99 * equilibrium.stress), start

    monkeypatch.setattr(local.LocalDesign, "equilibrate", spoiled)
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0, patch_solver="kernel")
    assert eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0).guaranteed  # The global design steps in.
    assert not estimate.guaranteed
    assert "not in equilibrium" in estimate.notes[0]


def test_phases_are_reported(solution, caplog):
    u_h, p_h, flow = solution
    with caplog.at_level(logging.INFO, "dolfinx_eqflux"):
        eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0)
    assert "estimate_error: equilibrate the stress" in caplog.messages
    assert common.timing("eqflux: equilibrate the stress")[0] > 0


@pytest.mark.serial
def test_a_new_mesh_compiles_nothing(monkeypatch):
    def estimate(n):
        msh = perturbed_mesh(WORLD, 2, n)
        x = ufl.variable(ufl.SpatialCoordinate(msh))
        f = ufl.perp(ufl.diff(ufl.sin(x[0] * x[1]), x))
        problem = {"nu": 1, "boundary": [eqflux.Dirichlet(f)]}
        solution = eqflux.solve_stokes(msh, f, pair="P2B", **problem)
        return eqflux.estimate_error(*solution, f, **problem)

    first = estimate(3)
    monkeypatch.setattr(cffi.FFI, "compile", lambda *_, **__: pytest.fail("A form was compiled."))
    assert estimate(4).bound < first.bound


def test_no_communicator_leaks():
    """MPICH has 2,048 of them. Each kind of solve must leave as many free as it found."""

    def free_communicators():
        gc.collect()
        PETSc.garbage_cleanup(WORLD)
        copies = []
        with contextlib.suppress(MPI.Exception):
            while len(copies) < 3000:
                copies.append(MPI.COMM_SELF.Dup())
        for copy in copies:
            copy.Free()
        return len(copies)

    box = wave_in_box(WORLD, "DTSS", 3, tilt=0.4)
    problem, counts = {"f": box.flow.f, "nu": 1.0, "boundary": box.boundary}, []
    for _ in range(3):
        u_h, p_h = eqflux.solve_stokes(box.msh, pair="TH", **problem)
        u_h.x.array[:] *= 0.9
        for method in ("local", "global", "classical"):
            eqflux.estimate_error(u_h, p_h, method=method, **problem)
        counts.append(free_communicators())
    assert counts[2] >= counts[1]
