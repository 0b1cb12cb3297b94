"""Symmetric stress, varying viscosity, drag, convection and pressure-driven flow."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from boxes import wave_in_box
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from flows import (
    Flow,
    assembled_error,
    curl_flow,
    facet_integral,
    forced_flow,
    integrate,
    interpolant,
    perturbed_mesh,
    smooth_flow,
    velocity_error,
)
from meshes import shuffled_mesh, suited
from plain_stokes import MUMPS, solve_box, taylor_hood

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.bounds.convection import solenoidal_eigenvalue

WORLD = MPI.COMM_WORLD


def efficiency(flow, u_h, p_h, guaranteed=True, error=velocity_error, **options):
    estimate = eqflux.estimate_error(u_h, p_h, **flow.equation | options)
    assert (estimate.guaranteed, estimate.consistent) == (guaranteed, True), estimate.notes
    return estimate.bound / error(flow, u_h, 10)


def graded(contrast):
    return lambda y: ufl.exp(np.log(contrast) * y[1])


FLOWS = {
    "symmetric, open side": ("DTDD", 12, {"symmetric": True}, 1.3),
    "graded by 1e6": ("DTSS", 16, {"nu": graded(1e6)}, 1.3),
    "both, with every condition": ("DTSP", 16, {"nu": graded(1e6), "symmetric": True}, 1.3),
    "Brinkman": ("DTDD", 10, {"alpha": lambda y: 3e3 * (1 + y[0] ** 2)}, 2),
    "time step": ("DTSS", 10, {"alpha": 1e4, "symmetric": True}, 2),
    "tiny time step": ("DPSS", 10, {"alpha": 1e9}, np.inf),
    "3D": ("DTSSDD", 4, {"nu": graded(10), "symmetric": True}, 1.8),
}


@pytest.mark.long
@pytest.mark.parametrize("name", FLOWS)
def test_plain_taylor_hood(name):
    kinds, n, terms, limit = FLOWS[name]
    box = wave_in_box(WORLD, kinds, n, **terms)
    solution = solve_box(box)[1].split()
    for method in ("local", "global")[: 1 + (len(kinds) == 4)]:
        assert 1 <= efficiency(box.flow, *solution, boundary=box.boundary, method=method) <= limit


@pytest.mark.serial
def test_the_error_norm_is_that_of_dolfinx():
    box = wave_in_box(WORLD, "DTSS", 4, nu=graded(10), symmetric=True, alpha=30.0)
    u_h = solve_box(box)[1].sub(0)
    assert velocity_error(box.flow, u_h) == pytest.approx(assembled_error(box.flow, u_h), rel=1e-6)


def layered_flow(msh, contrast, at=0.5):
    """Free slip all round, and a viscosity that jumps at x = at, where the flow rests."""
    x, y = ufl.SpatialCoordinate(msh)
    at, contrast = fem.Constant(msh, at), fem.Constant(msh, float(contrast))
    nu = ufl.conditional(x > at, contrast, 1.0)
    # With a double root there, ν Du is that of one smooth field on both sides.
    width = ufl.conditional(x > at, 1 - at, at)
    psi = (1 - ufl.cos(np.pi * (x - at) / width)) * ufl.sin(np.pi * (x - at) / width) ** 3
    smooth = curl_flow(msh, psi * ufl.sin(np.pi * y), x * y, 1.0, symmetric=True)
    return Flow(smooth.u / nu, smooth.p, smooth.f, nu, symmetric=True)


@pytest.mark.parametrize(
    ("contrast", "at", "limit"), [(1e6, 0.5, 1.3), (1e-6, 0.5, 1.3), (30, 0.47, 20)]
)
def test_a_viscosity_that_jumps(contrast, at, limit):
    msh = mesh.create_unit_square(WORLD, 24, 8)
    flow, boundary = layered_flow(msh, contrast, at), [eqflux.Slip(None)]
    solution = eqflux.solve_stokes(msh, pair="TH", boundary=boundary, **flow.equation)
    assert 1 <= efficiency(flow, *solution, boundary=boundary) <= limit


@pytest.mark.parametrize("least", [1e-2, 1e-8])
def test_a_smooth_viscosity_with_a_weak_layer(least):
    """Shear under a unit traction has the slope 1/ν, and so the energy ∫ 1/ν."""
    msh = mesh.create_unit_square(WORLD, 4, 4)
    nu = fem.Constant(msh, least) + ufl.SpatialCoordinate(msh)[1]
    top, bottom = (mesh.locate_entities_boundary(msh, 1, lambda x, y=y: x[1] == y) for y in (1, 0))
    boundary = [
        eqflux.Traction((1, 0), top),
        eqflux.Dirichlet(None, bottom),
        eqflux.Traction(None, None),
    ]
    u_h, p_h = eqflux.solve_stokes(msh, None, nu=nu, pair="TH", boundary=boundary)
    estimate = eqflux.estimate_error(u_h, p_h, None, nu=nu, boundary=boundary, lower=True)
    energy = np.log(1 + 1 / least) + integrate(msh, nu * ufl.grad(u_h) ** 2 - 2 * u_h[0].dx(1))
    assert estimate.guaranteed and estimate.consistent
    assert estimate.lower_bound <= np.sqrt(energy / (0.5 + least)) <= estimate.bound


@pytest.mark.parametrize(
    ("kinds", "alpha"),
    [("TTTT", None), ("PPTT", None), ("SSTT", None), ("TTTT", 1e-3), ("PPTTTT", None)],
)
def test_pieces_that_no_wall_holds(kinds, alpha):
    box = wave_in_box(
        WORLD, kinds, 6 if len(kinds) == 4 else 2, tilt=0.4, symmetric=True, alpha=alpha
    )
    solution = eqflux.solve_stokes(box.msh, pair="TH", boundary=box.boundary, **box.flow.equation)
    solution[0].x.array[:] *= 1.01
    estimate = eqflux.estimate_error(*solution, boundary=box.boundary, order=2, **box.flow.equation)
    assert estimate.guaranteed, estimate.notes
    error = velocity_error(box.flow, solution[0], 10)
    assert estimate.terms.stress / 1.5 <= error <= estimate.bound


@pytest.mark.parametrize("parallel", [False, True])
def test_pressure_driven_microchannel(parallel):
    """Water in a channel of 1 mm by 0.1 mm, with an eddy so that Taylor-Hood is not exact."""
    msh = mesh.create_rectangle(WORLD, [[0, 0], [1e-3, 1e-4]], [40, 6])
    x, y = ufl.elem_div(ufl.SpatialCoordinate(msh), fem.Constant(msh, (1e-3, 1e-4)))
    psi = 5e-6 * (y**2 / 2 - y**3 / 3) + 1e-4 * (x * (1 - x)) ** 3 * (y * (1 - y)) ** 2
    flow = curl_flow(msh, psi, 101325 + 10 * (1 - x), 1e-3)
    ends = [
        mesh.locate_entities_boundary(msh, 1, lambda x, at=at: abs(x[0] - at) < 1e-9)
        for at in (0, 1e-3)
    ]
    boundary = [
        eqflux.Pressure(p, end, parallel) for p, end in zip((101335, 101325), ends, strict=True)
    ]
    solution = eqflux.solve_stokes(msh, pair="TH", boundary=boundary, **flow.equation)
    assert 1 <= efficiency(flow, *solution, boundary=boundary) <= 1.5


@pytest.mark.parametrize("pair", ["SV", "P2B"])
def test_a_gradient_force_changes_nothing(pair):
    msh = suited(perturbed_mesh(WORLD, 2, 5), pair)
    x, y = ufl.SpatialCoordinate(msh)
    strength, bounds = fem.Constant(msh, 0.0), []
    for terms in ({"nu": 1 + 9 * x, "symmetric": True}, {"nu": 1.0, "alpha": 2500.0}):
        stated = smooth_flow(msh, **terms).equation
        stated["f"] += strength * ufl.grad(ufl.sin(3 * x * y) + y**4)
        for strength.value in (0.0, 1e6):
            estimate = eqflux.estimate_error(
                *eqflux.solve_stokes(msh, pair=pair, **stated), **stated
            )
            assert estimate.guaranteed
            bounds.append(estimate.bound)
    assert bounds[1::2] == pytest.approx(bounds[::2], rel=0.02)


@pytest.mark.parametrize("method", ["local", "global"])
def test_a_lake_in_si_units(method):
    """A slow eddy in 100 m of water, under the atmosphere."""
    msh = eqflux.barycentric_refine(mesh.create_rectangle(WORLD, [[0, 0], [100, 100]], [8, 8]))
    x, y = ufl.SpatialCoordinate(msh) / 100
    flow = curl_flow(msh, 10 * (x * (1 - x) * y * (1 - y)) ** 2, 101325 + 9.81e5 * (1 - y), 1e-3)
    assert (
        1
        <= efficiency(flow, *eqflux.solve_stokes(msh, flow.f, nu=1e-3, pair="SV"), method=method)
        <= 1.5
    )


def picard(msh, flow):
    """Navier-Stokes by plain Taylor-Hood, with the flow's own boundary values."""
    space = taylor_hood(msh)
    (u, p), (v, q), w = ufl.TrialFunctions(space), ufl.TestFunctions(space), fem.Function(space)
    a = flow.nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
    a += ufl.dot(ufl.grad(u) * ufl.split(w)[0], v)
    f = interpolant(fem.functionspace(msh, ("DG", 4, (2,))), flow.f)
    collapsed = space.sub(0).collapse()[0]
    dofs = fem.locate_dofs_topological(
        (space.sub(0), collapsed), 1, mesh.exterior_facet_indices(msh.topology)
    )
    bcs = [fem.dirichletbc(interpolant(collapsed, flow.u, 6), dofs, space.sub(0))]
    problem = LinearProblem(
        a * ufl.dx,
        ufl.dot(f, v) * ufl.dx,
        bcs=bcs,
        petsc_options_prefix="picard_",
        petsc_options=MUMPS,
    )
    for _ in range(15):
        w.x.array[:] = problem.solve().x.array
    return w.split()


