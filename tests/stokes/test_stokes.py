"""The primal pairs."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flows import perturbed_mesh, smooth_flow, velocity_error
from meshes import REFERENCES, load_reference, shuffled_mesh, suited
from random_flows import PAIRS

import dolfinx_eqflux as eqflux

WORLD = MPI.COMM_WORLD


def integral(integrand):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_errors(name):
    msh, reference = load_reference(name, WORLD)
    for run in reference["runs"]:
        flow = smooth_flow(msh, run["nu"])
        u_h, _ = eqflux.solve_stokes(msh, flow.f, nu=flow.nu, pair=reference["pair"])
        assert velocity_error(flow, u_h) == pytest.approx(run["error"], rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "pair"), PAIRS)
def test_rate(dim, pair):
    sizes = (16, 32) if dim == 2 else (3, 4) if pair == "SV" else (5, 7)
    errors = []
    for n in sizes:
        box = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](WORLD, *[n] * dim)
        msh = suited(box, pair)
        flow = smooth_flow(msh, 1.0)
        errors.append(velocity_error(flow, eqflux.solve_stokes(msh, flow.f, nu=1, pair=pair)[0]))
    rate = np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])
    expected = 1 if pair == "P20" else dim if pair == "SV" else 2
    # Affordable 3D meshes are not yet in the asymptotic range.
    assert rate > expected * (0.9 if dim == 2 else 0.75)


@pytest.mark.parametrize(("dim", "pair"), [case for case in PAIRS if case[1] != "TH"])
def test_gradient_force_changes_only_the_pressure(dim, pair):
    msh = suited(shuffled_mesh(WORLD, dim, 6 - 2 * (dim - 1), 1, mesh.GhostMode.none), pair)
    x, strength = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)
    f = smooth_flow(msh, 1.0).f + strength * ufl.grad(x[0] ** 3 * x[1] ** 2 + x[dim - 1] ** 4)
    results = []
    for value in (0.0, 1e6):
        strength.value = value
        u_h, p_h = eqflux.solve_stokes(msh, f, nu=1.0, pair=pair)
        results.append((u_h.x.array, eqflux.estimate_error(u_h, p_h, f, nu=1, method="global")))
    (plain, first), (forced, second) = results
    assert np.abs(plain - forced).max(initial=0) < 1e-9  # 1e-15 of the force
    assert second.bound == pytest.approx(first.bound, rel=1e-6)
    assert second.guaranteed


def test_pressure_converges_to_the_one_with_mean_zero():
    msh = perturbed_mesh(WORLD, 2, 16)
    flow = smooth_flow(msh, 0.01)
    _, p_h = eqflux.solve_stokes(msh, flow.f, nu=0.01, pair="TH")
    assert abs(integral(p_h)) < 1e-12
    assert integral((p_h - flow.p) ** 2) < 1e-4 * integral(flow.p**2)


@pytest.mark.parametrize(
    ("dim", "options", "error", "message"),
    [
        (2, {"pair": "P9"}, ValueError, "'SV', 'P20', 'P31', 'P2B', 'TH'"),
        (2, {"pair": "SV"}, ValueError, "barycentric"),
        (3, {"pair": "P31"}, ValueError, "2D only"),
        (2, {"nu": -1.0}, ValueError, "nu must be positive"),
        (2, {"petsc_options": {"pc_type": "none", "ksp_max_it": 1}}, RuntimeError, "not converge"),
    ],
)
def test_bad_input(dim, options, error, message):
    msh = perturbed_mesh(WORLD, dim, 3)
    with pytest.raises(error, match=message):
        eqflux.solve_stokes(msh, smooth_flow(msh, 1).f, **({"nu": 1.0, "pair": "TH"} | options))
