"""The public call: other people's solutions, the result, and bad input."""

import dataclasses

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from flows import perturbed_mesh, smooth_flow, velocity_error

import dolfinx_eqflux as eqflux
from dolfinx_eqflux import estimate as estimate_module
from dolfinx_eqflux.problem.conformity import check_conformity
from dolfinx_eqflux.problem.problem import create_problem

WORLD = MPI.COMM_WORLD


def plain_solve(msh, f, variant="plain"):
    """Solve with nu = 1 in a mixed space, as a DOLFINx user would."""

    def lagrange(degree, **options):
        return basix.ufl.element("Lagrange", msh.basix_cell(), degree, **options)

    degree = {"P3": 3, "P4": 4, "stabilised": 1}.get(variant, 2)
    velocity = lagrange(degree, shape=(2,))
    if variant == "MINI":
        bubble = basix.ufl.element("Bubble", msh.basix_cell(), 3)
        enriched = basix.ufl.enriched_element([lagrange(1), bubble])
        velocity = basix.ufl.blocked_element(enriched, shape=(2,))
    space = fem.functionspace(
        msh, basix.ufl.mixed_element([velocity, lagrange(max(1, degree - 1))])
    )
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    sign = -1 if variant == "flipped" else 1
    integrand = ufl.inner(ufl.grad(u), ufl.grad(v)) - sign * (p * ufl.div(v) + q * ufl.div(u))
    if variant == "symmetric, grad-div":
        integrand += ufl.inner(ufl.grad(u).T, ufl.grad(v)) + ufl.div(u) * ufl.div(v)
    if variant == "stabilised":
        integrand -= 0.05 * ufl.CellDiameter(msh) ** 2 * ufl.dot(ufl.grad(p), ufl.grad(q))
    load = ufl.dot(f, v) * (ufl.dx(degree=3) if variant == "coarse quadrature" else ufl.dx)
    msh.topology.create_connectivity(1, 2)
    collapsed = space.sub(0).collapse()[0]
    facets = mesh.exterior_facet_indices(msh.topology)
    dofs = fem.locate_dofs_topological((space.sub(0), collapsed), 1, facets)
    return LinearProblem(
        integrand * ufl.dx,
        load,
        bcs=[fem.dirichletbc(fem.Function(collapsed), dofs, space.sub(0))],
        petsc_options_prefix="plain_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 200,
            "mat_mumps_icntl_24": 1,
            "ksp_error_if_not_converged": True,
        },
    ).solve()


@pytest.fixture
def solution():
    msh = perturbed_mesh(WORLD, 2, 6)
    flow = smooth_flow(msh, 1.0)
    return (*plain_solve(msh, flow.f).split(), flow)


@pytest.mark.parametrize(
    "variant",
    ["plain", "flipped", "symmetric, grad-div", "coarse quadrature"]
    + ["P3", "P4", "MINI", "stabilised"],
)
def test_any_element_and_form(variant):
    msh = perturbed_mesh(WORLD, 2, 14)
    flow = smooth_flow(msh, 1.0)
    w = plain_solve(msh, flow.f, variant)
    before = w.x.array.copy()
    estimate = eqflux.estimate_error(*w.split(), flow.f, nu=1.0)
    assert estimate.guaranteed
    assert 1 <= estimate.bound / velocity_error(flow, w.sub(0)) <= 2
    assert any("flipped" in note for note in estimate.notes) == (variant == "flipped")
    assert not any("does not solve" in note for note in estimate.notes)
    assert np.array_equal(w.x.array, before)


@pytest.mark.parametrize("factor", [0.0, 0.5, None])
def test_algebraic_error_is_covered(solution, factor):
    u_h, p_h, flow = solution
    u_h = u_h.collapse()
    u_h.x.array[:] *= np.cos(40 * u_h.x.array) ** 2 if factor is None else factor
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0)
    assert estimate.guaranteed
    assert 1 <= estimate.bound / velocity_error(flow, u_h) <= 4


def test_wrong_viscosity_or_force_is_noted(solution):
    u_h, p_h, flow = solution
    for f, nu in ((flow.f, 3.0), (None, 1.0)):
        notes = eqflux.estimate_error(u_h, p_h, f, nu=nu).notes
        assert any("does not solve the stated problem" in note for note in notes)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0.0), (1e4, 0.0), (1.0, 1e5)])
