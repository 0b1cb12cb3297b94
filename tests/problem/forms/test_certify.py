"""``certify`` gives the bound of the explicit call. All flows of a dimension share one form."""

from functools import cache

import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from channel_forms import BOTTOM, INLET, OUTLET, REST, Channel, eps, fix
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from plain_stokes import MUMPS
from ufl import div, dot, grad, inner

import dolfinx_eqflux as eqflux

DEFAULTS = {"nu": 1, "grading": 0, "jump": 0, "transposed": 0, "alpha": 0, "step": 0}
DEFAULTS |= {"density": 0, "force": 1, "inlet": 0, "theta": 1}


def cavity(x):
    return [16 * (x[0] * (1 - x[0])) ** 2 * x[1], 0 * x[0]]


def kovasznay(x):
    rate = 12.5 - np.sqrt(12.5**2 + 4 * np.pi**2)
    wave = np.exp(rate * x[0] + 2j * np.pi * x[1])
    return [1 - wave.real, rate / (2 * np.pi) * wave.imag]


class Flows(Channel):
    """Constants switch the terms of one residual on and off."""

    def __init__(self, dim=2, n=4):
        super().__init__(dim, n)
        self.k = k = {name: fem.Constant(self.msh, float(a)) for name, a in DEFAULTS.items()}
        (u, p), v, dx = ufl.split(self.w), self.v, self.dx(degree=6)
        self.old.interpolate(lambda x: np.eye(dim)[:, :1] * np.sin(np.pi * x[1]) ** 2)
        self.smooth = k["nu"] * ufl.exp(k["grading"] * self.x[1])
        middle = grad(k["theta"] * u + (1 - k["theta"]) * self.old)
        viscous = inner(middle + k["transposed"] * middle.T, grad(v))
        rest = k["alpha"] * u + k["step"] * (u - self.old) + k["density"] * grad(u) * u
        rest = dot(rest - k["force"] * self.f, v) - p * div(v) - self.q * div(u)
        self.residual = (self.smooth * viscous + rest) * dx + k["jump"] * viscous * dx(2)
        self.residual += k["inlet"] * dot(self.n, v) * self.ds(INLET)

    def conditions(self, kind):
        velocity, ends = self.W.sub(0), self.facets(INLET, OUTLET)
        if kind == "slip":
            return [fix(velocity.sub(0), ends), fix(velocity.sub(1), self.facets(BOTTOM, REST))]
        if kind == "base":
            return [fix(velocity, self.facets(BOTTOM))]
        if kind in ("lid", "wake"):
            space = velocity.collapse()[0]
            lid = fem.Function(space)
            lid.interpolate(cavity if kind == "lid" else kovasznay)
            facets = self.facets(INLET, OUTLET, BOTTOM, REST)
            dofs = fem.locate_dofs_topological((velocity, space), 1, facets)
            return [fem.dirichletbc(lid, dofs, velocity)]
        return self.bcs + ([fix(velocity.sub(1), ends)] if kind == "parallel" else [])

    def solve(self, kind, values):
        for name, value in (DEFAULTS | values).items():
            self.k[name].value = value
        bcs, self.w.x.array[:] = self.conditions(kind), 0.0
        options = MUMPS | {"snes_error_if_not_converged": True, "snes_linesearch_type": "none"}
        NonlinearProblem(
            self.residual, self.w, bcs=bcs, petsc_options_prefix="forms_", petsc_options=options
        ).solve()
        return bcs


flows = cache(Flows)
FLOWS = {
    "symmetric, open": (2, "open", {"transposed": 1}),
    "graded": (2, "open", {"transposed": 1, "grading": 3.0}),
    "graded by 1e6": (2, "open", {"transposed": 1, "grading": np.log(1e6)}),
    "wedge": (2, "base", {"transposed": 1}),
    "Kovasznay": (2, "wake", {"nu": 0.04, "density": 1, "force": 0}),
    "jump, free slip": (2, "slip", {"transposed": 1, "jump": 1e6}),
    "Brinkman": (2, "open", {"alpha": 1e3}),
    "time step": (2, "open", {"step": 100.0}),
    "pressure": (2, "open", {"nu": 1e-3, "inlet": 8.0}),
    "pressure, parallel": (2, "parallel", {"nu": 1e-3, "inlet": 8.0}),
    "cavity": (2, "lid", {"density": 1, "force": 0}),
    "convection, open": (2, "open", {"nu": 0.04, "density": 1, "force": 0.3}),
    "graded, 3D": (3, "open", {"transposed": 1, "grading": 1.0, "inlet": 2.0}),
}


