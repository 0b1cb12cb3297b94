"""Broken velocities and curved cells, from plain DOLFINx solves."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import shapes
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from flows import (
    assembled_error,
    forced_flow,
    interpolant,
    perturbed_mesh,
    smooth_flow,
    velocity_error,
)
from plain_stokes import MUMPS, dirichlet, solve, taylor_hood

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.bounds.pair import PairBuilder
from dolfinx_eqflux.bounds.work import Field
from dolfinx_eqflux.cells.points import rule_of
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.problem.conformity import check_walls
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.settings import Settings

WORLD = MPI.COMM_WORLD
# Basix counts RT from one. The pressure has the last degree.
BROKEN = [("CR", 1, 0), ("BDM", 1, 0), ("BDM", 2, 1), ("BDM", 3, 2), ("RT", 2, 1), ("DG", 2, 1)]


def interior_penalty(msh, flow, family, degree, pressure_degree):
    """The equation, solution and conditions of the usual method for a broken element."""
    cell, dim, solenoidal = msh.basix_cell(), msh.topology.dim, family in ("BDM", "RT")
    velocity = basix.ufl.element(family, cell, degree, shape=None if solenoidal else (dim,))
    space = fem.functionspace(
        msh, basix.ufl.mixed_element([velocity, basix.ufl.element("DG", cell, pressure_degree)])
    )
    (u, p), (v, q), n = ufl.TrialFunctions(space), ufl.TestFunctions(space), ufl.FacetNormal(msh)
    viscous = flow.nu * ufl.inner(ufl.grad(u), ufl.grad(v))
    a = (viscous - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    penalty = 4 * (dim - 1) * (degree + 1) ** 2 / ufl.CellDiameter(msh)
    if family != "CR":
        ju, jv = (ufl.outer(ufl.jump(w), n("+")) for w in (u, v))
        inside = (
            ufl.avg(penalty) * ufl.inner(ju, jv)
            - ufl.inner(ufl.avg(ufl.grad(u)), jv)
            - ufl.inner(ufl.avg(ufl.grad(v)), ju)
        )
        wall = penalty * ufl.dot(u, v) - ufl.dot(ufl.grad(u) * n, v) - ufl.dot(ufl.grad(v) * n, u)
        a += flow.nu * inside * ufl.dS + flow.nu * wall * ufl.ds
    if family == "DG":
        a += (ufl.avg(p) * ufl.jump(v, n) + ufl.avg(q) * ufl.jump(u, n)) * ufl.dS
        a += ufl.dot(p * v + q * u, n) * ufl.ds
    force = interpolant(fem.functionspace(msh, ("DG", 4, (dim,))), flow.f)
    bcs = [] if family == "DG" else [dirichlet(space.sub(0))]
    load = ufl.dot(force, v) * ufl.dx
    return LinearProblem(
        a, load, bcs=bcs, petsc_options_prefix="broken_", petsc_options=MUMPS
    ).solve()


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "element"), [(2, element) for element in BROKEN] + [(3, BROKEN[2])]
)
def test_broken_velocities(dim, element):
    msh, efficiencies = perturbed_mesh(WORLD, dim, 12 if dim == 2 else 3), []
    for nu in (1.0, 1e-6)[: 1 + (element[0] in ("BDM", "RT") and dim == 2)]:
        flow = smooth_flow(msh, nu)
        u_h, p_h = interior_penalty(msh, flow, *element).split()
        estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=nu)
        assert estimate.guaranteed and estimate.consistent, estimate.notes
        efficiencies.append(estimate.bound / velocity_error(flow, u_h))
    assert 1 <= min(efficiencies) <= max(efficiencies) <= (1.3 if dim == 2 else 1.8)


def swirl(msh, **terms):
    """Couette flow between the radii 1 and 2, and a wave on top."""
    x = ufl.SpatialCoordinate(msh)
    psi = -ufl.ln(x[0] ** 2 + x[1] ** 2) + ufl.sin(x[0] - x[1] / 2)
    u = ufl.as_vector([psi.dx(1), -psi.dx(0), 0][: len(x)])
    return forced_flow(msh, u, x[0] * x[1], 1.0, **terms)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "sizes", "limit"), [("triangle", (4, 32), 1.3), ("tetrahedron", (2, 12), 1.8)]
)
def test_taylor_hood_on_curved_cells(cell, sizes, limit):
    msh = shapes.annulus(WORLD, cell, *sizes)
    flow, space = swirl(msh), taylor_hood(msh)
    force = interpolant(fem.functionspace(msh, ("DG", 3, flow.f.ufl_shape)), flow.f, 3)
    u_h, p_h = solve(space, force, [dirichlet(space.sub(0), flow.u)]).split()
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0, boundary=[eqflux.Dirichlet(flow.u)])
    assert estimate.guaranteed and estimate.consistent, estimate.notes
    assert 1 <= estimate.bound / assembled_error(flow, u_h, 8) <= limit


@pytest.mark.parametrize("method", ["local", "global"])
def test_every_term_on_curved_cells(method):
    msh = shapes.annulus(WORLD, "triangle", 3, 24)
    flow, normal = swirl(msh, alpha=50.0), ufl.FacetNormal(msh)
    outer = shapes.round_tags(msh).find(2)
    traction = eqflux.Traction(flow.viscous_stress(flow.u) * normal - flow.p * normal, outer)
    for flow, boundary in ((flow, [traction]), (swirl(msh, symmetric=True), [])):  # noqa: B020
        stated = flow.equation | {"boundary": [*boundary, eqflux.Dirichlet(flow.u)]}
        u_h, p_h = eqflux.solve_stokes(msh, pair="TH", **stated)
        estimate = eqflux.estimate_error(u_h, p_h, **stated, method=method)
        assert estimate.guaranteed, estimate.notes
        assert 1 <= estimate.bound / velocity_error(flow, u_h) <= 1.3


def test_a_curved_slip_wall_gets_a_useful_estimate():
    msh = shapes.annulus(WORLD, "triangle", 4, 48)
    x = ufl.SpatialCoordinate(msh)
    u = (2 - ufl.sqrt(ufl.dot(x, x))) ** 2 * ufl.perp(x) * (1 + x[0] * 0)
    flow = forced_flow(msh, u, x[0] * x[1], 1.0, symmetric=True)
    stated = flow.equation | {
        "boundary": [eqflux.Slip(shapes.round_tags(msh).find(2)), eqflux.Dirichlet(u)]
    }
    u_h, p_h = eqflux.solve_stokes(msh, pair="TH", **stated)
    estimate = eqflux.estimate_error(u_h, p_h, **stated)
    assert not estimate.guaranteed
    assert 0.7 <= estimate.bound / velocity_error(flow, u_h) <= 2


def pair_of(msh, u, **stated):
    """The pair for a field that solves nothing."""
    x = ufl.SpatialCoordinate(msh)
    rough = u + ufl.as_vector([ufl.sin(3 * x[(i + 1) % len(x)] + x[i]) / 10 for i in range(len(x))])
    u_h = interpolant(fem.functionspace(msh, ("P", 2, (len(x),))), rough)
    p_h = interpolant(fem.functionspace(msh, ("P", 1)), x[0])
    problem = create_problem(u_h, p_h, nu=1.0, **stated)
    return PairBuilder(problem).build(problem, check_walls(problem)[0])


def cell_integral(pair, integrand):
    """With DOLFINx's own measure of the cells."""
    cells, msh = pair.problem.cells, pair.problem.msh
    rule, measure = rule_of(cells.dim, 14, True), Sampler(abs(ufl.JacobianDeterminant(msh)), cells)
    chunks = rule.on(cells, np.arange(len(cells.volumes)))
    return WORLD.allreduce(
        sum((integrand(p) * p.sample(measure)).sum(axis=0) @ rule.weights for p in chunks)
    )