def test_a_slow_cavity_is_guaranteed():
    """Shih, Tan and Hwang's cavity, whose lid moves at 16 x² (1 - x)²."""
    msh = perturbed_mesh(WORLD, 2, 12)
    x, y = ufl.SpatialCoordinate(msh)
    flow = curl_flow(msh, 8 * (x * (1 - x)) ** 2 * (y**4 - y**2), x * y, 1.0, convection=1.0)
    solution, stated = (
        picard(msh, flow),
        {"convection": True, "boundary": [eqflux.Dirichlet(flow.u)]},
    )
    assert 1 <= efficiency(flow, *solution, **stated) <= 1.5
    estimate = eqflux.estimate_error(*solution, **flow.equation, **stated, lower=True)
    assert 0 < estimate.terms.convection
    assert 0 < estimate.lower_bound <= velocity_error(flow, solution[0])


def test_kovasznay_flow_gets_an_estimate():
    msh = mesh.create_rectangle(WORLD, [[-0.5, -0.5], [1.0, 1.5]], [12, 16])
    (x, y), decay = ufl.SpatialCoordinate(msh), 12.5 - np.sqrt(12.5**2 + 4 * np.pi**2)
    u = ufl.curl(y - ufl.exp(decay * x) * ufl.sin(2 * np.pi * y) / (2 * np.pi))
    flow = Flow(
        u, -ufl.exp(2 * decay * x) / 2, fem.Constant(msh, (0.0, 0.0)), fem.Constant(msh, 1 / 25)
    )
    stated = {"convection": True, "boundary": [eqflux.Dirichlet(u)]}
    assert 1 / 1.5 <= efficiency(flow, *picard(msh, flow), guaranteed=False, **stated) <= 1.5


