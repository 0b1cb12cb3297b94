"""Other people's solutions, on about 400 triangles: any element, form, solver and conditions."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import wave_in_box
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from flows import curl_flow, perturbed_mesh, smooth_flow, velocity_error
from plain_stokes import MUMPS, dirichlet, solve, taylor_hood

import dolfinx_eqflux as eqflux

WORLD = MPI.COMM_WORLD


def check(flow, u_h, p_h, limit=2, **conditions):
    before = u_h.x.array.copy()
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0, **conditions)
    assert estimate.guaranteed, estimate.notes
    assert 1 <= estimate.bound / velocity_error(flow, u_h) <= limit
    assert np.array_equal(u_h.x.array, before)
    return " ".join(estimate.notes)


def lagrange(degree, **options):
    return basix.ufl.element("Lagrange", "triangle", degree, **options)


def mini(shape=None):
    bubble = basix.ufl.element("Bubble", "triangle", 3, shape=shape)
    return basix.ufl.enriched_element([lagrange(1, shape=shape), bubble])


def stabilisation(u, p, v, q):
    size = ufl.CellDiameter(ufl.domain.extract_unique_domain(p))
    return -0.05 * size**2 * ufl.dot(ufl.grad(p), ufl.grad(q)) * ufl.dx


EQUISPACED = {"lagrange_variant": basix.LagrangeVariant.equispaced}
ELEMENTS = {
    "P2": (lagrange(2, shape=(2,)), lagrange(1)),
    "P3": (lagrange(3, shape=(2,)), lagrange(2)),
    "P4, equispaced": (lagrange(4, shape=(2,), **EQUISPACED), lagrange(3)),
    "Scott-Vogelius P4": (lagrange(4, shape=(2,)), lagrange(3, discontinuous=True)),
    "MINI": (basix.ufl.blocked_element(mini(), shape=(2,)), lagrange(1)),
    "MINI, not blocked": (mini((2,)), lagrange(1)),
    "stabilised": (lagrange(1, shape=(2,)), lagrange(1)),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_any_element(name):
    msh = perturbed_mesh(WORLD, 2, 14)
    flow = smooth_flow(msh, 1.0)
    space = fem.functionspace(msh, basix.ufl.mixed_element(ELEMENTS[name]))
    bcs = [dirichlet(space.sub(0))]
    w = solve(space, flow.f, bcs, stabilisation if name == "stabilised" else None)
    notes = check(flow, *w.split(), bcs=bcs)
    assert "does not solve" not in notes
    assert ("boundary=" in notes) == name.startswith(("MINI", "stabilised"))


FORMS = {
    "flipped": lambda f: lambda u, p, v, q: 2 * (p * ufl.div(v) + q * ufl.div(u)) * ufl.dx,
    "symmetric, grad-div": lambda f: (
        lambda u, p, v, q: (
            (ufl.inner(ufl.grad(u).T, ufl.grad(v)) + ufl.div(u) * ufl.div(v)) * ufl.dx
        )
    ),
    "coarse quadrature": lambda f: (
        lambda u, p, v, q: ufl.dot(f, v) * ufl.dx - ufl.dot(f, v) * ufl.dx(degree=3)
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_any_form(name):
    msh = perturbed_mesh(WORLD, 2, 14)
    flow, space = smooth_flow(msh, 1.0), taylor_hood(msh)
    w = solve(space, flow.f, [dirichlet(space.sub(0))], FORMS[name](flow.f))
    for method in ("local", "global"):
        notes = check(flow, *w.split(), method=method)
        assert ("flipped" in notes) == (name == "flipped")
        assert "does not solve" not in notes


@pytest.mark.parametrize("steps", [3, 30, 300])
def test_solve_stopped_early(steps):
    box = wave_in_box(WORLD, "DDDD", 14)
    space = taylor_hood(box.msh)
    options = {"ksp_type": "minres", "pc_type": "none", "ksp_max_it": steps}
    options["ksp_error_if_not_converged"] = False
    w = solve(space, box.flow.f, [dirichlet(space.sub(0), box.flow.u)], options=options)
    check(box.flow, *w.split(), limit=4, boundary=[eqflux.Dirichlet(box.flow.u)])


def natural_terms(box):
    """The traction, and Nitsche's terms on the slip facets."""
    msh, (opening, slip) = box.msh, (box.facets[kind] for kind in "TS")
    facets, kinds = np.r_[opening, slip], np.repeat([1, 2], [len(opening), len(slip)])
    order = np.argsort(facets)
    tags = mesh.meshtags(msh, msh.topology.dim - 1, facets[order], kinds[order].astype(np.int32))
    ds, n = ufl.Measure("ds", msh, subdomain_data=tags), ufl.FacetNormal(msh)

    def terms(u, p, v, q):
        u_n, v_n = ufl.dot(u, n), ufl.dot(v, n)
        nitsche = (p - ufl.dot(ufl.grad(u) * n, n)) * v_n + (q - ufl.dot(ufl.grad(v) * n, n)) * u_n
        nitsche += 40 / ufl.CellDiameter(msh) * u_n * v_n
        return nitsche * ds(2) - ufl.dot(box.traction, v) * ds(1)

    return terms


