"""What is no Stokes problem is refused by name, however small or local the term is."""

from mpi4py import MPI

import pytest
import shapes
import ufl
from channel_forms import BOTTOM, INLET, OUTLET, channel, eps, filled, fix
from dolfinx import fem, mesh
from plain_stokes import taylor_hood
from ufl import avg, div, dot, dS, grad, inner, jump

from dolfinx_eqflux import certify
from dolfinx_eqflux.problem.conditions import Slip, Traction


def speck(c):
    """Nonzero only where no quadrature point lies."""
    return ufl.conditional(abs(c.x[0] - 0.123) < 1e-9, 1.0, 0.0)


TERMS = {
    "anisotropic viscosity": lambda c: c.u[0].dx(0) * c.v[0].dx(0) * c.dx,
    "anisotropic viscosity,": lambda c: speck(c) * c.u[0].dx(1) * c.v[1].dx(1) * c.dx(2),
    "anisotropic drag": lambda c: 1e-40 * c.u[1] * c.v[1] * c.dx(1),
    "Coriolis": lambda c: dot(ufl.perp(c.u), c.v) * c.dx,
    "source in the continuity": lambda c: 1e-30 * speck(c) * c.q * c.dx,
    "continuity equation:": lambda c: dot(c.f, grad(c.q)) * c.dx,
    "not tiny": lambda c: c.T * c.p * c.q * c.dx,
    "too large for a stabilisation": lambda c: 1e3 * dot(grad(c.p), grad(c.q)) * c.dx,
    "like that of an axisymmetric": lambda c: c.u[0] / c.x[0] * c.q * c.dx,
    "varying weight": lambda c: c.T * c.p * div(c.v) * c.dx,
    "Robin": lambda c: 1e-20 * dot(c.u, c.v) * c.ds(OUTLET),
    "natural condition": lambda c: dot(grad(c.u) * c.n, c.v) * c.ds(OUTLET),
    "between cells": lambda c: avg(c.v)[0] * dS,
    "does not vanish": lambda c: jump(c.piecewise * c.v, c.n) * dS,
    "vertices": lambda c: c.v[0] * ufl.dP,
    "no part of a Stokes problem": lambda c: c.p * c.v[0] * c.dx,
    "second derivatives": lambda c: dot(div(grad(c.u)), div(grad(c.v))) * c.dx,
    "on their interface": lambda c: 0.5 * c.p * div(c.v) * c.dx(1),
    "factor of grad": lambda c: c.T * inner(grad(c.u).T, grad(c.v)) * c.dx,
}


@pytest.mark.quick
@pytest.mark.parametrize("name", TERMS)
def test_term_is_named_and_shown(name):
    c = channel()
    with pytest.raises(NotImplementedError, match=name) as error:
        c.read(c.stokes() + TERMS[name](c))
    assert "*v[" in str(error.value) or "*q" in str(error.value)


def test_axisymmetric_weight():
    c = channel()
    u, p, v, q, r = c.u, c.p, c.v, c.q, c.x[0]
    viscous = inner(grad(u), grad(v)) + u[0] * v[0] / r**2
    residual = (viscous - p * (div(v) + v[0] / r) - q * (div(u) + u[0] / r)) * 2 * ufl.pi * r * c.dx
    with pytest.raises(NotImplementedError, match="axisymmetric flow"):
        c.read(residual)


def test_open_side_without_the_pressure():
    c = channel()
    residual = (2 * inner(eps(c.u), eps(c.v)) + dot(grad(c.p), c.v) + c.q * div(c.u)) * c.dx
    with pytest.raises(NotImplementedError, match=r"inner\(grad\(p\), v\).*boundary="):
        c.read(residual)
    stated = [Traction(c.f, c.facets(INLET, OUTLET))]
    assert c.read(residual, boundary=stated).arguments["boundary"] == stated