def test_units_do_not_matter(scale, shift):
    bounds = []
    for length, origin in ((1.0, 0.0), (scale, shift)):
        msh = perturbed_mesh(WORLD, 2, 6)
        msh.geometry.x[:, :2] = length * msh.geometry.x[:, :2] + origin
        size = fem.Constant(msh, length)
        x, y = (ufl.SpatialCoordinate(msh) - fem.Constant(msh, (origin, origin))) / size
        f = ufl.as_vector([y**3, x * y]) / size**2
        estimate = eqflux.estimate_error(*eqflux.solve_stokes(msh, f, nu=1, pair="TH"), f, nu=1)
        assert estimate.guaranteed
        bounds.append(estimate.bound)
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-5)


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


def fields(msh, family="Lagrange", dtype=np.float64):
    spaces = ((family, 2, (msh.geometry.dim,)), ("Lagrange", 1))
    return [fem.Function(fem.functionspace(msh, space), dtype=dtype) for space in spaces]


def square(**options):
    return mesh.create_unit_square(WORLD, 3, 3, **options)


@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "best"}, ValueError, "'local', 'global', 'mcs', 'classical'"),
        ({"constants": "none"}, ValueError, "'computed', 'unit'"),
        ({"nu": 0.0}, ValueError, "nu must be positive"),
        ({"nu": np.nan}, ValueError, "nu is not finite"),
        ({"nu": "1"}, TypeError, "nu must be"),
        ({"order": 5}, ValueError, "order must be at most 4"),
        ({"sweeps": -1}, ValueError, "sweeps"),
        ({"sweeps": 1.5}, TypeError, "sweeps"),
        ({"inf_sup": 0.0}, ValueError, "inf_sup"),
        ({"f": (1.0, 2.0, 3.0)}, ValueError, "f has shape"),
        ({"f": (1.0, np.inf)}, ValueError, "f is not finite"),
        ({"f": lambda x: x}, TypeError, "callable"),
    ],
)
def test_bad_option(options, error, message):
    with pytest.raises(error, match=message):
        eqflux.estimate_error(*fields(square()), **({"f": None, "nu": 1.0} | options))


def one_triangle(points, degree=1):
    points = np.array(points, dtype=float)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", degree, shape=points.shape[1:]))
    cells, mine = np.arange(len(points))[None], slice(None if WORLD.rank == 0 else 0)
    return mesh.create_mesh(WORLD, cells[mine], domain, points[mine])


def second_order(bulge):
    return one_triangle([[0, 0], [1, 0], [0, 1], [0.5, 0.5 + bulge], [0, 0.5], [0.5, 0]], 2)


def filled(value):
    u_h, p_h = fields(square())
    if WORLD.rank == WORLD.size - 1:
        u_h.x.array[:] = value
    if not np.isnan(value):
        u_h.x.scatter_forward()
    return u_h, p_h


BAD_FIELDS = {
    "swapped": lambda: fields(square())[::-1],
    "different meshes": lambda: (fields(square())[0], fields(square())[1]),
    "u_h is not finite": lambda: filled(np.nan),
    "not zero on the boundary": lambda: filled(1e-20),
    "discontinuous": lambda: fields(square(), "DG"),
    "complex": lambda: fields(square(), dtype=np.complex128),
    "single precision": lambda: fields(square(dtype=np.float32), dtype=np.float32),
    "quadrilateral": lambda: fields(square(cell_type=mesh.CellType.quadrilateral)),
    "manifold": lambda: fields(one_triangle(np.eye(3))),
    "zero volume": lambda: fields(one_triangle([[0, 0], [1, 1], [2, 2]])),
    "curved": lambda: fields(second_order(0.1)),
}


@pytest.mark.timeout(120)
@pytest.mark.parametrize("cause", BAD_FIELDS)
def test_bad_fields(cause):
    arguments = BAD_FIELDS[cause]()
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=cause):
        eqflux.estimate_error(*arguments, None, nu=1.0)


def test_values_that_jump_are_refused():
    broken = fem.functionspace(square(), ("DG", 2, (2,)))
    u_h = fem.Function(broken)
    u_h.x.array[:] = np.random.default_rng(0).random(len(u_h.x.array))
    problem = dataclasses.replace(create_problem(*fields(broken.mesh), None, 1.0), u_h=u_h)
    with pytest.raises(ValueError, match="discontinuous"):
        check_conformity(problem)


def test_varying_viscosity_is_refused():
    u_h, p_h = fields(square())
    with pytest.raises(NotImplementedError, match="varying"):
        eqflux.estimate_error(u_h, p_h, None, nu=p_h)


def test_straight_second_order_geometry_is_accepted():
    bounds = []
    for msh in (second_order(0.0), one_triangle([[0, 0], [1, 0], [0, 1]])):
        f = ufl.perp(ufl.SpatialCoordinate(msh))
        bounds.append(eqflux.estimate_error(*fields(msh), f, nu=1.0).bound)
    assert bounds[0] == pytest.approx(bounds[1])
    assert bounds[0] > 0