@pytest.mark.parametrize(
    ("kinds", "tilt"), [("DDDD", 0), ("DTDD", 0), ("DTSS", 0.4), ("DDSD", 0.4), ("DTDDDD", 0)]
)
def test_stated_conditions(kinds, tilt):
    box = wave_in_box(WORLD, kinds, 14 if len(kinds) == 4 else 4, tilt=tilt)
    space = taylor_hood(box.msh)
    bcs = [dirichlet(space.sub(0), box.flow.u, box.facets["D"])]
    u_h, p_h = solve(space, box.flow.f, bcs, natural_terms(box)).split()
    assert not check(box.flow, u_h, p_h, boundary=box.boundary)

    # Neither the pressure's sign nor its constant matters.
    other = p_h.collapse()
    other.x.array[:] = 7 - other.x.array
    assert "does not solve" not in check(box.flow, u_h, other, boundary=box.boundary)


def channel(slip):
    """A flow from x = 0 with no traction at x = 1, and a wall or a mirror line at y = 0."""
    msh = perturbed_mesh(WORLD, 2, 14)
    x, y = ufl.SpatialCoordinate(msh)
    mean, eddy = (
        (y - y**3 / 3, y * (1 - y**2) ** 2) if slip else (y**2 / 2 - y**3 / 3, (y - y**2) ** 2)
    )
    flow = curl_flow(msh, mean + 9 * x**2 * (1 - x) ** 3 * eddy, (1 - x) * y**3, 1.0)
    low = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] < 1e-9)
    rest = mesh.locate_entities_boundary(msh, 1, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
    return msh, flow, low, rest


@pytest.mark.parametrize("slip", [False, True])
def test_outlet_and_slip_from_bcs_on_a_mixed_space(slip):
    msh, flow, low, rest = channel(slip)
    space = taylor_hood(msh)
    bcs = [dirichlet(space.sub(0), flow.u, rest), dirichlet(space.sub(0).sub(1), None, low)]
    bcs += [] if slip else [dirichlet(space.sub(0).sub(0), None, low)]
    w = solve(space, flow.f, bcs)
    assert "values that bcs set" in check(flow, *w.split(), bcs=bcs)
    ignored = dirichlet(space.sub(1))
    check(flow, w.sub(0).collapse(), w.sub(1).collapse(), bcs=[*bcs, ignored])


def test_bcs_on_separate_spaces():
    msh, flow, low, rest = channel(slip=True)
    spaces = [fem.functionspace(msh, element) for element in ELEMENTS["P2"]]
    (u, p), (v, q) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
    inflow, normal = fem.Function(spaces[0]), spaces[0].sub(1)
    inflow.interpolate(fem.Expression(flow.u, spaces[0].element.interpolation_points))
    bcs = [
        fem.dirichletbc(inflow, fem.locate_dofs_topological(spaces[0], 1, rest)),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(normal, 1, low), normal),
    ]
    viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    u_h, p_h = LinearProblem(
        [[viscous, -p * ufl.div(v) * ufl.dx], [-q * ufl.div(u) * ufl.dx, None]],
        [ufl.dot(flow.f, v) * ufl.dx, fem.Constant(msh, 0.0) * q * ufl.dx],
        bcs=bcs,
        kind="mpi",
        petsc_options_prefix="blocks_",
        petsc_options=MUMPS,
    ).solve()
    ignored = fem.dirichletbc(0.0, fem.locate_dofs_topological(spaces[1], 1, low), spaces[1])
    check(flow, u_h, p_h, bcs=[*bcs, ignored])