def test_friction_and_load_on_slip_walls():
    c = channel()
    with pytest.raises(NotImplementedError, match="Navier's slip"):
        c.read(c.stokes() + dot(c.u, c.v) * c.ds(INLET), boundary=[Slip(c.facets(INLET))])
    tangent, windy = ufl.perp(c.n), c.stokes() + dot(grad(c.u) * c.old, c.v) * c.dx
    with pytest.raises(NotImplementedError, match="Navier's slip"):
        friction = dot(c.u, tangent) * dot(c.v, tangent) * c.ds(INLET)
        c.read(windy + friction, boundary=[Slip(c.facets(INLET))], convection=True)
    with pytest.raises(NotImplementedError, match="tangential traction"):
        c.read(c.stokes() + c.v[0] * c.ds(BOTTOM), [fix(c.W.sub(0).sub(1), c.facets(BOTTOM))])
    with pytest.raises(NotImplementedError, match="only some components"):
        c.read(c.stokes() + c.v[0] * c.ds(INLET), [fix(c.W.sub(0).sub(1), c.facets(INLET), 1.0)])


def test_data_on_one_rank():
    c = channel()
    comm, source = c.msh.comm, fem.Function(c.piecewise.function_space)
    assert c.read(c.stokes() + source * c.q * c.dx).findings == ()
    source.x.array[:1] = 1e-30 * (comm.rank == comm.size - 1)
    with pytest.raises(NotImplementedError, match="source in the continuity"):
        c.read(c.stokes() + source * c.q * c.dx)
    if comm.size > 1:
        with pytest.raises(ValueError, match="differs between the ranks"):
            c.read(c.stokes(nu=fem.Constant(c.msh, float(comm.rank))))


def test_a_smeared_interface_is_no_stabilisation_parameter():
    c = channel()
    nu = 1 + ufl.tanh((c.x[0] - 0.5) / c.h) / 2
    strong = [-nu * div(grad(a)) + grad(b) for a, b in ((c.u, c.p), (c.v, c.q))]
    c.check(c.read(c.stokes(nu=nu) - fem.Constant(c.msh, 1e-4) * inner(*strong) * c.dx), nu=nu)


def test_the_curvature_of_a_curved_wall_is_not_taken_for_zero():
    msh = shapes.annulus(MPI.COMM_WORLD, "triangle", 1, 8)
    space, n = taylor_hood(msh), ufl.FacetNormal(msh)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * ufl.dx
    with pytest.raises(NotImplementedError, match="Interpolate that curvature"):
        certify(a == -div(n) * dot(n, v) * ufl.ds, fem.Function(space))


def test_bad_arguments():
    c = channel()
    a, load = ufl.system(c.stokes())
    u, p = ufl.split(c.w)
    other = mesh.create_unit_square(c.msh.comm, 2, 2)
    elsewhere = filled(fem.functionspace(other, ("P", 1)))
    for error, match, arguments in [
        (TypeError, "equation must be", {"residual": "a == L"}),
        (TypeError, r"pass \(F, 0\)", {"residual": [a, a] == 0}),
        (ValueError, "ufl.derivative", {"residual": dot(u, u) * c.dx}),
        (TypeError, "w must be", {"w": ufl.split(c.w)}),
        (ValueError, "w has no block", {"w": c.old}),
        (ValueError, "not a copy", {"residual": c.stokes(u, p, c.v, c.q), "w": c.w.copy()}),
        (ValueError, "collapsed copies", {"w": [part.collapse() for part in c.w.split()]}),
        (ValueError, "overwritten", {"residual": a == dot(u, c.v) * c.dx}),
        (ValueError, "overwritten", {"residual": a + dot(c.u - u, c.v) * c.dx}),
        (TypeError, "load seems to be missing", {"residual": ufl.extract_blocks(a)}),
        (ValueError, "no pair", {"residual": inner(grad(c.u), grad(c.v)) * c.dx}),
        (ValueError, "no viscous term", {"residual": c.stokes(nu=0) + dot(c.u, c.v) * c.dx}),
        (ValueError, "subdomain_data", {"residual": a == c.v[0] * ufl.ds(1)}),
        (ValueError, "finite", {"residual": c.stokes(nu=1 / (c.nu - 0.7))}),
        (NotImplementedError, "another mesh", {"residual": c.stokes(nu=elsewhere)}),
        (TypeError, "bcs must be", {"bcs": [Slip(None)]}),
        (TypeError, "boundary must be", {"boundary": c.bcs}),
    ]:
        with pytest.raises(error, match=match):
            c.read(**{"residual": a == load} | arguments)
