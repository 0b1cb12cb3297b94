"""The lid-driven cavity: a plain DOLFINx solver, and one added line.

The lid's speed drops to zero within one cell of each corner. That is where the error sits, and
refining there only makes the drop steeper: the flow with a true jump has infinite energy.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from plain_stokes import MUMPS
from reporting import command_line, plot_indicators, say, write_indicators

import dolfinx_eqflux as eqflux

parser = command_line(__doc__)
parser.add_argument("--size", type=int, default=32, help="squares a side")
options = parser.parse_args()

# Taylor-Hood elements in a mixed space.
msh = mesh.create_unit_square(MPI.COMM_WORLD, options.size, options.size)
P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P1]))

# The lid moves, and the other walls rest.
V, _ = W.sub(0).collapse()
g = fem.Function(V)
g.interpolate(lambda x: np.array([np.isclose(x[1], 1.0), 0 * x[0]]))
facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))]

nu, f = 0.01, fem.Constant(msh, (0.0, 0.0))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
L = ufl.dot(f, v) * ufl.dx
w = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="cavity_", petsc_options=MUMPS).solve()

# The added line.
estimate = eqflux.estimate_error(*w.split(), f, nu=nu, bcs=bcs)

say(str(estimate))
write_indicators(estimate.indicators, options.output / "cavity.xdmf")
plot_indicators({"Lid-driven cavity": estimate.indicators}, options.output / "cavity.png")
