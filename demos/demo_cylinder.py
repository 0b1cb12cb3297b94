r"""# The drag on a cylinder, to six digits

A plain DOLFINx solver and one added line enclose a drag, on curved cells that are refined until
the interval is narrow enough.

The fluid fills the channel $[-15, 15] \times [-2, 2]$ but for the unit disc. It obeys

$$-\Delta u + \nabla p = 0, \qquad \operatorname{div} u = 0.$$

It enters on the left with $u = (\frac32 (1 - y^2/4), 0)$, sticks to the walls and the cylinder,
and leaves freely on the right, where $(\nabla u - pI)n = 0$. With $n$ the normal that points out of
the fluid, the drag is

$$F = -\int_{\text{cylinder}} e_x \cdot (\nabla u + \nabla u^T - pI)\, n \, ds.$$

For the exact circle, NGSolve with elements of orders 8 and 10 gives $F = 132.35745084$.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

import dolfinx_eqflux as eqflux

parser = argparse.ArgumentParser(description="Enclose the drag on a cylinder in a channel.")
parser.add_argument("--width", type=float, default=1e-6, help="the half-width over the drag")
parser.add_argument("--tolerance", type=float, help="refine until ‖∇(u - u_h)‖ is below it instead")
parser.add_argument("--geometry", action="store_true", help="also measure the geometry's error")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()

comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *args: None
INLET, WALL, CYLINDER = 1, 2, 3
REFERENCE = 132.35745084

# ## A first mesh
#
# A coarse mesh is enough, since the loop will refine it. This one joins a grid of points and two
# rings. Each triangle has a node in the middle of each edge, and on the cylinder those nodes move
# onto the circle. A gmsh mesh of order 2 would serve as well.


def onto_circle(x):
    return x / np.linalg.norm(x, axis=0)


def create_channel():
    grid = np.array([complex(x, y) for x in np.linspace(-15, 15, 31) for y in range(-2, 3)])
    turns = np.exp(2j * np.pi * np.arange(32) / 32)
    z = np.concatenate([turns[::2], 1.45 * turns[1::2], grid[abs(grid) > 1.9]])
    points = np.column_stack([z.real, z.imag])
    triangles = Delaunay(points).simplices
    triangles = triangles[abs(z[triangles].mean(axis=1)) > 1]

    ends = np.sort(triangles[:, [[1, 2], [0, 2], [0, 1]]]).reshape(-1, 2)
    edges, numbers = np.unique(ends, axis=0, return_inverse=True)
    middles, curved = points[edges].mean(axis=1), np.isclose(abs(z[edges]), 1).all(axis=1)
    middles[curved] = onto_circle(middles[curved].T).T
    cells = np.hstack([triangles, len(points) + numbers.reshape(-1, 3)]).astype(np.int64)

    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mine = slice(None if comm.rank == 0 else 0)
    msh = mesh.create_mesh(comm, cells[mine], geometry, np.vstack([points, middles])[mine])

    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
    x, y, _ = mesh.compute_midpoints(msh, 1, facets).T
    values = np.select([x < -14.99, abs(y) > 1.99, abs(x) < 2], [INLET, WALL, CYLINDER])
    return msh, mesh.meshtags(msh, 1, facets, values.astype(np.int32))


# ## The solver, and the added line
#
# These are Taylor–Hood elements, as in any DOLFINx code. `certify` reads the equation from the
# forms and the conditions from `bcs`, so nothing is stated twice.


def solve_and_certify(msh, tags):
    P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    P1 = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P1]))
    V, _ = W.sub(0).collapse()
    inflow, rest = fem.Function(V), fem.Function(V)
    inflow.interpolate(lambda x: np.array([1.5 * (1 - x[1] ** 2 / 4), 0 * x[0]]))
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 1, tags.find(tag)), W.sub(0))
        for g, tag in ((inflow, INLET), (rest, WALL), (rest, CYLINDER))
    ]
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    L = ufl.dot(fem.Constant(msh, (0.0, 0.0)), v) * ufl.dx
    lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    w = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="flow_", petsc_options=lu).solve()

    drag = eqflux.Force(tags.find(CYLINDER), direction=(1, 0))
    return eqflux.certify(a == L, w, bcs, quantities={"drag": drag})  # The added line.


# ## Refining for the drag
#
# The drag's own indicators say which cells widen its interval, and `snap` puts new nodes on the
# true circle. With `--tolerance`, the indicators of the velocity's error steer instead.

msh, tags = create_channel()
history = []
say(f"{'cells':>6}  {'error bound':>11}  drag")
while True:
    estimate = solve_and_certify(msh, tags)
    drag = estimate.quantities["drag"]
    cells, width = msh.topology.index_map(2).size_global, (drag.upper - drag.value) / drag.value
    history.append((cells, width, abs(drag.value / REFERENCE - 1)))
    say(f"{cells:6d}  {estimate.bound:11.2e}  {drag}")
    if options.tolerance is None:
        goal, reached = drag, width < options.width
    else:
        goal, reached = estimate, estimate.bound < options.tolerance
    if reached and goal.guaranteed:
        break
    marked = eqflux.mark(goal.indicators, "dorfler", theta=0.7)
    msh, tags = eqflux.refine(msh, marked, tags, snap={CYLINDER: onto_circle})

say(f"\n{estimate}\n")
say(f"The half-width is {width:.1e} of the drag. For the exact circle the drag is {REFERENCE}.")

# ## The geometry's error
#
# The interval holds the drag of the body that the mesh describes, which consists of parabolic arcs.
# How much does that matter? Refine the cells on the cylinder once more, with `snap` and without.
# The two meshes have the same cells, but the first is 16 times nearer to the circle. So the
# difference of the two drags estimates the geometry's error. That is a measurement, and no bound.

if options.geometry:
    msh.topology.create_connectivity(1, 2)
    near = mesh.compute_incident_entities(msh.topology, tags.find(CYLINDER), 1, 2)
    rounder, same = (
        solve_and_certify(*eqflux.refine(msh, near, tags, snap=snap)).quantities["drag"].value
        for snap in ({CYLINDER: onto_circle}, None)
    )
    say(f"The meshed body's drag differs from the circle's by {16 / 15 * (same - rounder):.1e}.")

# ## Pictures
#
# `plot` returns a Matplotlib figure on rank 0, so you can change it before you save it.

estimate.write(options.output / "cylinder.xdmf")
if figure := estimate.plot(options.output / "cylinder.png"):
    for axes in figure.axes:
        axes.set_xlim(-6, 6)
    figure.set_size_inches(8.5, 6)
    figure.savefig(options.output / "cylinder.png", dpi=130, bbox_inches="tight")

    figure, (cells, *errors) = Figure(figsize=(5.5, 4), layout="constrained"), np.transpose(history)
    axes = figure.add_subplot(xlabel="cells", ylabel="relative to the drag")
    axes.loglog(cells, errors[0], "o-", label="half-width of the interval")
    axes.loglog(cells, errors[1], "x-", label="its middle against the exact circle")
    axes.legend()
    figure.savefig(options.output / "cylinder_convergence.png")
    say(f"Pictures and files for ParaView are in {options.output}/.")
