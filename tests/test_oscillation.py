"""The oscillation term: its constants, rough forces, and the quadrature check."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flows import smooth_flow
from meshes import shuffled_mesh

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.elements.polynomials import legendre, quadrature
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.terms import constants
from dolfinx_eqflux.terms.smoothness import Smoothness, split_force

WORLD = MPI.COMM_WORLD


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "order"), constants.RITZ_VALUES)
def test_constants_are_derived_again(dim, order):
    degree = constants.RITZ_DEGREE[dim]
    last, earlier = (np.array(constants.derive_constants(dim, order, degree - j)) for j in (0, 2))
    assert last == pytest.approx(constants.RITZ_VALUES[dim, order], rel=1e-5)
    # The margin is several times what the last two degrees added.
    assert (last + 4 * abs(last - earlier) < constants.oscillation_constants(dim, order)).all()


def test_constants_match_an_independent_computation():
    known = [0.027309, 0.012214, 0.007584, 0.018223, 0.009703, 0.005894]
    ours = [constants.RITZ_VALUES[dim, order].cell for dim in (2, 3) for order in (1, 2, 3)]
    assert ours == pytest.approx(known, rel=2e-4)


def at_rest(msh):
    spaces = (("P", 2, (msh.geometry.dim,)), ("P", 1))
    return [fem.Function(fem.functionspace(msh, space)) for space in spaces]


def test_summands_are_told_apart():
    msh = shuffled_mesh(WORLD, 2, 4)
    u_h, p_h = at_rest(msh)
    x, y = ufl.SpatialCoordinate(msh)
    cellwise = fem.Function(fem.functionspace(msh, ("DG", 0)))
    smooth, piecewise, rough = Smoothness
    for component, kinds in [
        (ufl.sin(x) * p_h / (1 + y**2), {smooth}),
        (x * (cellwise + y), {smooth, piecewise}),
        (ufl.dot(ufl.grad(u_h), u_h)[0], {piecewise}),
        (2 * (ufl.sign(x - 0.3) + y), {smooth, rough}),
        (abs(x - 0.3).dx(0), {rough}),
        ((x - 0.5) / ufl.sqrt((x - 0.5) ** 2), {rough}),
        (ufl.atan(y / (x - 0.3)), {rough}),
    ]:
        problem = create_problem(u_h, p_h, ufl.as_vector([0, component]), 1.0)
        assert set(split_force(problem)) == kinds


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("dim", [2, 3])
def test_facet_term_vanishes_for_a_continuous_force(dim, ghost_mode):
    msh = shuffled_mesh(WORLD, dim, 3, 0, ghost_mode)
    terms = []
    for family in ("P", "DG"):
        f = fem.Function(fem.functionspace(msh, (family, 2, (dim,))))
        f.interpolate(lambda x: x[:dim][::-1] ** 2 + x[0] * x[1])
        terms.append(eqflux.estimate_error(*at_rest(msh), f, nu=1.0).terms.oscillation)
    assert terms[1] == pytest.approx(terms[0], rel=1e-9)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_facet_term_covers_a_force_that_only_jumps(dim):
    """A cell-wise gradient has no curl. The exact flow is at least as large as a Galerkin one."""
    msh = eqflux.barycentric_refine(shuffled_mesh(WORLD, dim, 2 if dim == 2 else 1))
    potential = fem.Function(fem.functionspace(msh, ("DG", 3)))
    potential.x.array[:] = np.random.default_rng(0).normal(size=len(potential.x.array))
    f = ufl.grad(potential)
    u_h, _ = eqflux.solve_stokes(msh, f, nu=1.0, pair="SV")
    least = np.sqrt(fem.assemble_scalar(fem.form(ufl.grad(u_h) ** 2 * ufl.dx)))
    estimate = eqflux.estimate_error(*at_rest(msh), f, nu=1.0, order=1)
    assert estimate.guaranteed
    assert estimate.bound > least
    assert estimate.terms.oscillation > 0.1 * estimate.bound


def test_gradient_drops_out_beside_a_jump():
    msh = eqflux.barycentric_refine(shuffled_mesh(WORLD, 2, 4))
    (x, y), nu = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.0)
    f = nu * ufl.as_vector([ufl.conditional(y > 0.4 + x / 7, 1, 0), 0]) + ufl.grad(ufl.sin(x * y))
    bounds = []
    for value in (1.0, 1e-8):
        nu.value = value
        estimate = eqflux.estimate_error(*eqflux.solve_stokes(msh, f, nu=nu, pair="SV"), f, nu=nu)
        assert estimate.guaranteed
        bounds.append(estimate.bound)
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-4)


@pytest.mark.parametrize("method", ["local", "classical"])
def test_unresolved_force_is_no_guarantee(method):
    msh = shuffled_mesh(WORLD, 2, 3)
    x, y = ufl.SpatialCoordinate(msh)
    f = ufl.as_vector([ufl.exp(-3000 * ((x - 0.43) ** 2 + (y - 0.57) ** 2)), 0])
    u_h, p_h = eqflux.solve_stokes(msh, f, nu=1.0, pair="TH")
    estimate = eqflux.estimate_error(u_h, p_h, f, nu=1.0, method=method)
    assert not estimate.guaranteed
    assert any("quadrature_degree" in note for note in estimate.notes)
