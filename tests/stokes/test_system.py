"""The solver's equations, conditions, meshes and iteration, against exact flows."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from flows import GHOSTED, mesh_from_arrays, perturbed_arrays
from meshes import shuffled_mesh, suited

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.equation import create_equation
from dolfinx_eqflux.problem.load import project_load
from dolfinx_eqflux.problem.walls import WallValues
from dolfinx_eqflux.stokes import system

WORLD = MPI.COMM_WORLD
# Iterations are slow where ranks share cores, so only a few run in parallel.
SOLVERS = [None, pytest.param({"pc_type": "fieldsplit"}, marks=pytest.mark.serial)]


def gap(function, exact):
    """The greatest difference at a point inside each cell, by DOLFINx's own evaluation."""
    msh = function.function_space.mesh
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    point = np.array([[0.1, 0.2, 0.3][:dim]])
    space = fem.functionspace(
        msh, basix.ufl.quadrature_element(msh.basix_cell(), points=point, weights=np.ones(1))
    )
    x = space.tabulate_dof_coordinates()[space.dofmap.list[cells, 0]]
    found = function.eval(x, cells).reshape(len(cells), function.function_space.value_size)
    expected = np.array([np.ravel(exact(tuple(place[:dim]))) for place in x]).reshape(found.shape)
    return WORLD.allreduce(np.abs(found - expected).max(initial=0.0), op=MPI.MAX)


def values(expr):
    """A UFL expression of the coordinates as a Python function."""
    plain = ufl.algorithms.expand_derivatives(expr)
    return lambda x: [plain(x, component=index) for index in np.ndindex(plain.ufl_shape)]


def stress(u, p, nu, symmetric):
    return nu * (ufl.grad(u) + int(symmetric) * ufl.grad(u).T) - p * ufl.Identity(len(u))


@dataclass
class Case:
    msh: mesh.Mesh
    u: ufl.core.expr.Expr
    p: ufl.core.expr.Expr
    f: ufl.core.expr.Expr
    arguments: dict

    def solve(self, pair, **options):
        return eqflux.solve_stokes(self.msh, self.f, pair=pair, **self.arguments, **options)

    def errors(self, u_h, p_h):
        return gap(u_h, values(self.u)), gap(p_h, values(self.p))


def quadratic_flow(dim, n, pair, symmetric=True, varying=True, alpha=3.0):
    """A tilted box with a parallel inlet, a slip side, a traction, and moving walls."""
    upper, rng = np.triu(np.ones((dim, dim)), 1), np.random.default_rng(0)
    turn, (points, cells) = scipy.linalg.expm(0.4 * (upper.T - upper)), perturbed_arrays(dim, n)
    msh = suited(mesh_from_arrays(WORLD, points @ turn.T, rng.permuted(cells, axis=1)), pair)
    y = ufl.as_matrix(turn.T.tolist()) * ufl.SpatialCoordinate(msh)
    along = 1 + (dim - 2) * y[0] ** 2 + ufl.dot(y, y)
    u = ufl.as_matrix(turn.tolist()) * ufl.as_vector([along, *(-2 * y[0] * t for t in list(y)[1:])])
    p = 2 + y[0] - 3 * y[1]
    nu, alpha = (2 + y[0] + y[1] ** 2, alpha * (1 + y[1])) if varying else (2.0, alpha)
    total = stress(u, p, nu, symmetric)

    def side(axis, value):
        return mesh.locate_entities_boundary(
            msh, dim - 1, lambda x: np.isclose(turn[:, axis] @ x[:dim], value)
        )

    boundary = [
        eqflux.Pressure(p, side(0, 0), parallel=True),
        eqflux.Slip(side(1, 0)),
        eqflux.Traction(total * ufl.FacetNormal(msh), side(0, 1)),
        eqflux.Dirichlet(u),
    ]
    arguments = {"nu": nu, "symmetric": symmetric, "alpha": alpha, "boundary": boundary}
    return Case(msh, u, p, alpha * u - ufl.div(total), arguments)


@pytest.mark.parametrize(
    ("dim", "pair", "symmetric", "varying"),
    [
        (2, "TH", True, True),
        (2, "TH", False, True),
        (2, "SV", True, False),
        (2, "BDM", True, True),
        (2, "BDM", False, False),
        (3, "TH", True, False),
        (3, "BDM", True, False),
    ],
)
def test_quadratic_flow_is_reproduced(dim, pair, symmetric, varying):
    case = quadratic_flow(dim, 5 - dim, pair, symmetric, varying)
    assert max(case.errors(*case.solve(pair))) < 1e-9


