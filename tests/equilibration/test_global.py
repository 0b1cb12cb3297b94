"""The global, MCS and classical stresses against independent reference values."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from flows import smooth_flow
from meshes import REFERENCES, load_reference, mesh_from_arrays, shuffled_mesh

from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.elements.stress import stress_element
from dolfinx_eqflux.equilibration.aim import create_aim
from dolfinx_eqflux.equilibration.classical import equilibrate_classically
from dolfinx_eqflux.equilibration.galerkin import Hats
from dolfinx_eqflux.equilibration.hybridised import equilibrate_hybridised
from dolfinx_eqflux.equilibration.least_stress import least_stress
from dolfinx_eqflux.equilibration.residual import deviator
from dolfinx_eqflux.estimate import estimate_error
from dolfinx_eqflux.oscillation.terms import oscillation
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.settings import Settings
from dolfinx_eqflux.stokes.solve import solve_stokes

COMM = MPI.COMM_WORLD
PAPER = {"constants": "unit", "inf_sup": 0.3}


@cache
def solved(name, run):
    """A reference run. The two viscosities take the two ghost modes."""
    ghost_mode = (mesh.GhostMode.shared_facet, mesh.GhostMode.none)[run]
    msh, data = load_reference(name, COMM, ghost_mode)
    expected = data["runs"][run]
    f = smooth_flow(msh, expected["nu"]).f
    return (*solve_stokes(msh, f, nu=expected["nu"], pair=data["pair"]), f), data["order"], expected


def from_forms(problem, mcs):
    stress = least_stress(problem.u_h, problem.p_h, problem.f, nu=problem.nu, mcs=mcs)
    return project(problem.cells, stress, problem.order, 2 * problem.order) / problem.nu


def stress_term(problem, stress):
    gap = problem.gradient.copy()
    gap[:, : stress.shape[1]] -= stress
    return problem.norm(problem.cells.norms(deviator(gap)))


@pytest.mark.parametrize("method", ["global", "mcs", "classical"])
@pytest.mark.parametrize("run", [0, 1])
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_bound(name, run, method):
    solution, _, expected = solved(name, run)
    estimate = estimate_error(*solution, nu=expected["nu"], method=method, **PAPER)
    assert estimate.bound == pytest.approx(expected["bound"][method], rel=1e-6)
    if method != "classical":
        assert estimate.terms.stress == pytest.approx(expected["stress"][method], rel=1e-6)


@pytest.mark.parametrize("method", ["global", "mcs"])
@pytest.mark.parametrize("run", [0, 1])
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_stress_from_ufl_forms(name, run, method):
    solution, _, expected = solved(name, run)
    problem = create_problem(*solution, expected["nu"], Settings())
    stress = from_forms(problem, mcs=method == "mcs")
    assert stress_term(problem, stress) == pytest.approx(expected["stress"][method], rel=1e-6)


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_dimension(name):
    (u_h, _, _), order, expected = solved(name, 0)
    msh = u_h.function_space.mesh
    space = fem.functionspace(msh, stress_element(msh.ufl_cell(), order))
    assert space.dofmap.index_map.size_global == expected["stress_space_dimension"]


def terms_of_scaled_flow(msh, length, nu):
    """The terms for some fields on a 2D mesh, which do not depend on the length or on nu."""
    msh.geometry.x[:] *= length
    u_h = fem.Function(fem.functionspace(msh, ("P", 2, (2,))))
    p_h = fem.Function(fem.functionspace(msh, ("DG", 0)))
    f = fem.Function(u_h.function_space)
    u_h.interpolate(lambda x: np.sin(np.pi * x[:2] / length) * np.sin(np.pi * x[1::-1] / length))
    msh.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(
        u_h.function_space, 1, mesh.exterior_facet_indices(msh.topology)
    )
    u_h.x.array.reshape(-1, 2)[walls] = 0.0
    p_h.interpolate(lambda x: nu / length * np.cos(2 * np.pi * x[0] / length))
    f.interpolate(lambda x: nu / length**2 * np.cos(2 * np.pi * x[1::-1] / length))
    problem = create_problem(u_h, p_h, f, nu, Settings("classical"))
    stresses = [from_forms(problem, mcs=mcs) for mcs in (False, True)]
    classical = (
        equilibrate_classically(problem, 1, problem.pressure)[1],
        oscillation(problem, 0.0).cells,
    )
    stresses += [
        equilibrate_hybridised(problem, Hats(problem), create_aim(problem), mcs).stress
        for mcs in (False, True)
    ]
    np.testing.assert_allclose(stresses[2:], stresses[:2], atol=1e-9 / length)
    return np.array([*(stress_term(problem, s) for s in stresses), *map(problem.norm, classical)])


@pytest.mark.parametrize(("length", "nu"), [(1e-8, 1e9), (1e8, 1e-12)])
def test_any_scale(length, nu):
    plain, scaled = (
        terms_of_scaled_flow(shuffled_mesh(COMM, 2, 3, 0, mesh.GhostMode.none), *scales)
        for scales in ((1.0, 1.0), (length, nu))
    )
    np.testing.assert_allclose(scaled, plain, rtol=1e-9)


def test_disconnected_mesh_and_ranks_without_cells():
    # On the symmetric square the least stress term would be zero.
    points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.2, 0.9]])
    cells = np.array([[0, 1, 2], [1, 2, 3]])
    one = mesh_from_arrays(COMM, points, cells)
    two = mesh_from_arrays(COMM, np.vstack([points, points + 2]), np.vstack([cells, cells + 4]))
    single, double = (terms_of_scaled_flow(msh, 1.0, 1.0) for msh in (one, two))
    np.testing.assert_allclose(double, np.sqrt(2) * single, rtol=1e-9)


def test_loose_classical_solve_is_an_error():
    solution, _, expected = solved("square_P20", 0)
    solvers = Solvers({"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 0.5})
    problem = create_problem(*solution, expected["nu"], Settings(solvers=solvers))
    with pytest.raises(RuntimeError, match="petsc_options"):
        equilibrate_classically(problem, 1, problem.pressure)
