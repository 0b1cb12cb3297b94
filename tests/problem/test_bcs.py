"""What is read from ``bcs``: whose they are, their patterns, and jumps in their values."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from flows import perturbed_mesh
from plain_stokes import MUMPS
from reading import hold, read, side
from shapes import annulus, distorted_box

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.problem.conformity import check_walls
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.settings import Settings

WORLD = MPI.COMM_WORLD


def mixed_space(msh, degree=2, more=(), **options):
    cell, shape = msh.basix_cell(), (msh.topology.dim,)
    velocity = basix.ufl.element("P", cell, degree, shape=shape, **options)
    parts = [velocity, basix.ufl.element("P", cell, 1), *more]
    return fem.functionspace(msh, basix.ufl.mixed_element(parts))


def meeting(space, bcs):
    w = fem.Function(space)
    for bc in bcs:
        bc.set(w.x.array)
    return w


def along_x(dim, profile):
    return lambda x: np.outer(np.eye(dim)[0], profile(x))


def graded_box(cell, n):
    msh = distorted_box(WORLD, cell, n, amount=0.0)
    msh.geometry.x[:] = np.expm1(2 * msh.geometry.x) / np.expm1(2)
    return msh


@pytest.mark.parametrize(
    ("cell", "n", "degree", "options"),
    [("triangle", n, degree, {}) for n, degree in ((2, 2), (6, 1), (5, 4))]
    + [("triangle", 4, 3, {"lagrange_variant": basix.LagrangeVariant.equispaced})]
    + [("quadrilateral", 4, 2, {}), ("tetrahedron", 3, 2, {}), ("hexahedron", 3, 1, {})],
)
def test_lids_and_plugs_jump(cell, n, degree, options):
    msh = graded_box(cell, n)
    space, dim = mixed_space(msh, degree, **options), msh.topology.dim
    velocity, top = space.sub(0), lambda x: x[dim - 1] > 0.999
    lid = hold(velocity, side(msh, top), along_x(dim, lambda x: 1 + x[0]))
    plug = hold(velocity, side(msh, lambda x: x[0] < 1e-9), along_x(dim, lambda x: 1 + 0 * x[0]))
    walls = hold(velocity, side(msh, lambda x: (abs(x[1:dim] - 0.5) > 0.499).any(axis=0)))
    stepping = hold(velocity, side(msh), along_x(dim, top))
    for bcs in ([stepping], [hold(velocity, side(msh)), lid], [plug, walls], [walls, plug]):
        _, notes, guaranteed = read(*meeting(space, bcs).split(), bcs)
        assert not guaranteed
        assert "data jump near" in notes
        assert "net flux" not in notes


PROFILES = {
    "a parabola": lambda y: y * (1 - y),
    "steep": lambda y: 1 - (2 * y - 1) ** 6,
    "a jet": lambda y: np.maximum(0, (y - 0.21) * (0.83 - y)),
    "a root": lambda y: np.sqrt(np.abs(y * (1 - y))),
}


@pytest.mark.parametrize(
    ("dim", "n", "degree"), [(2, 3, 2), (2, 12, 2), (2, 5, 3), (2, 16, 1), (3, 4, 2)]
)
def test_continuous_inflows_do_not_jump(dim, n, degree):
    msh = perturbed_mesh(WORLD, dim, n)
    space = mixed_space(msh, degree)
    walls = hold(space.sub(0), side(msh, lambda x: (abs(x[1:dim] - 0.5) > 0.499).any(axis=0)))
    for name, profile in PROFILES.items():
        values = along_x(dim, lambda x, profile=profile: profile(x[1:dim]).prod(axis=0))
        bcs = [hold(space.sub(0), side(msh, lambda x: x[0] < 1e-9), values), walls]
        assert "jump" not in read(*meeting(space, bcs).split(), bcs)[1], name


@pytest.mark.quick
@pytest.mark.parametrize(("dim", "n", "degree"), [(2, 6, 2), (2, 12, 1), (3, 3, 2)])
def test_random_waves_do_not_jump(dim, n, degree):
    msh, rng = perturbed_mesh(WORLD, dim, n), np.random.default_rng(0)
    space = mixed_space(msh, degree)
    for _ in range(6):
        numbers, phases = rng.normal(0, 2, (dim, dim)), rng.uniform(0, 6, (dim, 1))
        bcs = [
            hold(space.sub(0), side(msh), lambda x, k=numbers, a=phases: np.sin(k @ x[:dim] + a))
        ]
        assert "jump" not in read(*meeting(space, bcs).split(), bcs)[1]


def test_a_jump_amid_a_profile_and_one_at_a_slip_wall():
    msh = perturbed_mesh(WORLD, 2, 16)
    space, inlet = mixed_space(msh), side(msh, lambda x: x[0] < 1e-9)
    profile = along_x(2, lambda x: (0.3 + 4 * x[0] * (1 - x[0])) * (x[1] > 0.999))
    slip = hold(space.sub(0).sub(1), side(msh, lambda x: abs(x[1] - 0.5) > 0.499))
    slanted = hold(space.sub(0), inlet, lambda x: np.ones((2, x.shape[1])))
    for bcs in ([hold(space.sub(0), side(msh), profile)], [slip, slanted], [slanted, slip]):
        assert "data jump near" in read(*meeting(space, bcs).split(), bcs)[1]


@pytest.mark.quick
@pytest.mark.parametrize("shape", [(), (2,)])
def test_another_fields_conditions_are_not_the_velocitys(shape):
    msh = perturbed_mesh(WORLD, 2, 3)
    element = basix.ufl.element("P", "triangle", 2, shape=shape or None)
    space, separate = mixed_space(msh, more=[element]), fem.functionspace(msh, element)
    own = hold(space.sub(0), side(msh, lambda x: x[0] < 0.999))
    w = meeting(space, [own])
    w.sub(0).interpolate(lambda x: np.array([x[0] * x[1] * (1 - x[1]), 0 * x[0]]))
    copies = w.sub(0).collapse(), w.sub(1).collapse()
    expected = read(w.sub(0), w.sub(1), [own])
    for part in (space.sub(2), separate):
        other = hold(part, side(msh), lambda x: 2 - x[: shape[0] if shape else 1])
        for bcs in ([own, other], [other, own]):
            assert read(w.sub(0), w.sub(1), bcs) == read(*copies, bcs) == expected
    assert read(w.sub(0), w.sub(1), [hold(space.sub(2), side(msh))])[0] == ["no traction"]


@pytest.mark.quick
def test_conditions_that_cannot_be_told_apart():
    msh = perturbed_mesh(WORLD, 2, 3)
    space = mixed_space(msh, more=[basix.ufl.element("P", "triangle", 2, shape=(2,))])
    u_h, p_h, _ = (part.collapse() for part in fem.Function(space).split())
    bcs = [hold(space.sub(0), side(msh)), hold(space.sub(2), side(msh, lambda x: x[0] < 0.5))]
    with pytest.raises(ValueError, match="several fields"):
        read(u_h, p_h, bcs)
    foreign = hold(space.sub(2), side(msh), along_x(2, lambda x: 1 + 0 * x[0]))
    twin = hold(u_h.function_space, side(msh), along_x(2, lambda x: 1 + 0 * x[0]))
    for bcs in ([foreign], [hold(u_h.function_space, side(msh)), twin]):
        _, notes, guaranteed = read(u_h, p_h, bcs)
        assert not guaranteed
        assert "another field's" in notes


@pytest.mark.quick
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_boundary_rules_where_it_names_facets(cell):
    msh = distorted_box(WORLD, cell, 2, amount=0.0)
    space, dim = mixed_space(msh), msh.topology.dim
    low, high = (
        [side(msh, lambda x, i=i, a=a: abs(x[i] - a) < 1e-9) for i in (0, 1)] for a in (0, 1)
    )
    bcs = [hold(space.sub(0).sub(i), high[0]) for i in range(1, dim)]
    bcs += [hold(space.sub(0), low[1]), hold(space.sub(0).sub(1), high[1])]
    fields, parallel = fem.Function(space).split(), "the pressure 0 with no tangential velocity"
    assert read(*fields, bcs)[0] == ["no slip", "free slip", "no traction", parallel]
    boundary = [eqflux.Pressure(8.0, None), eqflux.Dirichlet((0,) * dim, low[1])]
    assert read(*fields, bcs, boundary)[0] == [
        "the pressure 8",
        "a given velocity",
        "free slip",
        parallel,
    ]


@pytest.mark.parametrize(("sign", "by_parts"), [(1, 0), (-1, 0), (1, 1)])
def test_a_fixed_pressure_is_read_if_it_fits(sign, by_parts):
    """With ∇p left as it is in the form, the fixed pressure drives Poiseuille's flow."""
    msh = perturbed_mesh(WORLD, 2, 4)
    space, ends = mixed_space(msh), side(msh, lambda x: abs(x[0] - 0.5) > 0.499)
    bcs = [hold(space.sub(0), side(msh, lambda x: abs(x[1] - 0.5) > 0.499))]
    bcs.append(hold(space.sub(1), ends, lambda x: sign * 8 * (1 - x[0])))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    s, share = fem.Constant(msh, float(sign)), fem.Constant(msh, float(by_parts))
    push = (1 - share) * ufl.dot(ufl.grad(p), v) - share * p * ufl.div(v)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + s * push - q * ufl.div(u)) * ufl.dx
    load = fem.Constant(msh, 0.0) * q * ufl.dx
    w = LinearProblem(a, load, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="bcs_").solve()
    estimate = eqflux.estimate_error(*w.split(), None, nu=1.0, bcs=bcs)
    assert "bcs fix the pressure" in estimate.notes[0]
    assert estimate.guaranteed == (estimate.bound < 1e-9) == (not by_parts)