def assembled(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


RINGS = [("triangle", (2, 12)), ("tetrahedron", (1, 10))]


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "sizes"), RINGS)
def test_the_velocity_on_curved_cells_is_admissible(cell, sizes):
    """(∇s, M) + (s, div M) = (g, Mn) for smooth M: s is continuous, and has the data."""
    msh = shapes.annulus(WORLD, cell, *sizes)
    x, normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    g = ufl.as_vector([x[(i + 1) % len(x)] ** 2 for i in range(len(x))])
    pair = pair_of(msh, g, f=None, settings=Settings(), conditions=[eqflux.Dirichlet(g)])
    s = Field(pair.problem, pair.velocity.lifting, pair.velocity.remainder_field())
    waves = fem.Constant(msh, np.random.default_rng(0).normal(size=(len(x),) * 3))
    tensor = ufl.elem_op(ufl.sin, ufl.dot(waves, x))
    samplers = [Sampler(part, pair.problem.cells) for part in (tensor, ufl.div(tensor))]

    def by_parts(points):
        tensors, divergences = map(points.sample, samplers)
        return (s.gradients(points) * tensors).sum(axis=(2, 3)) + (
            s.values(points) * divergences
        ).sum(axis=2)

    assert cell_integral(pair, by_parts) == pytest.approx(
        assembled(ufl.dot(g, tensor * normal) * ufl.ds(degree=20)), abs=1e-8
    )
    assert cell_integral(pair, lambda p: np.einsum("nqii->nq", s.gradients(p)) ** 2) < 1e-20


@pytest.mark.serial
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("cell", "sizes"), RINGS)
def test_the_stress_on_curved_cells_is_equilibrated(cell, sizes, symmetric):
    """(σ, ∇v) = (t, v) for a smooth divergence-free v, where the load leaves no oscillation."""
    msh = shapes.annulus(WORLD, cell, *sizes)
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    t = fem.Constant(msh, np.diag(np.arange(1.0, dim + 1)) + 0.5) * ufl.FacetNormal(msh)
    pair = pair_of(
        msh,
        x,
        f=None,
        settings=Settings(),
        conditions=[eqflux.Traction(t, None)],
        symmetric=symmetric,
    )
    v = ufl.as_vector(
        [ufl.sin(2 * x[(i + 1) % len(x)] + i) + x[(i + 1) % len(x)] for i in range(dim)]
    )
    slopes = Sampler(ufl.grad(v), pair.problem.cells)
    work = cell_integral(pair, lambda p: (pair.stress.at(p) * p.sample(slopes)).sum(axis=(2, 3)))
    assert work == pytest.approx(assembled(ufl.dot(t, v) * ufl.ds(degree=20)), abs=1e-8)
    skew = cell_integral(
        pair, lambda p: ((pair.stress.at(p) - pair.stress.at(p).mT) ** 2).sum(axis=(2, 3))
    )
    assert (skew < 1e-18) == symmetric