@pytest.mark.serial
@pytest.mark.parametrize(("pair", "rate"), [("P20", 2), ("P31", 3), ("P2B", 3)])
def test_reconstructed_pairs_converge_under_every_condition(pair, rate):
    cases = [quadratic_flow(2, n, pair, varying=False) for n in (4, 8)]
    coarse, fine = (case.errors(*case.solve(pair))[0] for case in cases)
    assert fine < max(coarse / 2 ** (0.7 * rate), 1e-10)


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("pair", ["SV", "P20", "P31", "P2B", "BDM"])
def test_gradient_force_does_not_move_a_brinkman_flow(pair, options):
    msh = suited(shuffled_mesh(WORLD, 2, 4), pair)
    x, y = ufl.SpatialCoordinate(msh)
    plain, forced = (
        eqflux.solve_stokes(
            msh,
            ufl.as_vector([100 * y, 0]) + size * ufl.grad(x**3 * y**2 + y**4),
            nu=1.0,
            alpha=50.0,
            symmetric=True,
            pair=pair,
            petsc_options=options,
        )[0].x.array
        for size in (0.0, 1e6)
    )
    assert WORLD.allreduce(np.abs(plain).sum()) > 0.1
    assert np.abs(plain - forced).max(initial=0) < 1e-8


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize(("dim", "pair"), [(2, "TH"), (2, "BDM"), (3, "TH")])
def test_each_piece_loses_its_own_free_motions(dim, pair, options):
    """Three boxes: one held by tractions alone, one with walls, and a channel with slip sides."""
    points, cells = perturbed_arrays(dim, 2)
    shifts = 2 * np.arange(3)[:, None, None] * np.eye(dim)[0]
    cells = np.vstack([cells + i * len(points) for i in range(3)])
    msh = mesh_from_arrays(WORLD, np.vstack(points + shifts - 0.5), cells)
    x = ufl.SpatialCoordinate(msh)

    def by_piece(*parts):
        return ufl.conditional(x[0] < 1, parts[0], ufl.conditional(x[0] < 3, *parts[1:]))

    rest = [0] * (dim - 2)
    strain, shear = (
        ufl.as_vector([x[0] + x[1], x[0] - x[1], *rest]),
        ufl.as_vector([x[1], 1, *rest]),
    )
    u, p = by_piece(strain, shear, 0 * shear), by_piece(1 + x[1], x[1], 5 + x[1])
    walls, slips = (
        mesh.locate_entities_boundary(msh, dim - 1, marker)
        for marker in (lambda x: abs(x[0] - 2) < 1, lambda x: (x[0] > 3) & (abs(x[1]) > 0.49))
    )
    traction = stress(u, p, 1.0, True) * ufl.FacetNormal(msh)
    boundary = [eqflux.Dirichlet(shear, walls), eqflux.Slip(slips), eqflux.Traction(traction, None)]
    case = Case(msh, u, p, (0, 1, *rest), {"nu": 1.0, "symmetric": True, "boundary": boundary})
    assert max(case.errors(*case.solve(pair, petsc_options=options))) < 1e-7


def test_pinched_mesh_gets_functions_on_itself():
    points, cells = perturbed_arrays(2, 3)
    # The second square's first vertex is the first one's last.
    cells = np.vstack([cells, cells + len(points) - 1])
    msh = mesh_from_arrays(WORLD, np.vstack([points, points[1:] + 1]), cells)
    x, y = ufl.SpatialCoordinate(msh)
    u, p = ufl.as_vector([y**2, x**2]), y - ufl.conditional(x < 1, 0.5, 1.5)
    case = Case(msh, u, p, (-2, -1), {"nu": 1.0, "boundary": [eqflux.Dirichlet(u)]})
    u_h, p_h = case.solve("TH")
    assert u_h.function_space.mesh is p_h.function_space.mesh is msh
    assert not u_h.ufl_element().discontinuous
    assert max(case.errors(u_h, p_h)) < 1e-10


