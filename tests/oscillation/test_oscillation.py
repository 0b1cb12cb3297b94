"""The oscillation term bounds (f, v - I_RT v), for smooth, piecewise and rough forces."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flows import mesh_from_arrays, perturbed_arrays, smooth_flow
from meshes import REFERENCES, load_reference, shuffled_mesh

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.elements.bdm import bdm_interpolation
from dolfinx_eqflux.elements.polynomials import (
    constant_mode,
    legendre,
    quadrature,
)
from dolfinx_eqflux.oscillation.load_error import LoadError
from dolfinx_eqflux.oscillation.summands import Regularity, split_force
from dolfinx_eqflux.oscillation.terms import oscillation
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.settings import Settings

WORLD = MPI.COMM_WORLD
SMOOTH, PIECEWISE, ROUGH = Regularity


def problem_for(msh, f, order=2, nu=1.0, quadrature_degree=None, **settings):
    u_h = fem.Function(fem.functionspace(msh, ("P", 1, (msh.geometry.dim,))))
    p_h = fem.Function(fem.functionspace(msh, ("P", 1)))
    return create_problem(
        u_h, p_h, f, nu, Settings(order=order, quadrature_degree=quadrature_degree, **settings)
    )


def size(problem, rest=0.0):
    return problem.norm(oscillation(problem, rest).cells)


def rough_field(msh, degree):
    """A DG field that jumps on every facet, the same on any number of ranks."""
    dim = msh.geometry.dim
    scales = fem.Function(fem.functionspace(msh, ("DG", 0, (dim,))))
    scales.interpolate(lambda x: np.sin(40 * x[:dim] + 23 * x.sum(axis=0)))
    return scales * sum((i + 1) * t for i, t in enumerate(ufl.SpatialCoordinate(msh))) ** degree


def dual_norm(problem, lengths):
    """The supremum of (f, v - I_RT v)/‖∇v‖ over curls of polynomial bubbles of the box."""
    cells, dim, order = problem.cells, problem.cells.dim, problem.order
    count, degree = {2: (6, 17), 3: (2, 14)}[dim]
    points, weights = quadrature(dim, 2 * degree)
    basis, interpolation = legendre(degree, points), bdm_interpolation(dim, order, degree)
    corners = problem.msh.geometry.x[:, :dim][problem.msh.geometry.dofmaps[0]]
    edges = corners[:, 1:] - corners[:, :1]
    x = (corners[:, :1] + points @ edges) / lengths
    f = Sampler(problem.f, problem.cells, native=True).at(slice(None), points)
    moments = basis * weights
    t = np.polynomial.Polynomial([0, 1])
    bubbles = [(t - t**2) ** 2 * (2 * t - 1) ** j for j in range(count)]
    unit = np.eye(dim, dtype=int)

    def partial(indices, orders):
        factors = [bubbles[j].deriv(orders[a])(x[..., a]) for a, j in enumerate(indices)]
        return np.prod(factors, axis=0) / np.prod(lengths**orders)

    def curl(indices, a, b, extra):
        first, second = (partial(indices, unit[c] + extra)[..., None] for c in (b, a))
        return first * unit[a] - second * unit[b]

    loads, gradients, measure = [], [], np.outer(cells.determinants, weights)[..., None]
    for indices in itertools.product(range(count), repeat=dim):
        for a, b in itertools.combinations(range(dim), 2):
            v = curl(indices, a, b, 0)
            pulled = moments @ v @ np.linalg.inv(edges)
            low = (pulled.reshape(len(v), -1) @ interpolation.T).reshape(len(v), -1, dim)
            interpolant = basis[: low.shape[1]].T @ low @ edges
            loads.append(np.sum(measure * f * (v - interpolant)))
            gradients.append(np.ravel([np.sqrt(measure) * curl(indices, a, b, e) for e in unit]))
    return np.linalg.norm(np.linalg.lstsq(np.array(gradients), np.array(loads), rcond=1e-9)[0])


@pytest.mark.parametrize("name", REFERENCES)
def test_unit_constants_match_the_reference(name):
    msh, data = load_reference(name, WORLD)
    for run in data["runs"]:
        problem = problem_for(
            msh, smooth_flow(msh, run["nu"]).f, data["order"], run["nu"], constants="unit"
        )
        assert size(problem) == pytest.approx(run["oscillation"], rel=1e-6)


@pytest.mark.parametrize("kind", list(Regularity))
@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 4), (3, 2)])
def test_term_bounds_the_functional(dim, order, kind):
    ratios = []
    for lengths in np.array([[1, 1, 1], [0.01, 0.01, 0.01], [1, 20, 5]])[:, :dim]:
        points, cells = perturbed_arrays(dim, 1)
        msh = mesh_from_arrays(MPI.COMM_SELF, points * lengths, cells)
        x = ufl.elem_div(ufl.SpatialCoordinate(msh), fem.Constant(msh, lengths))
        f = ufl.as_vector([(x[1] - x[0] / 2 - 0.2) ** order] + [0] * (dim - 1))
        if kind == PIECEWISE:
            # A gradient on each cell, so that only the facet term is left.
            side = fem.Function(fem.functionspace(msh, ("DG", 0)))
            side.interpolate(lambda y, lengths=lengths: y[0] / lengths[0] > y[1] / lengths[1])
            f = side * ufl.grad((x[0] + x[1]) ** (order + 1))
        elif kind == ROUGH:
            f = ufl.sign(x[0] + x[1] - 0.9) * f
        problem = problem_for(msh, f, order)
        ratios.append(size(problem) / dual_norm(problem, lengths))
    assert min(ratios) >= 1
    assert ratios[1] == pytest.approx(ratios[0], rel=1e-3)


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("dim", [2, 3])
def test_facet_term_ignores_numbering_and_partition(dim, ghost_mode):
    plain = mesh_from_arrays(MPI.COMM_SELF, *perturbed_arrays(dim, 2))
    shuffled = shuffled_mesh(WORLD, dim, 2, 0, ghost_mode)
    first, second = (size(problem_for(msh, rough_field(msh, 1), 1)) for msh in (plain, shuffled))
    assert first == pytest.approx(second, rel=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_continuous_function_has_no_facet_term(dim):
    msh = shuffled_mesh(WORLD, dim, 2)
    f = fem.Function(fem.functionspace(msh, ("P", 1, (dim,))))
    f.interpolate(lambda x: np.roll(x[:dim], 1, axis=0) * np.arange(1, dim + 1)[:, None])
    x = ufl.SpatialCoordinate(msh)
    smooth = ufl.as_vector([(i + 1) * x[(i - 1) % dim] for i in range(dim)])
    assert size(problem_for(msh, f, 1)) == pytest.approx(size(problem_for(msh, smooth, 1)))


def test_summands_are_classified_and_add_up():
    msh = shuffled_mesh(WORLD, 2, 4)
    x, y = ufl.SpatialCoordinate(msh)
    w = fem.Function(fem.functionspace(msh, ("P", 2, (2,))))
    w.interpolate(lambda z: z[:2] ** 2)
    rough = [abs(x - 0.3), ufl.sign(y - 0.5), ufl.max_value(x, y), ufl.atan2(y - 0.4, x - 0.4)]
    rough += [(x - 0.3) / ufl.sqrt((x - 0.3) ** 2), ufl.tanh(1e6 * x), ufl.bessel_J(1, x)]
    cases = [(g, {ROUGH}) for g in rough] + [(w[0] * x, {PIECEWISE})]
    cases += [(ufl.sin(x) / ufl.sqrt(1 + y**2) * abs(fem.Constant(msh, 2.0)), {SMOOTH})]
    for g, kinds in cases:
        assert set(split_force(problem_for(msh, ufl.as_vector([g, 0])))) == kinds
    f = 3 * (ufl.as_vector([y + rough[0], x**2]) + ufl.dot(ufl.grad(w), w)) / (2 + x)
    problem = problem_for(msh, f)
    parts = split_force(problem)
    assert set(parts) == set(Regularity)
    whole, summed = (project(problem.cells, g, 2, 6) for g in (f, sum(parts.values())))
    assert problem.norm(whole - summed) <= 1e-13 * problem.norm(whole)


def test_gradient_drops_out_beside_rough_summands():
    msh = shuffled_mesh(WORLD, 2, 6)
    x, y = ufl.SpatialCoordinate(msh)
    nu, sizes = fem.Constant(msh, 1.0), []
    load = ufl.as_vector([ufl.conditional(y < 0.43, 1.0, 0.0), x**2]) + rough_field(msh, 2)
    f = 2 * (nu * load + ufl.grad(ufl.sin(3 * x * y) + x**5))
    for nu.value in (1.0, 1e-8):
        sizes.append(size(problem_for(msh, f, nu=nu)))
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-4)


def test_singular_curl_takes_the_rough_term():
    msh = shuffled_mesh(WORLD, 2, 4)
    _, y = ufl.SpatialCoordinate(msh)
    problem = problem_for(msh, ufl.as_vector([ufl.sqrt(y), 0]))
    assert np.isfinite(size(problem))
    assert "no derivative" in oscillation(problem, 0.0).findings[0].note


def test_a_low_quadrature_degree_is_only_a_floor():
    msh = shuffled_mesh(WORLD, 2, 4)
    x, y = ufl.SpatialCoordinate(msh)
    f = ufl.grad(ufl.sin(5 * x * y))
    low, default, high = (problem_for(msh, f, 1, 1e-6, degree) for degree in (2, None, 50))
    assert low.norm(low.force - high.force) <= 1e-13 * low.norm(high.force)
    assert not oscillation(low, 0.1).findings
    assert size(default) < 1e-8
    with pytest.raises(ValueError, match="quadrature_degree must be at most"):
        problem_for(msh, f, quadrature_degree=1000)


@pytest.mark.parametrize("whole", [0.0, 1e6])
def test_load_error_is_bounded_by_the_dual_norm(whole):
    problem = problem_for(shuffled_mesh(WORLD, 2, 8), None)
    means = np.sqrt(problem.cells.volumes)
    found = LoadError(problem, 0 * means, means, np.ones(len(means))).bound(whole)
    # The torsion constant of the unit square gives the H⁻¹ norm of 1.
    assert 1 <= found / np.sqrt(0.0351442) <= 1.25


def test_load_error_with_a_short_wall_exceeds_what_the_box_allows():
    msh = mesh.create_rectangle(WORLD, [[0, 0], [10, 1]], [20, 2])
    opened = mesh.locate_entities_boundary(msh, 1, lambda x: (x[0] > 1e-9) | (x[1] % 1 == 0))
    u_h, p_h = (fem.Function(fem.functionspace(msh, ("P", 1, shape))) for shape in ((2,), ()))
    problem = create_problem(u_h, p_h, None, 1.0, Settings(), [eqflux.Traction(None, opened)])
    means = np.sqrt(problem.cells.volumes)
    found = LoadError(problem, 0 * means, means, np.ones(len(means))).bound(1e12)
    # -w'' = 1 with w(0) = 0 and w'(10) = 0.
    assert 1 <= found / np.sqrt(1000 / 3) <= 1.01


@pytest.mark.parametrize("flatness", [1.0, 0.0], ids=["ball", "slab"])
@pytest.mark.parametrize(("dim", "n"), [(2, 14), (3, 3)])
def test_a_force_that_jumps_inside_cells_is_resolved(dim, n, flatness):
    msh = (
        mesh.create_unit_square(WORLD, n, n) if dim == 2 else mesh.create_unit_cube(WORLD, n, n, n)
    )
    x, radius = ufl.SpatialCoordinate(msh), 0.233
    squares = [(t - 0.47) ** 2 for t in x]
    inside = squares[0] + fem.Constant(msh, flatness) * sum(squares[1:]) < radius**2
    problem = problem_for(msh, ufl.conditional(inside, 1, 0) * ufl.unit_vector(1, dim))
    volume = WORLD.allreduce(problem.cells.volumes @ problem.force[:, 0, 1]) * constant_mode(dim)
    ball = np.pi * radius**dim * (1 if dim == 2 else 4 / 3)
    assert volume == pytest.approx(ball if flatness else 2 * radius, rel=1e-3)
    solution = eqflux.solve_stokes(msh, problem.f, nu=1.0, pair="P2B")
    assert eqflux.estimate_error(*solution, problem.f, nu=1.0).guaranteed
