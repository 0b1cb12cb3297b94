r"""# Brinkman flow on quadrilaterals

A porous filling turns the parabolic flow in a channel into a plug with thin layers at the walls.
The bounds hold whether or not the mesh resolves those layers.

In the channel $(0, 4) \times (-1, 1)$, a unit force drives the fluid against the drag $\alpha u$,
where $\alpha$ is the viscosity over the permeability:

$$-\Delta u + \alpha u + \nabla p = (1, 0), \qquad \operatorname{div} u = 0.$$

The fluid sticks to the walls $y = \pm 1$, and the ends are free. The layers have the thickness
$\delta = 1/\sqrt\alpha$, and the exact velocity and its mean are

$$u_x = \frac1\alpha \Big(1 - \frac{\cosh(y/\delta)}{\cosh(1/\delta)}\Big), \qquad
\bar u_x = \frac{1 - \delta \tanh(1/\delta)}{\alpha}.$$

The error's norm now has a second part: $\|e\|^2 = \|\nabla e\|^2_{L^2} + \alpha \|e\|^2_{L^2}$.
A backward Euler step is the same problem, with $\alpha = \rho/\Delta t$.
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

parser = argparse.ArgumentParser(description="Bound the error of a Brinkman flow.")
parser.add_argument("--size", type=int, default=16, help="squares across the channel")
parser.add_argument("--alphas", type=float, nargs="+", default=[1, 100, 1e4], help="the drags")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *args: None

# ## The solver
#
# These are the elements Q2–Q1 on squares. The drag is a `Constant`, so the forms compile once.

counts = (2 * options.size, options.size)
msh = mesh.create_rectangle(comm, [(0, -1), (4, 1)], counts, mesh.CellType.quadrilateral)
Q2 = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
Q1 = basix.ufl.element("Lagrange", "quadrilateral", 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([Q2, Q1]))
V, _ = W.sub(0).collapse()
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[1]), 1))
held = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
bcs = [fem.dirichletbc(fem.Function(V), held, W.sub(0))]

alpha = fem.Constant(msh, 1.0)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + alpha * ufl.dot(u, v)) * ufl.dx
a -= (p * ufl.div(v) + q * ufl.div(u)) * ufl.dx
L = v[0] * ufl.dx
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="brinkman_", petsc_options=lu)

# ## Three permeabilities
#
# `Integral` encloses $\int \text{weight} \cdot u$. The channel has the area 8, so this weight gives
# the mean velocity. The lower bound shows how sharp the upper one is.

quantities = {"mean velocity": eqflux.Integral((1 / 8, 0))}
for value in options.alphas:
    alpha.value, delta = value, value**-0.5
    estimate = eqflux.certify(a == L, problem.solve(), bcs, lower=True, quantities=quantities)
    say(f"α = {value:g}: a cell is {2 / options.size / delta:.2g} layers wide.\n{estimate}")
    say(f"The exact mean velocity is {(1 - delta * np.tanh(1 / delta)) / value:.9e}.\n")

estimate.plot(options.output / "brinkman.png")