@pytest.mark.parametrize("degree", [1, 2])
def test_bcs_on_a_velocity_made_of_scalar_spaces(degree):
    msh = perturbed_mesh(WORLD, 2, 6)
    space = fem.functionspace(msh, basix.ufl.mixed_element([lagrange(degree)] * 2))
    u_h, p_h = fem.Function(space), fem.Function(fem.functionspace(msh, lagrange(1)))
    f, bcs = smooth_flow(msh, 1.0).f, [dirichlet(space.sub(i)) for i in range(2)]
    walls = eqflux.estimate_error(u_h, p_h, f, nu=1.0).bound
    assert eqflux.estimate_error(u_h, p_h, f, nu=1.0, bcs=bcs).bound == pytest.approx(walls)

    # On a copy, only the element tells a component from the pressure.
    copy = fem.Function(fem.functionspace(msh, lagrange(degree, shape=(2,))))
    if degree == 2:
        assert eqflux.estimate_error(copy, p_h, f, nu=1.0, bcs=bcs).bound == pytest.approx(walls)
    else:
        with pytest.raises(ValueError, match="pressure alone"):
            eqflux.estimate_error(copy, p_h, f, nu=1.0, bcs=bcs)


@pytest.mark.parametrize("graded", [False, True])
def test_cavity(graded):
    msh = mesh.create_unit_square(WORLD, 14, 14)
    msh.geometry.x[:, 1] += (
        graded * 0.3 * msh.geometry.x[:, 0] * np.sin(np.pi * msh.geometry.x[:, 1])
    )
    space, rest = taylor_hood(msh), fem.Constant(msh, (0.0, 0.0))
    lid = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 1 - 1e-9)
    bcs = [dirichlet(space.sub(0)), dirichlet(space.sub(0), fem.Constant(msh, (1.0, 0.0)), lid)]
    w = solve(space, rest, bcs)
    estimate = eqflux.estimate_error(*w.split(), None, nu=1.0, bcs=bcs)
    size = np.sqrt(WORLD.allreduce(fem.assemble_scalar(fem.form(ufl.grad(w.sub(0)) ** 2 * ufl.dx))))
    assert 0 < estimate.bound < size
    assert not estimate.guaranteed
    assert "data jump" in estimate.notes[-1]
    assert not any("net flux" in note for note in estimate.notes)
    x, y, _ = mesh.compute_midpoints(msh, 2, eqflux.mark(estimate.indicators, theta=0.5)).T
    assert (np.hypot(np.minimum(x, 1 - x), 1 - y) < 0.15).all()

    jumping = eqflux.estimate_error(
        *w.split(), None, nu=1, boundary=[eqflux.Dirichlet((1, 0), lid)]
    )
    assert not jumping.guaranteed
    assert np.isfinite(jumping.bound)
    assert "data jump" in jumping.notes[0]

    w.x.array[:] = 0.0
    assert 0.9 * size < eqflux.estimate_error(*w.split(), None, nu=1.0, bcs=bcs).bound < 3 * size


def test_a_loose_correction_is_no_guarantee():
    msh = perturbed_mesh(WORLD, 2, 6)
    u_h, p_h = fem.Function(taylor_hood(msh)).split()
    options = {"pc_type": "jacobi", "ksp_rtol": 0.1}
    estimate = eqflux.estimate_error(u_h, p_h, smooth_flow(msh, 1.0).f, nu=1, petsc_options=options)
    assert not estimate.guaranteed
    assert "not in equilibrium" in estimate.notes[-1]


