"""Dirichlet, traction and slip conditions, in the solver and in each part of the bound."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from boxes import wave_in_box
from dolfinx import fem, mesh
from flows import forced_flow, mesh_from_arrays, perturbed_mesh, velocity_error
from meshes import shuffled_mesh

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.oscillation.constants import trace_constant

WORLD = MPI.COMM_WORLD


def efficiencies(box, pair, *variants):
    problem = {"nu": box.flow.nu, "boundary": box.boundary}
    u_h, p_h = eqflux.solve_stokes(box.msh, box.flow.f, pair=pair, **problem)
    error, result = velocity_error(box.flow, u_h), []
    for options in variants or [{}]:
        estimate = eqflux.estimate_error(u_h, p_h, box.flow.f, **problem, **options)
        assert (estimate.guaranteed, estimate.notes) == (True, ())
        result.append(estimate.bound / error)
    return error, result


@pytest.mark.parametrize("kinds", ["DDDD", "DTSS", "SSSS", "TTTT", "TTSS", "DTSSSD", "TTSSST"])
@pytest.mark.long
def test_every_method(kinds):
    box = wave_in_box(WORLD, kinds, 10 if len(kinds) == 4 else 3, tilt=0.4)
    methods = [{"method": method} for method in ("local", "global", "mcs", "classical")]
    _, (local, least, mcs, classical) = efficiencies(box, "TH", *methods)
    assert 1 <= least <= local <= 1.03 * least
    assert least <= mcs <= 1.7
    assert 1 <= classical <= 2


@pytest.mark.parametrize(
    ("pair", "kinds", "order"),
    [("SV", "DTSD", 2), ("P20", "DTSD", 1), ("P31", "DTSD", 2), ("P2B", "DTSD", 2)]
    + [("P2B", "DTSDTS", None)],
)
@pytest.mark.long
def test_pressure_robust_and_convergent(pair, kinds, order):
    def run(n, nu):
        return efficiencies(wave_in_box(WORLD, kinds, n, nu=nu, tilt=0.4, split=pair == "SV"), pair)

    n = 8 if order else 3
    (error, (plain,)), (same, (robust,)) = run(n, 1.0), run(n, 1e-7)
    assert same == pytest.approx(error, rel=1e-5)
    assert robust == pytest.approx(plain, rel=1e-3)
    assert 1 <= plain <= 1.5
    if order:
        assert np.log2(error / run(2 * n, 1.0)[0]) > 0.85 * order


@pytest.mark.parametrize(("sides", "origin"), [(1e-6, 0.0), (1e4, 0.0), (1.0, 1e5)])
@pytest.mark.parametrize("kinds", ["DDSD", "DTSS", "TTSS"])
@pytest.mark.long
def test_units_do_not_matter(kinds, sides, origin):
    methods = {"method": "local"}, {"method": "global"}
    plain, moved = (
        efficiencies(wave_in_box(WORLD, kinds, 6, tilt=0.4, **where), "TH", *methods)[1]
        for where in ({}, {"sides": sides, "origin": origin})
    )
    # Far from the origin the data have eleven digits, and the quadrature check adds their noise.
    assert moved == pytest.approx(plain, rel=1e-4 if origin else 1e-7)


@pytest.mark.parametrize(("kinds", "n"), [("DTSS", 1), ("SSST", 4), ("DTSSSD", 2)])
def test_partition_does_not_matter(kinds, n):
    serial, parallel = (
        efficiencies(wave_in_box(comm, kinds, n, tilt=0.4, ghost_mode=mesh.GhostMode.none), "P2B")
        for comm in (MPI.COMM_SELF, WORLD)
    )
    assert parallel[1] == pytest.approx(serial[1], rel=1e-5)


def test_a_known_inf_sup_constant_covers_the_data():
    box = wave_in_box(WORLD, "DDDD", 6)
    u_h, p_h = eqflux.solve_stokes(box.msh, box.flow.f, nu=1, pair="TH", boundary=box.boundary)
    u_h.x.array[:] *= 0.9
    estimate = eqflux.estimate_error(
        u_h, p_h, box.flow.f, nu=1, boundary=box.boundary, inf_sup=0.38
    )
    terms = estimate.terms
    assert terms.boundary > 0.1 * terms.divergence > 0
    assert estimate.bound >= terms.boundary + terms.divergence >= velocity_error(box.flow, u_h)


def at_rest(msh):
    spaces = (("P", 2, (msh.topology.dim,)), ("P", 1))
    return [fem.Function(fem.functionspace(msh, space)) for space in spaces]


@pytest.mark.parametrize("dim", [2, 3])
def test_data_that_the_interpolant_misses(dim):
    """A decaying potential flow with one wave to a facet: the boundary term is needed."""
    n = 4 if dim == 2 else 2
    msh = (
        mesh.create_unit_square(WORLD, n, n) if dim == 2 else mesh.create_unit_cube(WORLD, n, n, n)
    )
    x, k = ufl.SpatialCoordinate(msh), 2 * np.pi * n
    flow = forced_flow(msh, ufl.grad(ufl.sin(k * x[0]) * ufl.exp(-k * x[1])), 0 * x[0] + x[1], 1.0)
    boundary = [eqflux.Dirichlet(flow.u)]
    u_h, p_h = eqflux.solve_stokes(msh, (0, 1, 0)[:dim], nu=1, pair="P2B", boundary=boundary)
    estimate = eqflux.estimate_error(u_h, p_h, (0, 1, 0)[:dim], nu=1, boundary=boundary)
    error = velocity_error(flow, u_h, 30)
    assert error <= estimate.bound <= 4 * error
    assert estimate.terms.boundary > 0.3 * error


def test_traction_that_the_stress_cannot_see():
    """On one open edge, t is orthogonal to P_2. Any test field bounds the error from below."""
    msh = mesh_from_arrays(WORLD, np.array([[0.0, 0], [1, 0], [0.5, 0.8]]), np.array([[0, 1, 2]]))
    x, y = ufl.SpatialCoordinate(msh)
    cubic = 5 * (2 * x - 1) ** 3 - 3 * (2 * x - 1)
    bottom = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] < 1e-9)
    fine, tags = msh, mesh.meshtags(msh, 1, bottom, 1)
    for _ in range(4):
        cells = np.arange(fine.topology.index_map(2).size_local)
        fine, tags = eqflux.refine(fine, cells, tags)
    for direction in np.eye(2):
        t = cubic * fem.Constant(msh, direction)
        estimate = eqflux.estimate_error(
            *at_rest(msh), None, nu=1, boundary=[eqflux.Traction(t, bottom)], order=2
        )
        s = 2 * ufl.SpatialCoordinate(fine)[0] - 1
        t = (5 * s**3 - 3 * s) * fem.Constant(fine, direction)
        u, _ = eqflux.solve_stokes(
            fine, None, nu=1, pair="P2B", boundary=[eqflux.Traction(t, tags.find(1))]
        )
        error = np.sqrt(WORLD.allreduce(fem.assemble_scalar(fem.form(ufl.grad(u) ** 2 * ufl.dx))))
        assert estimate.terms.stress < 1e-12
        assert error <= estimate.bound <= 8 * error


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_trace_constant(dim):
    """It is above the Ritz value on random simplices, and not far above on the best of them."""
    rng, ratios = np.random.default_rng(0), []
    trace, partials = polynomials.traces(dim, 7)[0][:, 1:], polynomials.derivatives(dim, 7)[..., 1:]
    for _ in range(20):
        corners = rng.normal(size=(dim + 1, dim))
        inverse = np.linalg.inv((corners[1:] - corners[0]).T)
        stiffness = sum(d.T @ d for d in np.tensordot(inverse.T, partials, 1))
        diameter = np.linalg.norm(corners[:, None] - corners, axis=2).max()
        largest = scipy.linalg.eigvalsh(trace.T @ trace, stiffness)[-1]
        ratios.append(np.sqrt(largest / dim) / diameter / trace_constant(dim))
    assert 0.4 < max(ratios) < 1


JUMPS = {
    "inside a facet": (lambda x: ufl.conditional(x > 0.43, 1.0, 0.99) * x * (1 - x), True),
    "at a corner": (lambda x: x, True),
    "a kink": (lambda x: 0.5 - abs(x - 0.43) - 0.07 * (1 - 2 * x), False),
    "a parabolic jet": (lambda x: ufl.max_value(0, (x - 0.3105) * (0.7 - x)), False),
}


@pytest.mark.parametrize("name", JUMPS)
def test_jumps_are_seen(name):
    msh, (profile, jumps) = perturbed_mesh(WORLD, 2, 4), JUMPS[name]
    lid = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 1 - 1e-9)
    boundary = [eqflux.Dirichlet((profile(ufl.SpatialCoordinate(msh)[0]), 0), lid)]
    estimate = eqflux.estimate_error(*at_rest(msh), None, nu=1, boundary=boundary)
    assert any("data jump" in note for note in estimate.notes) == jumps
    assert np.isfinite(estimate.bound)


@pytest.mark.parametrize(("dim", "pair"), [(2, "P20"), (2, "SV"), (3, "P2B")])
def test_solver_keeps_the_flux(dim, pair):
    msh = shuffled_mesh(WORLD, dim, 2)
    msh = eqflux.barycentric_refine(msh) if pair == "SV" else msh
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    g = ufl.grad(ufl.sin(3 * x[0]) * ufl.exp(3 * x[1]))
    u_h, _ = eqflux.solve_stokes(msh, None, nu=1, pair=pair, boundary=[eqflux.Dirichlet(g)])
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    missed = fem.assemble_vector(fem.form(ufl.dot(u_h - g, n) * q * ufl.ds(degree=20)))
    assert np.abs(missed.array).max(initial=0.0) < 1e-11


def test_data_between_the_nodes_are_no_guarantee():
    msh = perturbed_mesh(WORLD, 2, 4)
    x, y = ufl.SpatialCoordinate(msh)
    bump = ufl.max_value(0, 1 - ((x - 0.1406) / 0.0138) ** 2) ** 2
    boundary = [eqflux.Dirichlet((bump * y, 0))]
    estimate = eqflux.estimate_error(*at_rest(msh), None, nu=1, boundary=boundary)
    assert not estimate.guaranteed
    assert estimate.bound > 1.5  # The half-plane's harmonic extension has 1.3.


def test_a_large_pressure_does_not_excuse_unresolved_data():
    msh = perturbed_mesh(WORLD, 2, 4)
    x, y = ufl.SpatialCoordinate(msh)
    u_h, p_h = at_rest(msh)
    p_h.x.array[:] = 1e5
    boundary = [eqflux.Dirichlet((ufl.sin(32 * np.pi * x) * y, 0))]
    notes = eqflux.estimate_error(u_h, p_h, None, nu=1e-10, boundary=boundary).notes
    assert any("does not resolve the Dirichlet data" in note for note in notes)


@pytest.mark.parametrize("method", ["local", "global", "classical"])
def test_exact_solutions_keep_the_guarantee(method):
    msh = perturbed_mesh(WORLD, 2, 4)
    top = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 1 - 1e-9)
    x, y = ufl.SpatialCoordinate(msh)
    poiseuille, half = ufl.as_vector([y * (1 - y), 0]), 1 / fem.Constant(msh, 2.0)
    for f, nu, condition, limit in (
        (None, 1, eqflux.Dirichlet((1, 0)), 1e-8),
        (None, 1, eqflux.Traction((0, 1), top), 1e-8),
        ((0, -9.81), 1, eqflux.Traction((0, -1e5), top), 1e-8),
        # UFL reduces these forces to literals.
        (ufl.as_vector([0, -9.81]), half, eqflux.Dirichlet(None), 1e-11),
        (ufl.grad(1 - x), half, eqflux.Dirichlet(None), 1e-11),
        (-ufl.div(ufl.grad(poiseuille)), half, eqflux.Dirichlet(poiseuille), 1e-11),
    ):
        problem = {"f": f, "nu": nu, "boundary": [condition]}
        solution = eqflux.solve_stokes(msh, pair="TH", **problem)
        estimate = eqflux.estimate_error(*solution, **problem, method=method)
        assert (estimate.guaranteed, estimate.notes) == (True, ())
        assert estimate.bound < limit


def test_an_outlet_of_one_facet():
    msh = perturbed_mesh(WORLD, 2, 5)
    x, y = ufl.SpatialCoordinate(msh)
    slot = mesh.locate_entities_boundary(msh, 1, lambda x: (x[0] > 0.99) & (abs(x[1] - 0.5) < 0.11))
    problem = {"f": (y**2, x), "nu": 1, "boundary": [eqflux.Traction(None, slot)]}
    solution = eqflux.solve_stokes(msh, pair="TH", **problem)
    local, least, trusting = (
        eqflux.estimate_error(*solution, **problem, **options)
        for options in ({}, {"method": "global"}, {"inf_sup": 0.38})
    )
    assert least.bound <= local.bound <= 1.1 * least.bound
    assert (local.guaranteed, trusting.guaranteed) == (True, False)


def test_a_slight_net_force_is_not_put_down_to_quadrature():
    msh = perturbed_mesh(WORLD, 2, 4)
    x, _ = ufl.SpatialCoordinate(msh)
    offset, boundary = fem.Constant(msh, 0.57), [eqflux.Traction(None, None)]
    f = (ufl.conditional(x > 0.43, 1.0, 0.0) - offset, 0)
    assert eqflux.estimate_error(*at_rest(msh), f, nu=1, boundary=boundary).guaranteed
    offset.value = 0.568
    with pytest.raises(ValueError, match=r"net force \[0.002"):
        eqflux.estimate_error(*at_rest(msh), f, nu=1, boundary=boundary)