@pytest.mark.quick
def test_a_slight_wall_value_is_lifted():
    """With no force, u is zero and the error is u_h, which a splitting scheme left at the wall."""
    msh = perturbed_mesh(WORLD, 2, 3)
    u_h, p_h = fem.Function(mixed_space(msh)).split()
    u_h.interpolate(lambda x: np.array([x[0] * (1 - x[0]) * x[1] * (1 - x[1]) + 1e-9, 0 * x[0]]))
    assert check_walls(create_problem(u_h, p_h, None, 1.0, Settings()))[0] is not None
    assert eqflux.estimate_error(u_h, p_h, None, nu=1.0).guaranteed


@pytest.mark.parametrize("family", ["P", "BDM"])
def test_ranks_without_cells(family):
    msh = mesh.create_unit_square(WORLD, 1, 1)
    velocity = basix.ufl.element(family, "triangle", 2, shape=(2,) if family == "P" else None)
    pair = basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", 1)])
    space, flow = fem.functionspace(msh, pair), along_x(2, lambda x: 1 - x[1] ** 2)
    bcs = [hold(space.sub(0), side(msh, lambda x, i=i: abs(x[i] - i) < 1e-9), flow) for i in (0, 1)]
    bcs.append(hold(space.sub(1), side(msh, lambda x: x[0] > 0.999)))
    u_h, p_h = fem.Function(space).split()
    u_h.interpolate(flow)
    kinds, _, guaranteed = read(u_h, p_h, bcs, [eqflux.Slip(None)])
    assert (kinds, guaranteed) == (
        ["free slip", "no slip", "a given velocity", "the pressure 0"],
        True,
    )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_turning_cylinder_on_curved_cells(cell):
    msh = annulus(WORLD, cell, 1, 8)
    space, dim = mixed_space(msh), msh.topology.dim
    bcs = [hold(space.sub(0), side(msh), lambda x: np.array([-x[1], x[0], 0 * x[0]][:dim]))]
    assert read(*meeting(space, bcs).split(), bcs)[::2] == (["a given velocity"], True)
