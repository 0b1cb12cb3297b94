"""Each way to write a problem is read as that problem. Reading needs no solve."""

import basix.ufl
import numpy as np
import pytest
import ufl
from channel_forms import BOTTOM, INLET, OUTLET, REST, Channel, channel, eps, filled, fix
from dolfinx import fem, mesh
from ufl import avg, cross, curl, div, dot, dS, grad, inner, jump, nabla_div, nabla_grad, outer

from dolfinx_eqflux.findings import Assumption
from dolfinx_eqflux.problem.conditions import Dirichlet, Slip, Traction

LINEAR, STATED = Assumption.LINEAR, Assumption.STATED


@pytest.fixture(params=[2, 3], ids=["2D", "3D"])
def c(request):
    return channel(request.param)


def rest(c):
    """All but the viscous term."""
    return -(c.p * div(c.v) + c.q * div(c.u) + inner(c.f, c.v)) * c.dx


def nonlinear(c):
    u, p = ufl.split(c.w)
    return u, p, c.stokes(u, p, c.v, c.q)


i, j = ufl.indices(2)
GRADIENT = {
    "inner": lambda c, u, v: c.nu * inner(grad(u), grad(v)),
    "nabla_grad": lambda c, u, v: inner(c.nu * nabla_grad(u), nabla_grad(v)),
    "indices": lambda c, u, v: c.nu * u[i].dx(j) * v[i].dx(j),
    "components": lambda c, u, v: sum(c.nu * dot(grad(u[k]), grad(v[k])) for k in range(c.dim)),
    "trace": lambda c, u, v: ufl.tr(grad(u).T * grad(v)) / (1 / c.nu),
    "grad-div": lambda c, u, v: c.nu * inner(grad(u), grad(v)) + 1e6 * div(u) * div(v),
}
SYMMETRIC = {
    "strains": lambda c, u, v, nu: 2 * nu * inner(eps(u), eps(v)),
    "one strain": lambda c, u, v, nu: inner(nu * (grad(u) + grad(u).T), grad(v)),
    "indices": lambda c, u, v, nu: nu * (u[i].dx(j) + u[j].dx(i)) * v[i].dx(j),
    "deviator": lambda c, u, v, nu: 2 * nu * inner(ufl.dev(eps(u)), ufl.dev(eps(v))),
    "bulk": lambda c, u, v, nu: inner(2 * nu * eps(u) - 2 / 3 * nu * nabla_div(u) * c.eye, eps(v)),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", GRADIENT)
def test_gradient_form(c, name):
    c.check(c.read(GRADIENT[name](c, c.u, c.v) * c.dx + rest(c)))


@pytest.mark.parametrize("name", SYMMETRIC)
def test_symmetric_form(c, name):
    nu = ufl.exp(c.x[0]) * (1 + c.T) + c.piecewise
    c.check(c.read(SYMMETRIC[name](c, c.u, c.v, nu) * c.dx + rest(c)), nu=nu, symmetric=True)


@pytest.mark.parametrize("factor", [-1.0, 1e-20, -3e15])
def test_scaled_equations(c, factor):
    u, p, v, q, nu = c.u, c.p, c.v, c.q, c.T - 0.5
    momentum = (nu * inner(grad(u), grad(v)) - inner(c.f, v)) * c.dx - c.n[0] * v[0] * c.ds(INLET)
    expected = {"nu": nu, "tractions": {INLET: c.n}}
    c.check(c.read(factor * (momentum + p * div(v) * c.dx) + 5 * q * div(u) * c.dx), **expected)
    reading = c.read(momentum + factor * (p * div(v) + q * div(u)) * c.dx)
    c.check(reading, scale=1 / abs(factor), **expected)
    assert any("divided by" in f.note for f in reading.findings) == (abs(factor) != 1)


def test_forms_of_the_equation(c):
    a, load = ufl.system(c.stokes())
    for equation in (a == load, (a, load), [a, load], (a - load, 0), nonlinear(c)[2] == 0):
        c.check(c.read(equation))
    c.check(c.read(a == load, w=c.w.split()))
    c.check(c.read(c.stokes(*c.w.split(), c.v, c.q)))
    c.check(c.read(a == ufl.ZeroBaseForm(load.arguments())), f=0 * c.f)
    rows = [ufl.extract_blocks(load, 0), None]
    c.check(c.read((ufl.extract_blocks(a), rows)))


def test_blocks_in_any_order(c):
    u_h, p_h, bcs = filled(c.V), filled(c.Q), [fix(c.V, c.facets(BOTTOM, REST))]
    (u, v), (p, q) = ((ufl.TrialFunction(s), ufl.TestFunction(s)) for s in (c.V, c.Q))
    a = [
        [None, inner(div(u), q) * c.dx],
        [inner(p, div(v)) * c.dx, c.nu * inner(grad(u), grad(v)) * c.dx],
    ]
    reading = c.read((a, [ufl.ZeroBaseForm((q,)), inner(c.f, v) * c.dx]), bcs, (p_h, u_h))
    c.check(reading)
    assert reading.u_h is u_h and reading.p_h is p_h

    space = ufl.MixedFunctionSpace(c.V, c.Q)
    a, load = ufl.system(c.stokes(*ufl.TrialFunctions(space), *ufl.TestFunctions(space)))
    c.check(c.read(a == load, bcs, [u_h, p_h]))
    c.check(c.read((ufl.extract_blocks(a), ufl.extract_blocks(load)), bcs, [u_h, p_h]))
    residuals = list(ufl.extract_blocks(c.stokes(u_h, p_h, *ufl.TestFunctions(space))))
    c.check(c.read((residuals, 0), bcs, [u_h, p_h]))
    c.check(c.read(residuals, bcs, [u_h, p_h]))


def test_derivative_of_an_energy(c):
    u, p = ufl.split(c.w)
    energy = (c.nu * inner(eps(u), eps(u)) + 1.5 * dot(u, u) - p * div(u) - dot(c.f, u)) * c.dx
    c.check(c.read(ufl.derivative(energy, c.w)), symmetric=True, alpha=3.0)
    strain = ufl.variable(eps(u))
    stress = ufl.diff(c.nu * inner(strain, strain), strain) - p * c.eye
    residual = (inner(stress, grad(c.v)) + c.q * div(u) - dot(c.f, c.v)) * c.dx
    c.check(c.read(residual), symmetric=True)


def test_further_fields(c):
    space = c.space(c.P1, c.P1, c.P2, c.P2)
    w = filled(space)
    (t, p, other, u), (s, q, z, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    residual = c.stokes(u, p, v, q) + (inner(grad(t), grad(s)) + dot(other - u, z)) * c.dx
    bcs = [fix(space.sub(k), c.facets(BOTTOM, REST)) for k in (0, 3)]
    bcs.append(fix(space.sub(2), c.facets(OUTLET)))
    reading = c.read(residual + (t * s - c.x[1] * v[0]) * c.ds, bcs, w)
    push = c.x[1] * c.eye[0, :]
    c.check(reading, tractions={INLET: push, OUTLET: push})
    assert reading.arguments["bcs"] == [bcs[1]]
    assert reading.u_h.function_space.component() == [3]

    buoyant, f = residual - 9 * t * v[1] * c.dx, c.f + 9 * w.sub(0) * c.eye[1, :]
    c.check(c.read(buoyant, bcs, w), f=f, fails=STATED)
    c.check(c.read(buoyant, bcs, w, f=f), f=f)


def test_real_multiplier(c):
    real = c.space(basix.ufl.real_element(c.msh.basix_cell()))
    space = ufl.MixedFunctionSpace(c.V, c.Q, real)
    (u, p, lam), (v, q, mu) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    residual = c.stokes(u, p, v, q) + (lam * q + p * mu) * c.dx
    c.check(c.read(residual, [], [filled(c.V), filled(c.Q), filled(real)]))


def test_subdomains(c):
    u, v, dx = c.u, c.v, c.dx
    viscous = inner(eps(u), eps(v))
    residual = 2e21 * viscous * dx(1) + 2e19 * c.T * viscous * dx(2) + 4 * viscous * dx((1, 2))
    residual += 1e-30 * dot(u, v) * dx(2) + 1e3 * div(u) * div(v) * dx(1) + rest(c)
    root = ufl.sqrt(0.5 - c.x[0])
    c.check(
        c.read(residual - root * v[0] * dx(1) - v[1] * dx(7)),
        symmetric=True,
        nu=1e21 * c.left + 1e19 * c.T * (1 - c.left) + 2,
        alpha=1e-30 * (1 - c.left),
        f=c.f + ufl.conditional(c.x[0] < 0.5, root, 0) * c.eye[0, :],
    )


def test_conditional_terms(c):
    stresses = (2 * nu * eps(c.u) - c.p * c.eye for nu in (100.0, c.nu))
    stress = ufl.conditional(c.x[0] < 0.5, *stresses)
    drag = ufl.conditional(c.nu > 1, c.u, 2 * c.u)
    residual = (inner(stress, grad(c.v)) + dot(drag - c.f, c.v) + c.q * div(c.u)) * c.dx
    c.check(c.read(residual), symmetric=True, nu=c.nu + c.left * (100 - c.nu), alpha=2.0)


def test_backward_euler(c):
    u, p, v, q, dt = c.u, c.p, c.v, c.q, fem.Constant(c.msh, 0.01)
    expected = {"alpha": 300.0, "f": c.f + 300 * c.old}
    c.check(c.read(c.stokes() + 3 * dot((u - c.old) / dt, v) * c.dx), **expected)
    steady = c.nu * inner(grad(u), grad(v)) + div(v) * p - inner(c.f, v)
    c.check(c.read((3 * dot(u - c.old, v) + dt * steady + q * div(u)) * c.dx), **expected)


def test_theta_scheme(c):
    middle = 0.6 * c.u + 0.4 * c.old
    viscous = 2 * c.nu * inner(eps(middle), grad(c.v))
    residual = (viscous + 50 * dot(c.u - c.old, c.v)) * c.dx + rest(c)
    expected = {"nu": 0.6 * c.nu, "symmetric": True, "alpha": 50.0, "f": c.f + 50 * c.old}
    c.check(c.read(residual), prestress=0.8 * c.nu * eps(c.old), **expected)
    reading = c.read(residual - 2 / 3 * c.q * div(c.old) * c.dx)
    c.check(reading, prestress=0.8 * c.nu * eps(c.old), **expected)
    assert "divergence of the old velocity" in reading.findings[0].note
    with pytest.raises(NotImplementedError, match="source in the continuity"):
        c.read(residual + c.q * div(c.old) * c.dx)
    with pytest.raises(NotImplementedError, match="may jump and is not symmetric"):
        c.read(residual + inner(grad(c.old), grad(c.v)) * c.dx)


def test_force_keeps_its_summands(c):
    u, _, residual = nonlinear(c)
    reading = c.read(residual + dot(1e9 * (u - c.old), c.v) * c.dx)
    assert ufl.algorithms.extract_coefficients(reading.arguments["f"]) == [c.old]
    assert reading.arguments["alpha"] == 1e9 and reading.arguments["nu"] == 0.7


def test_manufactured_force(c):
    exact = ufl.as_vector([ufl.sin(c.x[1]) * c.x[0] ** 3] * c.dim)
    f = -div(c.T * grad(exact)) + grad(c.x[0] * ufl.exp(c.T)) + dot(exact, nabla_grad(exact))
    c.check(c.read(c.stokes() - dot(f, c.v) * c.dx), f=c.f + f)


def test_known_stress(c):
    tau = outer(c.f, c.old)
    reading = c.read(c.stokes() - inner(tau, grad(c.v)) * c.dx)
    c.check(reading, f=c.f - div(tau), tractions={INLET: tau * c.n, OUTLET: tau * c.n})
    c.check(c.read(c.stokes() + c.piecewise * div(c.v) * c.dx), prestress=c.piecewise * c.eye)
    c.check(c.read(c.stokes() + ufl.conditional(c.x[0] < 0.3, 1, 0) * div(c.v) * c.dx))
    y, shear = c.x[1] - 0.3, outer(c.eye[0, :], c.eye[1, :])
    for step in (c.left, c.piecewise, y / abs(y), ufl.atan(1 / y), abs(y).dx(1), c.T.dx(0)):
        reading = c.read(c.stokes() + inner(step * shear, grad(c.v)) * c.dx)
        c.check(reading, prestress=step * shear)
    c.check(c.read(c.stokes() + inner(shear, grad(c.v)) * c.dx(1)), prestress=c.left * shear)


CONVECTION = {
    "advective": lambda u, b, v: dot(grad(u) * b, v),
    "nabla_grad": lambda u, b, v: dot(dot(b, nabla_grad(u)), v),
    "Temam": lambda u, b, v: dot(grad(u) * b + div(b) * u / 2, v),
    "skew": lambda u, b, v: (dot(grad(u) * b, v) - dot(grad(v) * b, u)) / 2,
    "conservative": lambda u, b, v: -inner(outer(u, b), grad(v)),
    "divergence": lambda u, b, v: dot(div(outer(u, b)), v),
    "EMAC": lambda u, b, v: dot(2 * eps(u) * b + div(b) * u, v),
    "rotational": lambda u, b, v: dot((grad(u) - grad(u).T) * b, v),
}


@pytest.mark.parametrize("name", CONVECTION)
def test_convection(c, name):
    u, _, residual = nonlinear(c)
    closed = [fix(c.W.sub(0), c.facets(INLET, OUTLET, BOTTOM, REST))]
    c.check(c.read(residual + 3 * CONVECTION[name](u, u, c.v) * c.dx, closed), convection=3.0)


def test_convection_at_an_outlet(c):
    (u, _, residual), u_h = nonlinear(c), c.w.sub(0)
    residual += CONVECTION["skew"](u, u, c.v) * c.dx
    c.check(c.read(residual + dot(u, c.n) * dot(u, c.v) / 2 * c.ds), convection=1.0)
    tractions = dict.fromkeys((INLET, OUTLET), dot(u_h, c.n) * u_h / 2)
    c.check(c.read(residual), convection=1.0, tractions=tractions, fails=LINEAR)


def test_frozen_wind(c):
    u_h, b = c.w.sub(0), c.old
    residual = c.stokes() + CONVECTION["Temam"](c.u, b, c.v) * c.dx
    c.check(c.read(residual), f=c.f - grad(u_h) * b - div(b) * u_h / 2, fails=LINEAR)
    c.check(c.read(residual, convection=True), convection=1.0)
    picard = c.stokes() + dot(grad(c.u) * ufl.split(c.w)[0], c.v) * c.dx
    c.check(c.read(ufl.lhs(picard) == ufl.rhs(picard)), convection=1.0)


def test_viscosity_of_the_solution(c):
    def laws(u):
        return (1e-3 + inner(eps(u), eps(u))) ** -0.2, 1 + inner(eps(u), eps(u))

    u, p = ufl.split(c.w)
    for nu, frozen in zip(laws(u), laws(c.w.sub(0)), strict=True):
        residual = c.stokes(u, p, c.v, c.q, nu)
        c.check(c.read(residual), nu=frozen, fails=LINEAR)
        c.check(c.read(residual, nu=frozen), nu=frozen)
    c.check(c.read(c.stokes(nu=laws(c.old)[0])), nu=laws(c.old)[0], fails=LINEAR)


@pytest.mark.parametrize("kind", ["size", "number", "function"])
def test_stabilisation(c, kind):
    u, p, residual = nonlinear(c)
    v, q, nu = c.v, c.q, c.nu
    tau = {"size": c.h**2 / (4 * nu + c.h * ufl.sqrt(dot(u, u))), "number": 0.01}.get(kind)
    tau = c.piecewise / 100 if tau is None else tau
    strong = -nu * div(grad(u)) + grad(p) - c.f
    for term in (
        dot(grad(p), grad(q)),
        dot(strong, grad(q)),
        dot(strong, grad(q) - nu * div(grad(v))) + div(u) * div(v),
    ):
        reading = c.read(residual - tau * term * c.dx)
        c.check(reading)
        assert "stabilisation" in reading.findings[0].note
    inertia = grad(u) * u + 5 * (u - c.old)
    residual += (dot(inertia, v) + tau * dot(strong + inertia, grad(v) * u + grad(q))) * c.dx
    c.check(c.read(residual), convection=1.0, alpha=5.0, f=c.f + 5 * c.old)


def test_small_terms_of_the_method(c):
    u, p, v, q, h = c.u, c.p, c.v, c.q, avg(c.h)
    faces = h * jump(p) * jump(q) + h**2 * dot(jump(grad(u), c.n), jump(grad(v), c.n))
    c.check(c.read(c.stokes() + 1e-10 * p * q * c.dx + faces * dS))


def test_tractions(c):
    v, n, ds, t = c.v, c.n, c.ds, c.old * c.x[1]
    residual = c.stokes() + 8 * dot(n, v) * ds(INLET) - dot(t, v) * ds + v[0] * ds((OUTLET, REST))
    c.check(c.read(residual), tractions={INLET: t - 8 * n, OUTLET: t - c.eye[0, :]})
    stated = [Dirichlet(None, c.facets(OUTLET))]
    c.check(c.read(residual, boundary=stated), tractions={INLET: t - 8 * n})
    stated = [Traction(c.f, c.facets(INLET)), Dirichlet(None, None)]
    assert c.read(residual, boundary=stated).arguments["boundary"] == stated


def test_slip_and_parallel_facets_take_the_free_part(c):
    velocity, v = c.W.sub(0), c.v
    bcs = [fix(velocity, c.facets(REST)), fix(velocity.sub(1), c.facets(BOTTOM))]
    bcs += [fix(velocity.sub(k), c.facets(INLET, OUTLET)) for k in range(1, c.dim)]
    residual = c.stokes() + c.T * dot(c.n, v) * c.ds - dot(c.old, v) * c.ds(INLET)
    reading = c.read(residual, bcs)
    c.check(reading, tractions={INLET: (-c.T - c.old[0]) * c.n, OUTLET: -c.T * c.n})
    assert all(condition.parallel for condition in reading.arguments["boundary"])


def test_gradient_of_the_pressure(c):
    u, p, v, q = c.u, c.p, c.v, c.q
    viscous = (c.nu * inner(grad(u), grad(v)) + dot(grad(p) - c.f, v)) * c.dx
    closed = [fix(c.W.sub(0), c.facets(INLET, OUTLET, BOTTOM, REST))]
    c.check(c.read(viscous + dot(u, grad(q)) * c.dx, closed))
    residual = viscous + q * div(u) * c.dx
    c.check(c.read(residual - p * dot(v, c.n) * c.ds))
    ends = [*c.bcs, fix(c.W.sub(1), c.facets(INLET, OUTLET))]
    c.check(c.read(residual, ends), tractions=dict.fromkeys((INLET, OUTLET), -c.w.sub(1) * c.n))


def test_forms_that_differ_on_the_boundary_alone(c):
    u, v = c.u, c.v
    residual = 2 * c.nu * inner(eps(u), eps(v)) * c.dx + rest(c)
    c.check(c.read(residual - c.nu * dot(grad(u).T * c.n, v) * c.ds))
    closed = [fix(c.W.sub(0), c.facets(INLET, OUTLET, BOTTOM, REST))]
    c.check(c.read(c.nu * (inner(curl(u), curl(v)) + div(u) * div(v)) * c.dx + rest(c), closed))
    if c.dim == 3:
        u, _, residual = nonlinear(c)
        c.check(c.read(residual + dot(cross(curl(u), u), v) * c.dx, closed), convection=1.0)


def test_nitsche_with_its_facets_stated(c):
    u, v, n = c.u, c.v, c.n
    t, s = (c.nu * grad(a) * n - b * n for a, b in ((u, c.p), (v, c.q)))
    wall = (-dot(t, v) - dot(s, u - c.f) + 10 / c.h * dot(u - c.f, v)) * c.ds(INLET)
    slip = -dot(t, n) * dot(v, n) - dot(s, n) * dot(u, n) + 10 / c.h * dot(u, n) * dot(v, n)
    for term, condition in (
        (wall, Dirichlet(c.f, c.facets(INLET))),
        (slip * c.ds(INLET), Slip(c.facets(INLET))),
    ):
        with pytest.raises(NotImplementedError, match=r"Nitsche.*u\[.*ds\(1\).*boundary="):
            c.read(c.stokes() + term)
        c.check(c.read(c.stokes() + term, boundary=[condition]))


def test_velocity_elements(c):
    scalar = basix.ufl.enriched_element([c.P1, c.element("Bubble", c.dim + 1)])
    shape = (c.dim,)
    for element in (
        basix.ufl.blocked_element(scalar, shape),
        basix.ufl.mixed_element([scalar] * c.dim),
        basix.ufl.enriched_element(
            [c.element("P", 1, shape), c.element("Bubble", c.dim + 1, shape)]
        ),
        c.element("CR", 1, shape),
    ):
        space = c.space(c.P1, element)
        (p, u), (q, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        bcs = [fix(space.sub(1), c.facets(INLET))]
        reading = c.read(c.stokes(u, p, v, q) - dot(c.f, v) * c.ds, bcs, filled(space))
        c.check(reading, tractions=dict.fromkeys((OUTLET, BOTTOM, REST), c.f))


def test_slip_on_slanted_facets():
    c = Channel()
    c.msh.geometry.x[:, 0] += 0.3 * c.msh.geometry.x[:, 1]
    normal = (1e3 * dot(c.u, c.n) + c.T) * dot(c.v, c.n) * c.ds(INLET)
    stated = [Slip(c.facets(INLET))]
    c.check(c.read(c.stokes() + normal, boundary=stated))
    with pytest.raises(NotImplementedError, match="tangential traction"):
        c.read(c.stokes() + c.v[0] * c.ds(INLET), boundary=stated)


@pytest.mark.parametrize("family", ["BDM", "DG"])
def test_interior_penalties_and_upwinding(c, family):
    shape = (c.dim,) if family == "DG" else None
    space = c.space(c.element(family, 1, shape), c.element("DG", 0))
    w, (v, q), n = filled(space), ufl.TestFunctions(space), c.n
    u, p = ufl.split(w)

    def jumps(a):
        return outer(a("+"), n("+")) + outer(a("-"), n("-"))

    inside = 6 / avg(c.h) * inner(jumps(u), jumps(v)) - inner(avg(grad(u)), jumps(v))
    inside += avg(p) * jump(v, n) + avg(q) * jump(u, n) - inner(jumps(u), avg(grad(v)))
    outside = 6 / c.h * dot(u, v) - dot(grad(u) * n, v) - dot(grad(v) * n, u)
    residual = c.stokes(u, p, v, q) + c.nu * (inside * dS + outside * c.ds)
    bcs = [fix(space.sub(0), c.facets(INLET, OUTLET, BOTTOM, REST))] if family == "BDM" else []
    with pytest.raises(NotImplementedError, match="Nitsche.*boundary="):
        c.read(residual, bcs, w)
    walls = [Dirichlet(None, c.facets(INLET, OUTLET, BOTTOM, REST))]
    c.check(c.read(residual, bcs, w, boundary=walls))
    (wall,) = c.read(residual, bcs, w, boundary=[Dirichlet(None)]).arguments["boundary"]
    assert (wall.facets is None) == (family == "DG")
    outflow = ufl.conditional(dot(u, n) > 0, 1, 0)
    upwind = outflow("+") * u("+") + outflow("-") * u("-")
    fluxes = sum(dot(u, n)(side) * dot(upwind, v(side)) for side in "+-")
    residual += fluxes * dS - dot(u, div(outer(v, u))) * c.dx
    c.check(c.read(residual, bcs, w, boundary=walls), convection=1.0)


def test_ranks_without_cells():
    c = Channel(2, 1)
    residual = c.stokes(nu=c.T) - dot(c.f, c.v) * c.ds(INLET) + dot(c.u, c.v) * c.dx((1, 2))
    residual += 1e-3 * dot(grad(c.p), grad(c.q)) * c.dx(1)
    c.check(c.read(-residual), nu=c.T, alpha=1.0, tractions={INLET: c.f})


def test_hybridised_method():
    c = Channel()
    topology = c.msh.topology
    facet_map, count = topology.index_map(1), topology.index_map(2).size_local
    facets = np.arange(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
    skeleton = mesh.create_submesh(c.msh, 1, facets)[0]
    spaces = [c.space(c.element("DG", 2, (2,))), c.space(c.element("DG", 1))]
    spaces += [fem.functionspace(skeleton, ("DG", 2, *shape)) for shape in ([(2,)], [])]
    space, n = ufl.MixedFunctionSpace(*spaces), c.n
    (u, p, ubar, pbar), (v, q, vbar, qbar) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    around = np.column_stack([np.repeat(np.arange(count), 3), np.tile(np.arange(3), count)])
    ds = ufl.Measure("ds", c.msh, subdomain_data=[(1, around.ravel())])(1)
    viscous = 20 / c.h * dot(u - ubar, v - vbar) - dot(grad(u) * n, v - vbar)
    sides = c.nu * (viscous - dot(u - ubar, grad(v) * n)) + pbar * dot(v, n) + qbar * dot(u, n)
    residual, w = c.stokes(u, p, v, q) + sides * ds, [filled(s) for s in spaces]
    with pytest.raises(NotImplementedError, match="unknowns on facets.*boundary="):
        c.read(residual, [], w)
    walls = [Dirichlet(None, c.facets(INLET, OUTLET, BOTTOM, REST))]
    c.check(c.read(residual, [], w, boundary=walls))


@pytest.mark.parametrize("cell", [mesh.CellType.quadrilateral, mesh.CellType.hexahedron])
def test_other_cells(cell):
    c = Channel(mesh.cell_dim(cell), 2, cell)
    residual = c.stokes(nu=c.T) - dot(c.f, c.v) * c.ds
    reading = c.read(-residual, [*c.bcs, fix(c.W.sub(0), c.facets(INLET))])
    (traction,) = reading.arguments["boundary"]
    owned = mesh.exterior_facet_indices(c.msh.topology)
    assert np.array_equal(traction.facets, np.intersect1d(c.facets(OUTLET), owned))
    assert reading.arguments["nu"] == c.T
