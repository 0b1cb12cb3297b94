"""Bad input raises on every rank. The time limit catches a rank that is left waiting."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from plain_stokes import dirichlet, taylor_hood

import dolfinx_eqflux as eqflux
from dolfinx_eqflux import Dirichlet, Slip, Traction
from dolfinx_eqflux.problem.conformity import check_conformity
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.settings import Settings

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.timeout(120), pytest.mark.quick]


def fields(msh, family="Lagrange", dtype=np.float64):
    spaces = ((family, 2, (msh.geometry.dim,)), ("Lagrange", 1))
    return [fem.Function(fem.functionspace(msh, space), dtype=dtype) for space in spaces]


def square(**options):
    return mesh.create_unit_square(WORLD, 3, 3, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "best"}, ValueError, "'local', 'global', 'mcs', 'classical'"),
        ({"constants": "none"}, ValueError, "'computed', 'unit'"),
        ({"nu": 0.0}, ValueError, "nu must be positive"),
        ({"nu": np.nan}, ValueError, "nu is not finite"),
        ({"nu": "1"}, TypeError, "nu must be"),
        ({"order": 9}, ValueError, "order must be at most 8"),
        ({"sweeps": -1}, ValueError, "sweeps"),
        ({"sweeps": 1.5}, TypeError, "sweeps"),
        ({"inf_sup": 0.0}, ValueError, "inf_sup"),
        ({"f": (1.0, 2.0, 3.0)}, ValueError, "f has shape"),
        ({"f": (1.0, np.inf)}, ValueError, "f is not finite"),
        ({"f": lambda x: x}, TypeError, "callable"),
        ({"f": (1j, 0)}, TypeError, "f must hold real numbers"),
        ({"f": ufl.as_vector([1j, 0])}, TypeError, "f has dtype complex"),
        ({"f": ufl.as_vector([np.nan, 0])}, ValueError, "f is not finite"),
        ({"nu": np.nan if WORLD.rank == 0 else 1.0}, ValueError, "nu is not finite"),
        ({"petsc_options": 3}, TypeError, "petsc_options must be"),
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


def folded():
    msh = square()
    msh.geometry.x[:, 0] = np.abs(msh.geometry.x[:, 0] - 1 / 3)
    return msh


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
    "macro element": lambda: fields(square(), "iso"),
    "complex": lambda: fields(square(), dtype=np.complex128),
    "single precision": lambda: fields(square(dtype=np.float32), dtype=np.float32),
    "manifold": lambda: fields(one_triangle(np.eye(3))),
    "zero volume": lambda: fields(one_triangle([[0, 0], [1, 1], [2, 2]])),
    "folded": lambda: fields(folded()),
}


@pytest.mark.parametrize("cause", BAD_FIELDS)
def test_bad_fields(cause):
    arguments = BAD_FIELDS[cause]()
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=cause):
        eqflux.estimate_error(*arguments, None, nu=1.0)


def test_values_that_jump_are_refused():
    problem = create_problem(*fields(square()), None, 1.0, Settings())
    problem.velocity[:] = np.random.default_rng(0).random(problem.velocity.shape)
    with pytest.raises(ValueError, match="discontinuous"):
        check_conformity(problem)


def test_single_precision_constant_is_refused():
    msh = square()
    with pytest.raises(TypeError, match="f has dtype float32"):
        eqflux.estimate_error(*fields(msh), fem.Constant(msh, np.ones(2, np.float32)), nu=1.0)


def test_quadrature_element_is_refused():
    msh = square()
    f = fem.Function(
        fem.functionspace(msh, basix.ufl.quadrature_element("triangle", (2,), degree=2))
    )
    with pytest.raises(NotImplementedError, match="f holds a function in a quadrature element"):
        eqflux.estimate_error(*fields(msh), f, nu=1.0)


@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that disagree")
def test_viscosity_that_depends_on_the_rank_is_refused():
    with pytest.raises(ValueError, match="nu differs"):
        eqflux.estimate_error(*fields(square()), None, nu=1.0 + WORLD.rank)


def test_straight_second_order_geometry_is_accepted():
    bounds = []
    for msh in (second_order(0.0), one_triangle([[0, 0], [1, 0], [0, 1]])):
        f = ufl.perp(ufl.SpatialCoordinate(msh))
        bounds.append(eqflux.estimate_error(*fields(msh), f, nu=1.0).bound)
    assert bounds[0] == pytest.approx(bounds[1])
    assert bounds[0] > 0


def side(msh):
    return mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-9)


def every_facet(msh):
    return mesh.locate_entities(msh, 1, lambda x: x[0] < 2)


def on_last_rank(value):
    return value if WORLD.rank == WORLD.size - 1 else []


def root(msh):
    return (0, ufl.sqrt(0.5 - ufl.SpatialCoordinate(msh)[1]))


BAD_CONDITIONS = {
    "interior": lambda msh: [Slip(on_last_rank(np.arange(msh.topology.index_map(1).size_local)))],
    "twice": lambda msh: [Slip(side(msh)), Traction(None, side(msh))],
    "at most one": lambda msh: [Dirichlet(None), Dirichlet(None)],
    "out of range": lambda msh: [Slip(on_last_rank([10**6]))],
    "facet indices": lambda msh: [Slip(on_last_rank([0.5]))],
    r"tags.find\(id\)": lambda msh: [Slip(0)],
    "net inflow": lambda msh: [Dirichlet((1e-30, 0), side(msh))],
    "g has shape": lambda msh: [Dirichlet((1, 0, 0))],
    "g is not finite": lambda msh: [Dirichlet(root(msh))],
    "t is not finite": lambda msh: [Traction(root(msh), side(msh))],
    "callable": lambda msh: [Traction(lambda x: x, side(msh))],
    "different mesh": lambda msh: [Dirichlet(ufl.SpatialCoordinate(square()))],
    "not balanced": lambda msh: [Traction((1, 0), None)],
    "as bcs=": lambda msh: [dirichlet(taylor_hood(msh).sub(0))],
}


@pytest.mark.parametrize("cause", BAD_CONDITIONS)
def test_bad_conditions(cause):
    msh = square()
    msh.topology.create_entities(1)
    problem = {"f": None, "nu": 1.0, "boundary": BAD_CONDITIONS[cause](msh)}
    with pytest.raises((ValueError, TypeError), match=cause):
        eqflux.estimate_error(*fields(msh), **problem)
    with pytest.raises((ValueError, TypeError), match=cause):
        eqflux.solve_stokes(msh, pair="TH", **problem)


BAD_BCS = {
    "only the y component": lambda W: {
        "bcs": [dirichlet(W.sub(0).sub(1), fem.Constant(W.mesh, 1.0), side(W.mesh))]
    },
    "normal one alone and at zero": lambda W: {
        "bcs": [dirichlet(W.sub(0).sub(0), fem.Constant(W.mesh, 1.0), side(W.mesh))]
    },
    "interior points": lambda W: {"bcs": [dirichlet(W.sub(0), None, every_facet(W.mesh))]},
    "with another": lambda W: {"bcs": [dirichlet(taylor_hood(W.mesh, 3).sub(0).sub(0))]},
    "as boundary=": lambda W: {"bcs": [Dirichlet(None)]},
    "different mesh": lambda W: {"bcs": [dirichlet(taylor_hood(square()).sub(0))]},
    "another element": lambda W: {"bcs": [dirichlet(taylor_hood(W.mesh, 3).sub(0))]},
    "not finite": lambda W: {"bcs": [dirichlet(W.sub(0), ufl.as_vector(root(W.mesh)))]},
}


@pytest.mark.parametrize("cause", BAD_BCS)
def test_bad_bcs(cause):
    space = taylor_hood(square())
    options = BAD_BCS[cause](space)
    with pytest.raises((ValueError, TypeError), match=cause):
        eqflux.estimate_error(*fem.Function(space).split(), None, nu=1.0, **options)


def test_an_unnamed_inflow_is_located():
    u_h, p_h = fields(square())
    u_h.interpolate(lambda x: np.array([x[0] * x[1] * (1 - x[1]), 0 * x[0]]))
    with pytest.raises(ValueError, match=r"0.25 at \(1, 0.5\).*bcs=.*boundary="):
        eqflux.estimate_error(
            u_h, p_h, None, nu=1.0, boundary=[Slip(side(u_h.function_space.mesh))]
        )
