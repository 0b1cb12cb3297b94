r"""# The lid-driven cavity

The best-known test of a Stokes solver has an infinite error, and `certify` says so. With a smooth
lid the error is finite, and the bound is guaranteed.

In the unit square the flow obeys

$$-\nu \Delta u + \nabla p = 0, \qquad \operatorname{div} u = 0.$$

The lid $y = 1$ moves with the velocity $(g(x), 0)$, and the other walls rest. The usual lid has
$g = 1$. The velocity then jumps at two corners, near which $|\nabla u|$ grows like $1/r$, so that
$\|\nabla u\| = \infty$. The smooth lid $g = \sin^2 \pi x$ comes to rest in the corners.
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

parser = argparse.ArgumentParser(description="Bound the error in a lid-driven cavity.")
parser.add_argument("--size", type=int, default=32, help="squares a side")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
say = print if MPI.COMM_WORLD.rank == 0 else lambda *args: None

# ## The solver
#
# These are Taylor–Hood elements in a mixed space. Walls all round leave a constant in the pressure
# free, and MUMPS's option 24 lets it factorise such a matrix.

msh = mesh.create_unit_square(MPI.COMM_WORLD, options.size, options.size)
P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P1]))

V, _ = W.sub(0).collapse()
g = fem.Function(V)
facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))]

nu, f = fem.Constant(msh, 0.01), fem.Constant(msh, (0.0, 0.0))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
L = ufl.dot(f, v) * ufl.dx
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
lu["mat_mumps_icntl_24"] = 1
problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="cavity_", petsc_options=lu)

# ## The usual lid
#
# No number can bound an infinite error, so the result is not guaranteed, and a note says why. The
# indicators still show where the trouble is. A finer mesh does not lower the number.

g.interpolate(lambda x: np.array([np.isclose(x[1], 1.0), 0 * x[0]]))
estimate = eqflux.certify(a == L, problem.solve(), bcs)
say(f"The usual lid\n{estimate}\n")
estimate.plot(options.output / "cavity.png")
estimate.write(options.output / "cavity.xdmf")

# ## The smooth lid
#
# Now the bound is guaranteed. With `lower=True` the error is bracketed from both sides, which shows
# how sharp the bound is without an exact solution.

g.interpolate(lambda x: np.array([np.isclose(x[1], 1.0) * np.sin(np.pi * x[0]) ** 2, 0 * x[0]]))
estimate = eqflux.certify(a == L, problem.solve(), bcs, lower=True)
say(f"The smooth lid\n{estimate}")
estimate.plot(options.output / "cavity_smooth.png")
