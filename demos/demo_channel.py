r"""# A microchannel in SI units

A pressure drives water through a square duct in 3D. The flow rate is enclosed in m³/s, and nothing
needs to be scaled first.

The duct is $(0, \ell) \times (0, a)^2$, with $a = 100$ µm and $\ell = 200$ µm. The water has the
viscosity $\mu = 10^{-3}$ Pa s and obeys

$$-\mu \Delta u + \nabla p = 0, \qquad \operatorname{div} u = 0.$$

It sticks to the four walls. At the ends, $(\mu \nabla u - pI)n = -Pn$, with $P = 10$ Pa at the
inlet and $P = 0$ at the outlet. A Fourier series gives the exact flow rate,

$$Q = \int_{\text{outlet}} u \cdot n \, ds = \frac{P a^4}{12 \mu \ell}
\Big(1 - \frac{192}{\pi^5} \sum_{k \text{ odd}} \frac{\tanh(k\pi/2)}{k^5}\Big).$$
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_eqflux as eqflux

parser = argparse.ArgumentParser(description="Enclose the flow rate of a square microchannel.")
parser.add_argument("--size", type=int, default=6, help="cubes across the duct")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
say = print if MPI.COMM_WORLD.rank == 0 else lambda *args: None

SIDE, LENGTH, VISCOSITY, DROP = 100e-6, 200e-6, 1e-3, 10.0
INLET, OUTLET, WALL = 1, 2, 3

# ## The solver
#
# The pressure at the inlet enters the load as an integral over those facets. The outlet needs no
# term, since its pressure is zero.

msh = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (LENGTH, SIDE, SIDE)], [options.size] * 3)
facets = mesh.locate_entities_boundary(msh, 2, lambda x: np.full(x.shape[1], True))
along = mesh.compute_midpoints(msh, 2, facets)[:, 0] / LENGTH
values = np.select([along < 1e-6, along > 1 - 1e-6], [INLET, OUTLET], WALL)
tags = mesh.meshtags(msh, 2, facets, values.astype(np.int32))

P2 = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
P1 = basix.ufl.element("Lagrange", "tetrahedron", 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P1]))
V, _ = W.sub(0).collapse()
held = fem.locate_dofs_topological((W.sub(0), V), 2, tags.find(WALL))
bcs = [fem.dirichletbc(fem.Function(V), held, W.sub(0))]

mu, pressure = fem.Constant(msh, VISCOSITY), fem.Constant(msh, DROP)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (mu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
L = -pressure * ufl.dot(ufl.FacetNormal(msh), v) * ufl.ds(INLET, subdomain_data=tags)
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
w = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="duct_", petsc_options=lu).solve()

# ## The added line
#
# `estimate.equation` shows how the forms were understood. The bound is in the units of
# $\|\nabla u\|$, so its relative size is the figure to read. The flow rate is in m³/s.

quantities = {"flow rate": eqflux.FlowRate(tags.find(OUTLET))}
estimate = eqflux.certify(a == L, w, bcs, quantities=quantities)
say(f"{estimate.equation}\n\n{estimate}\n")

k = np.arange(1, 2001, 2.0)
series = 1 - 192 / np.pi**5 * np.sum(np.tanh(k * np.pi / 2) / k**5)
say(f"The exact flow rate is {DROP * SIDE**4 / (12 * VISCOSITY * LENGTH) * series:.6e} m³/s.")

# In 3D, `plot` draws a cut through the worst cell, and `write` gives the whole mesh to ParaView.

estimate.plot(options.output / "channel.png")
estimate.write(options.output / "channel.pvd")