@pytest.mark.serial
@pytest.mark.parametrize("sides", [(1.0, 1.0), (1.0, 3.0)])
def test_solenoidal_eigenvalue(sides):
    """It is below the Ritz value over stream functions, and within a third of it."""
    points, weights = np.polynomial.legendre.leggauss(30)
    shapes = [
        np.polynomial.Polynomial([1, 0, -1]) ** 2 * np.polynomial.Polynomial.basis(j)
        for j in range(8)
    ]
    tables = np.array([[shape.deriv(m)(points) for shape in shapes] for m in range(3)])
    gx, gy = (
        [(2 / side) ** (2 * m) * tables[m] * weights @ tables[m].T for m in range(3)]
        for side in sides
    )
    hessian = np.kron(gx[2], gy[0]) + 2 * np.kron(gx[1], gy[1]) + np.kron(gx[0], gy[2])
    ritz = scipy.linalg.eigvalsh(hessian, np.kron(gx[1], gy[0]) + np.kron(gx[0], gy[1]))[0]
    assert ritz / 3 < solenoidal_eigenvalue(np.array(sides)) < ritz


@pytest.mark.long
def test_a_wedge_with_stress_free_sides_converges_at_the_optimal_rate():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    msh.geometry.x[:, 1] *= 1 - 0.7 * msh.geometry.x[:, 0]
    rows = []
    while not rows or rows[-1][0] < 1500:
        x, y = ufl.SpatialCoordinate(msh)
        base = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] < 1e-12)
        boundary = [eqflux.Dirichlet(None, base), eqflux.Traction(None, None)]
        stated = {"f": (0, -1), "nu": 1, "symmetric": True, "boundary": boundary}
        estimate = eqflux.estimate_error(*eqflux.solve_stokes(msh, pair="TH", **stated), **stated)
        assert estimate.guaranteed
        rows.append((msh.topology.index_map(2).size_global, estimate.bound))
        msh, _ = eqflux.refine(msh, eqflux.mark(estimate.indicators, "dorfler", 0.8))
    cells, bounds = np.log([row for row in rows if row[0] > 150]).T
    assert -np.polyfit(cells, bounds, 1)[0] > 0.9


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "method"), [(2, "local"), (2, "global"), (3, "local")])
def test_the_returned_stress_is_symmetric_and_equilibrated(dim, method):
    """By UFL forms, against all divergence-free cubic fields that vanish on the one wall."""
    msh = shuffled_mesh(WORLD, dim, 3 if dim == 2 else 1)
    x = ufl.SpatialCoordinate(msh)
    wall = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] < 1e-9)
    f, t = (ufl.as_vector([x[(i + shift) % dim] - i for i in range(dim)]) for shift in (1, 0))
    stated = {
        "nu": 1 + x[0],
        "symmetric": True,
        "boundary": [eqflux.Dirichlet(None, wall), eqflux.Traction(t, None)],
    }
    solution = eqflux.solve_stokes(msh, f, pair="TH", **stated)
    stress = eqflux.estimate_error(*solution, f, **stated, method=method, order=2).stress

    space = fem.functionspace(msh, ("P", 3, (dim,)))
    v, q = ufl.TestFunction(space), ufl.TrialFunction(fem.functionspace(msh, ("DG", 2)))
    load = ufl.dot(f, v) * ufl.dx + ufl.dot(t, v) * ufl.ds
    load, work = (
        fem.assemble_vector(fem.form(form)).array
        for form in (load, ufl.inner(stress, ufl.grad(v)) * ufl.dx)
    )
    free = ~np.isin(np.arange(len(load)) // dim, fem.locate_dofs_topological(space, dim - 1, wall))
    matrix = assemble_matrix(fem.form(q * ufl.div(v) * ufl.dx))
    matrix.assemble()
    divergence = matrix[:, :]
    solenoidal = scipy.linalg.null_space(divergence[free].T, rcond=1e-10)
    assert np.linalg.norm(solenoidal.T @ (load - work)[free]) < 1e-10 * np.linalg.norm(
        solenoidal.T @ load[free]
    )
    tensors = stress.x.array.reshape(-1, dim, dim)
    assert np.abs(tensors - tensors.mT).max() < 1e-10 * np.abs(tensors).max()


def advice(box, **wrong):
    stated = box.flow.equation | {"boundary": box.boundary} | wrong
    estimate = eqflux.estimate_error(*solve_box(box)[1].split(), **stated)
    assert not estimate.consistent
    assert "does not solve" in str(estimate).splitlines()[0]
    return " ".join(estimate.notes)


def test_the_likely_mistake_is_named():
    box = wave_in_box(WORLD, "DTDD", 8, symmetric=True, nu=2.0)
    assert "pass symmetric=True" in advice(box, symmetric=False)
    assert "viscosity of 2 times" in advice(box, nu=1.0)
    robin = [box.boundary[0], eqflux.Traction(box.traction + 5 * box.flow.u, box.facets["T"])]
    assert "Periodic sides, Robin" in advice(box, boundary=robin)
    assert "greater by 40 u" in advice(wave_in_box(WORLD, "DTDD", 8, alpha=40.0), alpha=None)

    box = wave_in_box(WORLD, "TTDD", 8)
    inlet = eqflux.Traction(box.traction + 3 * ufl.FacetNormal(box.msh), box.sides[0])
    boundary = [box.boundary[0], inlet, eqflux.Traction(box.traction, box.sides[1])]
    assert "higher by 3 on the open side at (0, 0.5); add boundary=[Pressure" in advice(
        box, boundary=boundary
    )

    box = wave_in_box(WORLD, "DTSS", 8)
    boundary = [*box.boundary[:2], eqflux.Traction(None, box.facets["S"])]
    assert "add boundary=[Slip(facets)]" in advice(box, boundary=boundary)

    msh = perturbed_mesh(WORLD, 2, 8)
    x, y = ufl.SpatialCoordinate(msh)
    flow = curl_flow(msh, ufl.sin(2 * x) * ufl.sin(y + x * y), x * y, 0.05, convection=1.0)
    estimate = eqflux.estimate_error(
        *picard(msh, flow), **flow.equation, boundary=[eqflux.Dirichlet(flow.u)]
    )
    assert "pass convection=1" in " ".join(estimate.notes)


@pytest.mark.quick
def test_relative_and_equation():
    box = wave_in_box(WORLD, "DTSS", 3, symmetric=True, alpha=5.0, nu=2.0)
    u_h, p_h = eqflux.solve_stokes(box.msh, pair="TH", boundary=box.boundary, **box.flow.equation)
    estimate = eqflux.estimate_error(u_h, p_h, boundary=box.boundary, **box.flow.equation)
    at_rest = forced_flow(box.msh, fem.Function(u_h.function_space), box.flow.p, 2.0, True, 5.0)
    assert estimate.relative == pytest.approx(estimate.bound / velocity_error(at_rest, u_h))
    for words in ("∇u + ∇uᵀ", "ν = 2, α = 5", "free slip on 6 facets", "a given traction"):
        assert words in estimate.equation
    pull = box.flow.viscous_stress(box.flow.u) - box.flow.p * ufl.Identity(2)
    net = [facet_integral(box.msh, t, box.facets["T"]) for t in pull * ufl.FacetNormal(box.msh)]
    assert f"the net force ({net[0]:.4g}, {net[1]:.4g})" in estimate.equation


def test_a_viscosity_of_the_solution_is_no_guarantee():
    msh = perturbed_mesh(WORLD, 2, 3)
    u_h, p_h = fem.Function(taylor_hood(msh)).split()
    estimate = eqflux.estimate_error(u_h, p_h, (0, 1), nu=1 + ufl.grad(u_h) ** 2)
    assert not estimate.guaranteed
    assert "nu depends on the solution" in estimate.notes[0]


BAD = {
    r"nu must be positive, but it is -0.5 at \(0, ": lambda x, other: {"nu": x[0] - 0.5},
    "nu must be positive, but it reaches zero": lambda x, other: {"nu": x[0] ** 2},
    r"alpha must be zero or positive, but it is -1 at \(": lambda x, other: {"alpha": x[1] - 1},
    "alpha must be zero or positive, not -1": lambda x, other: {"alpha": -1},
    "nu is defined on a different mesh": lambda x, other: {"nu": 1 + other[0]},
    "alpha is defined on a different mesh": lambda x, other: {"alpha": 1 + other[0]},
    r"nu has shape \(2,\)": lambda x, other: {"nu": x},
    "alpha must be a real number": lambda x, other: {"alpha": (1, 2)},
    "symmetric must be True or False": lambda x, other: {"symmetric": "yes"},
    "constant density": lambda x, other: {"convection": x[0]},
    "With alpha, order must be at least 2": lambda x, other: {"alpha": 1, "order": 1},
    '"mcs" does not cover symmetric=True': lambda x, other: {"symmetric": True, "method": "mcs"},
    '"classical" does not cover a varying nu': lambda x, other: {
        "nu": 1 + x[0],
        "method": "classical",
    },
    "inf_sup does not cover alpha": lambda x, other: {"alpha": 1, "inf_sup": 0.3},
}


@pytest.mark.quick
@pytest.mark.timeout(120)
@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    meshes = [mesh.create_unit_square(WORLD, 2, 2) for _ in range(2)]
    options = {"nu": 1.0} | BAD[message](*map(ufl.SpatialCoordinate, meshes))
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        eqflux.estimate_error(*fem.Function(taylor_hood(meshes[0])).split(), None, **options)
