"""The local design against the reference values and against independent UFL forms."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from boxes import wave_in_box
from dolfinx import fem, mesh
from flows import smooth_flow
from meshes import REFERENCES, load_reference, mesh_from_arrays, shuffled_mesh

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.equilibration import local
from dolfinx_eqflux.patches import gradients, problems

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.quick
PAPER = {"constants": "unit", "inf_sup": 0.3}
GHOST_MODES = [mesh.GhostMode.shared_facet, mesh.GhostMode.none]


def solved(msh, pair, nu=1.0):
    f = smooth_flow(msh, nu).f
    return (*eqflux.solve_stokes(msh, f, nu=nu, pair=pair), f)


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values(name, ghost_mode):
    msh, reference = load_reference(name, WORLD, ghost_mode)
    for run in reference["runs"]:
        solution = solved(msh, reference["pair"], run["nu"])
        paper, once, default, converged = (
            eqflux.estimate_error(*solution, nu=run["nu"], sweeps=sweeps, **PAPER)
            for sweeps in (0, 1, None, 60)
        )
        assert paper.terms.stress == pytest.approx(run["stress"]["local"], rel=1e-6)
        assert paper.terms.oscillation == pytest.approx(run["oscillation"], rel=1e-6)
        assert paper.bound == pytest.approx(run["bound"]["local"], rel=1e-6)
        assert once.terms.stress <= run["stress_after_sweeps"][0] * (1 + 1e-6)
        assert 1 <= default.terms.stress / run["stress"]["global"] <= 1.05
        assert 1 - 1e-8 <= converged.terms.stress / run["stress"]["global"] <= 1.002


def assert_equilibrated(stress, f, order):
    """Check a stress on a serial mesh with dense linear algebra."""
    msh = stress.function_space.mesh
    n, dim = ufl.FacetNormal(msh), msh.topology.dim

    def nt(side):
        traction = stress(side) * n("+")
        return traction - ufl.dot(traction, n("+")) * n("+")

    def integral(form):
        return fem.assemble_scalar(fem.form(form))

    size = integral(stress**2 * ufl.dx)
    assert integral(ufl.tr(stress) ** 2 * ufl.dx) < 1e-24 * size
    assert integral((nt("+") - nt("-")) ** 2 * ufl.dS) < 1e-18 * size

    element = basix.ufl.element(
        "RT", msh.basix_cell(), order + 1, lagrange_variant=basix.LagrangeVariant.legendre
    )
    space = fem.functionspace(msh, element)
    v, q = ufl.TestFunction(space), ufl.TrialFunction(fem.functionspace(msh, ("DG", order)))
    divergence = fem.assemble_matrix(fem.form(q * ufl.div(v) * ufl.dx)).to_dense()
    pairing = ufl.dot(ufl.div(stress), v) * ufl.dx
    pairing -= ufl.jump(ufl.dot(stress * n, n)) * ufl.dot(v, n)("+") * ufl.dS
    pairing, load = (
        fem.assemble_vector(fem.form(form)).array for form in (pairing, ufl.dot(f, v) * ufl.dx)
    )
    walls = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(msh.topology))
    free = np.setdiff1d(np.arange(len(load)), walls)
    solenoidal = scipy.linalg.null_space(divergence[free].T, rcond=1e-10)
    assert solenoidal.shape[1] > 0
    residual = solenoidal.T @ (pairing + load)[free]
    assert np.linalg.norm(residual) < 1e-9 * np.linalg.norm(solenoidal.T @ load[free])


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (3, 3)])
def test_stress_is_equilibrated(dim, order):
    msh = shuffled_mesh(MPI.COMM_SELF, dim, 5 - dim, order, mesh.GhostMode.none)
    u_h, p_h, f = solved(msh, "TH")
    for sweeps in (0, None, 60):
        estimate = eqflux.estimate_error(u_h, p_h, f, nu=1.0, order=order, sweeps=sweeps, **PAPER)
        assert_equilibrated(estimate.stress, f, order)


def test_stress_of_a_field_that_is_no_solution_is_equilibrated():
    u_h, p_h, f = solved(shuffled_mesh(MPI.COMM_SELF, 2, 4, 0, mesh.GhostMode.none), "TH")
    u_h.x.array[:] *= np.random.default_rng(0).uniform(0.5, 1.5, len(u_h.x.array))
    assert_equilibrated(eqflux.estimate_error(u_h, p_h, f, nu=1.0, **PAPER).stress, f, 2)


def two_cells():
    return np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]), np.array([[0, 1, 2], [3, 1, 2]])


def fan(count=40):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    rim = np.arange(count)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [[0.1, 0.2]]])
    return points, np.column_stack([rim, (rim + 1) % count, np.full(count, count)])


def ring():
    points = np.array([[i, j] for i in range(4) for j in range(4)]) / 3
    corners = [4 * i + j for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    return points, np.array([[c, c + step, c + 5] for c in corners for step in (1, 4)])


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("arrays", [two_cells, fan, ring])
def test_awkward_patches_give_the_serial_result(arrays, ghost_mode):
    estimates = []
    for comm in (WORLD, MPI.COMM_SELF):
        u_h, p_h, f = solved(mesh_from_arrays(comm, *arrays(), ghost_mode), "P2B")
        estimates.append(eqflux.estimate_error(u_h, p_h, f, nu=1.0))
    parallel, serial = estimates
    assert parallel.guaranteed
    assert parallel.bound == pytest.approx(serial.bound, rel=1e-8)
    assert_equilibrated(serial.stress, f, 2)


def test_small_chunks_change_nothing(monkeypatch):
    box = wave_in_box(WORLD, "DTSS", 10, tilt=0.4)
    problem = {"nu": box.flow.nu, "boundary": box.boundary}
    solution = (*eqflux.solve_stokes(box.msh, box.flow.f, pair="TH", **problem), box.flow.f)
    expected = eqflux.estimate_error(*solution, **problem).bound
    monkeypatch.setattr(problems, "_CHUNK_BYTES", {2: 2**12})
    monkeypatch.setattr(gradients, "_CHUNK", 1)
    assert eqflux.estimate_error(*solution, **problem).bound == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("factor", [1.0, 1.01], ids=["galerkin", "perturbed"])
def test_the_guess_of_the_stress_term_changes_nothing(factor, monkeypatch):
    u_h, p_h, f = solved(shuffled_mesh(WORLD, 2, 4, 0, mesh.GhostMode.none), "TH")
    u_h.x.array[:] *= factor
    expected = eqflux.estimate_error(u_h, p_h, f, nu=1.0).bound
    for guess in (0.0, np.inf):
        monkeypatch.setattr(local, "_likely_stress_term", lambda _, guess=guess: guess)
        estimate = eqflux.estimate_error(u_h, p_h, f, nu=1.0)
        assert estimate.guaranteed
        assert estimate.bound == pytest.approx(expected, rel=1e-10)
