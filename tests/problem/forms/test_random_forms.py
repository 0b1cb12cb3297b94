"""Forms built at random from equivalent pieces are read as the problem that was drawn."""

import numpy as np
import pytest
import ufl
from channel_forms import INLET, OUTLET, channel, eps
from dolfinx import fem
from ufl import div, dot, grad, inner, nabla_div, nabla_grad, outer


class Draw:
    """A problem, and one of its spellings."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.c = c = channel(2 + (seed % 4 == 3))
        self.convection = self.pick(0.0, self.size())
        self.linear = not self.convection and self.pick(True, False)
        self.u, self.p = (c.u, c.p) if self.linear else ufl.split(c.w)
        self.symmetric = self.pick(True, False)
        self.nu = [self.coefficient()] * 2 if self.pick(True, False) else self.pair()
        self.alpha = self.pick([0.0, 0.0], self.pair(), [0.0, self.coefficient()])
        self.f = [self.coefficient() * self.pick(c.f, c.old, grad(c.T**2)) for _ in range(2)]
        self.t = {
            side: self.coefficient() * self.pick(c.n, c.f, 0 * c.f) for side in (INLET, OUTLET)
        }

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def size(self):
        return float(10 ** self.rng.uniform(-2, 2))

    def pair(self):
        return [self.coefficient(), self.coefficient()]

    def coefficient(self):
        c, size = self.c, self.size()
        shape = self.pick(1, 1, c.T, c.piecewise, 2 - c.x[1], ufl.exp(c.x[0]) / c.T, 1 + 9 * c.left)
        return self.pick(size, fem.Constant(c.msh, size)) * shape

    def product(self, weight, a, b):
        indices = ufl.indices(len(a.ufl_shape))
        return self.pick(
            lambda: weight * inner(a, b),
            lambda: inner(b, weight * a),
            lambda: inner(a, b * weight),
            lambda: a[indices] * weight * b[indices],
            lambda: inner(a / 3, b) * weight + 2 * weight * inner(a, b) / 3,
        )()

    def gradient(self, a):
        i, j = ufl.indices(2)
        return self.pick(grad(a), nabla_grad(a).T, ufl.as_tensor(a[i].dx(j), (i, j)))

    def divergence(self, a):
        return self.pick(div(a), nabla_div(a), ufl.tr(eps(a)), inner(self.c.eye, grad(a)))

    def momentum(self, k):
        u, v, rho = self.u, self.c.v, self.convection
        du, dv = self.gradient(u), self.gradient(v)
        if self.symmetric:
            du, dv = self.pick(du + du.T, 2 * eps(u)), self.pick(dv, dv.T, eps(v))
        terms = self.product(self.nu[k], self.pick(du, ufl.dev(du)), dv)
        terms += self.product(self.alpha[k], u, v) - self.product(1, self.f[k], v)
        terms += self.pick(0, self.coefficient()) * self.divergence(u) * self.divergence(v)
        if rho:
            carried = self.pick(
                grad(u) * u, div(outer(u, u)), dot(u, nabla_grad(u)) + div(u) * u / 2
            )
            terms += self.product(rho, carried, v)
        return terms

    def residual(self):
        c, u, p = self.c, self.u, self.p
        v, q, sign = c.v, c.q, self.pick(1, -1)
        halves = self.momentum(0), self.momentum(1)
        form = halves[0] * c.dx(1) + halves[1] * c.dx(2)
        form = self.pick(form, (c.left * halves[0] + (1 - c.left) * halves[1]) * c.dx)
        form += sign * self.pick(
            p * self.divergence(v) * c.dx,
            self.product(p, c.eye, grad(v)) * c.dx((1, 2)),
            p * dot(v, c.n) * c.ds - dot(grad(p), v) * c.dx,
        )
        for side, t in self.t.items():
            form -= self.product(1, t, v) * c.ds(self.pick(side, (side, 3)))
        continuity = self.pick(
            q * self.divergence(u) * c.dx, dot(u, grad(q)) * c.dx - q * dot(u, c.n) * c.ds
        )
        continuity += self.pick(0, c.h**2) * dot(grad(p) - self.f[0], grad(q)) * c.dx
        factors = self.rng.choice([-1, 1], 2) * 10.0 ** self.rng.integers(-12, 12, 2)
        return float(factors[0]) * form + float(factors[1]) * continuity

    def joined(self, halves):
        return self.c.left * halves[0] + (1 - self.c.left) * halves[1]


@pytest.mark.parametrize("seed", range(24))
def test_no_misreading(seed):
    draw = Draw(seed)
    c, residual = draw.c, draw.residual()
    c.check(
        c.read(ufl.lhs(residual) == ufl.rhs(residual) if draw.linear else residual),
        nu=draw.joined(draw.nu),
        symmetric=draw.symmetric,
        alpha=draw.joined(draw.alpha),
        convection=draw.convection,
        f=draw.joined(draw.f),
        tractions=draw.t,
    )