@pytest.mark.parametrize("method", ["local", "global"])
def test_wrong_viscosity_or_force_is_noted(method):
    msh = perturbed_mesh(WORLD, 2, 6)
    flow, space = smooth_flow(msh, 1.0), taylor_hood(msh)
    w = solve(space, flow.f, [dirichlet(space.sub(0))])
    for f, nu in ((flow.f, 3.0), (None, 1.0)):
        notes = eqflux.estimate_error(*w.split(), f, nu=nu, method=method).notes
        assert any("does not solve the stated problem" in note for note in notes)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_p1_outlet_that_looks_like_a_wall_is_no_guarantee(dim):
    msh = (
        mesh.create_unit_square(WORLD, 4, 1) if dim == 2 else mesh.create_unit_cube(WORLD, 3, 3, 3)
    )
    u_h, p_h = (fem.Function(fem.functionspace(msh, e)) for e in (("P", 1, (dim,)), ("P", 1)))
    walls = mesh.locate_entities_boundary(
        msh, dim - 1, lambda x: (abs(x[1:dim] - 0.5) > 0.49).any(axis=0)
    )
    dofs = fem.locate_dofs_topological(u_h.function_space, dim - 1, walls)
    bcs = [fem.dirichletbc(np.zeros(dim), dofs, u_h.function_space)]
    estimate = eqflux.estimate_error(u_h, p_h, np.eye(dim)[0], nu=1.0, bcs=bcs)
    assert not estimate.guaranteed
    assert "P1 trace" in estimate.notes[0]
    assert "in doubt" in estimate.notes[1]


def test_a_p1_outlet_between_a_wall_and_a_slip_wall():
    msh = mesh.create_unit_cube(WORLD, 3, 3, 3)
    u_h, p_h = (fem.Function(fem.functionspace(msh, e)) for e in (("P", 1, (3,)), ("P", 1)))
    slip, wall = (
        mesh.locate_entities_boundary(msh, 2, lambda x, i=i: abs(x[i] - 0.5) > 0.49) for i in (1, 2)
    )
    space = u_h.function_space
    bcs = [
        fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, wall), space),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(1), 2, slip), space.sub(1)),
    ]
    boundary = [eqflux.Dirichlet(None, wall), eqflux.Slip(slip), eqflux.Traction(None, None)]
    read, stated = (
        eqflux.estimate_error(u_h, p_h, (1, 0, 0), nu=1.0, **conditions)
        for conditions in ({"bcs": bcs}, {"boundary": boundary})
    )
    assert read.bound == pytest.approx(stated.bound)
    assert (read.guaranteed, stated.guaranteed) == (False, True)


def test_a_spurious_pressure_leaves_the_bound_sharp():
    msh = mesh.create_unit_square(WORLD, 14, 14)
    flow = smooth_flow(msh, 1.0)
    u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=1.0, pair="P2B")
    spike = fem.Function(fem.functionspace(msh, ("DG", 0)))
    spike.interpolate(lambda x: 1.0 * (x[0] - x[1] > 13 / 14))
    points = p_h.function_space.element.interpolation_points
    p_h.interpolate(fem.Expression(p_h + 100 * spike, points))
    assert "spurious" in check(flow, u_h, p_h, limit=1.2)


def test_a_viscosity_made_of_constants():
    msh = perturbed_mesh(WORLD, 2, 4)
    u_h, p_h = fem.Function(taylor_hood(msh)).split()
    f, nu = smooth_flow(msh, 1.0).f, fem.Constant(msh, (1.0, 2.0))[1] / fem.Constant(msh, 8.0)
    bounds = [eqflux.estimate_error(u_h, p_h, f, nu=value).bound for value in (nu, 0.25)]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-12)


@pytest.mark.parametrize("method", ["local", "global"])
def test_rest_under_gravity_with_no_pressure(method):
    u_h, p_h = fem.Function(taylor_hood(perturbed_mesh(WORLD, 2, 4))).split()
    estimate = eqflux.estimate_error(u_h, p_h, (0, -9.81), nu=1.0, method=method)
    assert estimate.guaranteed
    assert estimate.bound < 1e-10


def test_bcs_on_the_whole_mixed_space_and_an_enriched_order():
    msh = perturbed_mesh(WORLD, 2, 14)
    enriched = basix.ufl.enriched_element([lagrange(2), basix.ufl.element("Bubble", "triangle", 3)])
    pair = [basix.ufl.blocked_element(enriched, shape=(2,)), lagrange(1, discontinuous=True)]
    flow, space = smooth_flow(msh, 1.0), fem.functionspace(msh, basix.ufl.mixed_element(pair))
    bcs = [fem.dirichletbc(fem.Function(space), dirichlet(space.sub(0)).dof_indices()[0].copy())]
    w = solve(space, flow.f, bcs)
    check(flow, *w.split(), bcs=bcs)
    stress = eqflux.estimate_error(*w.split(), flow.f, nu=1.0).stress
    assert stress.ufl_element().degree == 2