def annulus(n):
    """Radii 1 and 2, with quadratic triangles; n of them across."""
    around, nodes = 12 * n, np.arange((2 * n + 1) * 12 * n).reshape(2 * n + 1, -1)
    radii, angles = 1 + nodes // around / (2 * n), 2 * np.pi * (nodes % around) / around
    points = np.column_stack([(radii * trig(angles)).ravel() for trig in (np.cos, np.sin)])
    i, j = 2 * np.indices((n, around // 2)).reshape(2, -1, 1)
    across, along = np.array([[0, 2, 2, 2, 1, 1], [0, 0, 2, 1, 1, 0]])
    cells = np.vstack(
        [nodes[i + a, (j + b) % around] for a, b in ((across, along), (along, across))]
    )
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    mine = slice(None if WORLD.rank == 0 else 0)
    return mesh.create_mesh(WORLD, cells[mine], domain, points[mine])


@pytest.mark.parametrize("outer", ["wall", "slip", "traction"])
def test_taylor_hood_is_isoparametric_on_curved_cells(outer):
    errors = []
    for n in (3, 6):
        msh = annulus(n)
        x = ufl.SpatialCoordinate(msh)
        squared, turning = ufl.dot(x, x), ufl.as_vector([-x[1], x[0]])
        # The angular velocity has no slope at the outer wall, which so feels no friction.
        u, p = (1 + (4 - squared) ** 2 / 9) * turning, x[1]
        total = stress(u, p, 1.0, True)
        facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.hypot(*x[:2]) > 1.5)
        condition = {
            "wall": eqflux.Dirichlet(u, facets),
            "slip": eqflux.Slip(facets),
            "traction": eqflux.Traction(total * ufl.FacetNormal(msh), facets),
        }[outer]
        arguments = {"nu": 1.0, "symmetric": True, "boundary": [condition, eqflux.Dirichlet(u)]}
        case = Case(msh, u, p, -ufl.div(total), arguments)
        u_h, p_h = case.solve("TH")
        assert u_h.function_space.mesh is msh
        errors.append(case.errors(u_h, p_h))
    assert errors[1][0] < min(errors[0][0] / 6, 2e-3)
    assert errors[1][1] < errors[0][1] / 3


@pytest.mark.serial
def test_viscosity_that_jumps_inside_cells_keeps_the_matrix_definite():
    """The flow between plates with a stiff upper layer, whose exact velocity is known."""
    msh, level = mesh_from_arrays(WORLD, *perturbed_arrays(2, 24)), 0.52
    y = ufl.SpatialCoordinate(msh)[1]
    u = ufl.as_vector([ufl.conditional(y < level, y, level + 1e-6 * (y - level)), 0])
    nu = ufl.conditional(y < level, 1.0, 1e6)
    for pair in ("TH", "BDM"):
        u_h, _ = eqflux.solve_stokes(msh, None, nu=nu, pair=pair, boundary=[eqflux.Dirichlet(u)])
        assert gap(u_h, values(u)) < 2 / 24


@pytest.mark.parametrize(
    ("dim", "pair", "alpha"),
    [
        (3, "TH", 1e5),
        *(
            pytest.param(*case, 3.0, marks=pytest.mark.serial)
            for case in [(3, "TH"), (3, "BDM"), (2, "SV")]
        ),
    ],
)
def test_large_problems_are_not_factorised(dim, pair, alpha, monkeypatch):
    monkeypatch.setattr(system, "_FACTORISED", {dim: 0})
    monkeypatch.setattr(system, "LU", None)
    case = quadratic_flow(dim, 3, pair, varying=False, alpha=alpha)
    velocity, pressure = case.errors(*case.solve(pair, petsc_options={"ksp_max_it": 250}))
    assert velocity < 1e-7 and pressure < 1e-5 * alpha


def test_failed_iteration_is_rescued_or_explained(monkeypatch):
    monkeypatch.setattr(system, "_FACTORISED", {2: 0})
    monkeypatch.setitem(system.fieldsplit.OPTIONS, "ksp_max_it", 2)
    case = quadratic_flow(2, 3, "TH", varying=False)
    assert max(case.errors(*case.solve("TH"))) < 1e-9
    monkeypatch.setattr(system, "_RESCUED", {2: 0})
    with pytest.raises(RuntimeError, match="'pc_type': 'lu'"):
        case.solve("TH")
    assert max(case.errors(*case.solve("TH", petsc_options={"pc_type": "lu"}))) < 1e-9


@pytest.mark.parametrize("options", SOLVERS)
def test_one_matrix_serves_several_problems_of_degree_four(options, monkeypatch):
    msh = shuffled_mesh(WORLD, 2, 3)
    cells, (x, y) = Simplices(msh), ufl.SpatialCoordinate(msh)
    equation, matrices, assemble = create_equation(cells, 2.0), [], system.assemble_matrix
    monkeypatch.setattr(
        system, "assemble_matrix", lambda *a, **k: matrices.append(1) or assemble(*a, **k)
    )
    with system.StokesSystem(Boundary(cells, None), equation, Solvers(options), 4) as stokes:
        for potential, p in ((x**5 + x * y**4, x**3 - 0.25), (x**2 * y**3, x * y**2 - 1 / 6)):
            u = ufl.curl(potential)
            boundary, f = Boundary(cells, [eqflux.Dirichlet(u)]), -ufl.div(stress(u, p, 2.0, False))
            load = project_load(boundary, f, equation, 2, None)
            u_h, p_h = stokes.solve(load, WallValues(boundary, load.force, 0.0, None), 1e-11)
            for found, exact, degree in ((u_h, u, 4), (p_h, p, 3)):
                expected = project(cells, exact, degree, 8)
                np.testing.assert_allclose(project(cells, found, degree, 8), expected, atol=1e-7)
    assert len(matrices) == 1


def test_slip_facets_can_take_a_normal_velocity():
    """A squeeze between a frictionless floor and lid, with a wall on the left."""
    msh = shuffled_mesh(WORLD, 2, 3)
    cells, (x, y) = Simplices(msh), ufl.SpatialCoordinate(msh)
    left, right = (
        mesh.locate_entities_boundary(msh, 1, lambda x, end=end: np.isclose(x[0], end))
        for end in (0, 1)
    )
    u, equation = ufl.as_vector([-(x**2), 2 * x * y]), create_equation(cells, 1.0)
    traction = eqflux.Traction(ufl.grad(u) * ufl.FacetNormal(msh), right)
    boundary = Boundary(cells, [eqflux.Dirichlet(None, left), traction, eqflux.Slip(None)])
    load = project_load(boundary, -ufl.div(ufl.grad(u)), equation, 2, None)
    with system.StokesSystem(boundary, equation, Solvers()) as stokes:
        u_h, _ = stokes.solve(load, guided=project(cells, u + ufl.as_vector([y, 0]), 2, 4))
    assert gap(u_h, values(u)) < 1e-12


def test_meshes_that_a_pair_cannot_take_are_refused_by_name():
    squares = mesh.create_unit_square(WORLD, 2, 2, mesh.CellType.quadrilateral, ghost_mode=GHOSTED)
    with pytest.raises(NotImplementedError, match="quadrilateral"):
        eqflux.solve_stokes(squares, None, nu=1.0, pair="TH")
    with pytest.raises(NotImplementedError, match="'P2B' needs straight cells"):
        eqflux.solve_stokes(annulus(2), None, nu=1.0, pair="P2B")
    if WORLD.size > 1:
        bare = shuffled_mesh(WORLD, 2, 4, ghost_mode=mesh.GhostMode.none)
        with pytest.raises(ValueError, match="shared_facet"):
            eqflux.solve_stokes(bare, None, nu=1.0, pair="BDM")


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("pair", ["TH", "BDM"])
def test_two_cells_on_any_number_of_ranks(pair, options):
    msh = mesh_from_arrays(WORLD, *perturbed_arrays(2, 1))
    x, y = ufl.SpatialCoordinate(msh)
    u, p = ufl.as_vector([1 + x, -y]), x + y
    left, bottom = (
        mesh.locate_entities_boundary(msh, 1, lambda x, i=i: x[i] < 0.1) for i in range(2)
    )
    traction = eqflux.Traction(stress(u, p, 1.0, False) * ufl.FacetNormal(msh), None)
    boundary = [eqflux.Dirichlet(u, left), eqflux.Slip(bottom), traction]
    case = Case(msh, u, p, (1, 1), {"nu": 1.0, "boundary": boundary})
    assert max(case.errors(*case.solve(pair, petsc_options=options))) < 1e-8