@pytest.mark.parametrize("name", FLOWS)
def test_same_bound_as_the_explicit_call(name):
    dim, kind, values = FLOWS[name]
    c, k = flows(dim, 4 if dim == 2 else 2), DEFAULTS | values
    if name == "wedge":
        c = Flows()
        c.msh.geometry.x[:, 1] *= 1 - 0.7 * c.msh.geometry.x[:, 0]
    bcs = c.solve(kind, values)
    nu = k["nu"] * ufl.exp(k["grading"] * c.x[1])
    if k["jump"]:
        nu = fem.Function(c.piecewise.function_space)
        nu.interpolate(lambda x: 1 + k["jump"] * (x[0] > 0.5))
    pushed = [eqflux.Pressure(k["inlet"], c.facets(INLET), parallel=kind == "parallel")]
    explicit = eqflux.estimate_error(
        *c.w.split(),
        k["force"] * c.f + k["step"] * c.old,
        nu=nu,
        symmetric=bool(k["transposed"]),
        alpha=k["alpha"] + k["step"] or None,
        convection=k["density"] or False,
        bcs=bcs,
        boundary=pushed if k["inlet"] else None,
    )
    estimate = eqflux.certify(c.residual == 0, c.w, bcs)
    assert estimate.bound == pytest.approx(explicit.bound, rel=0.01)
    assert (
        estimate.guaranteed
        == explicit.guaranteed
        == (name not in ("convection, open", "Kovasznay"))
    )
    assert estimate.consistent


@pytest.mark.serial
def test_crank_nicolson_step_against_a_finer_mesh():
    """The old velocity's gradient jumps across the coarse facets, and that load must count."""
    coarse, fine = flows(2, 4), Flows(2, 16)
    cells = np.arange(fine.msh.topology.index_map(2).size_local, dtype=np.int32)
    where = fem.create_interpolation_data(fine.V, coarse.V, cells, padding=1e-12)
    fine.old.interpolate_nonmatching(coarse.old, cells, where)
    values = {"theta": 0.5, "step": 10.0, "transposed": 1}
    estimate = eqflux.certify(coarse.residual == 0, coarse.w, coarse.solve("open", values))
    reference = eqflux.certify(fine.residual == 0, fine.w, fine.solve("open", values))
    u_h = fem.Function(fine.V)
    u_h.interpolate_nonmatching(coarse.w.sub(0).collapse(), cells, where)
    e = u_h - ufl.split(fine.w)[0]
    gap = (
        fem.assemble_scalar(fem.form((2 * inner(eps(e), eps(e)) + 20 * dot(e, e)) * ufl.dx)) ** 0.5
    )
    assert estimate.guaranteed and estimate.consistent
    assert gap <= estimate.bound <= 1.5 * gap and reference.bound < gap


def test_new_mesh_compiles_nothing(monkeypatch):
    values = {"transposed": 1, "jump": 3.0, "grading": 1.0, "inlet": 1.0, "step": 2.0}
    first, second = flows(2, 4), Flows(2, 6)
    eqflux.certify(first.residual == 0, first.w, first.solve("open", values))
    bcs = second.solve("open", values | {"step": 5.0, "nu": 0.3})

    def refuse(*args, **kwargs):
        raise AssertionError("certify called the form compiler")

    for name in ("compile_forms", "compile_expressions"):
        monkeypatch.setattr(ffcx.codegeneration.jit, name, refuse)
    assert eqflux.certify(second.residual == 0, second.w, bcs).guaranteed
