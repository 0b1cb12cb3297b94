"""A channel past a cylinder: a plain DOLFINx solver on a gmsh mesh, refined to a tolerance.

The estimator reads the inflow and the walls from the solver's own `bcs`, and takes what they
leave free for the outlet. The bound is for the polygon that the first mesh makes of the cylinder.
"""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from plain_stokes import MUMPS
from reporting import (
    Table,
    command_line,
    count_cells,
    plot_convergence,
    plot_indicators,
    say,
    write_indicators,
)

import dolfinx_eqflux as eqflux

LENGTH, HEIGHT, NU = 1.5, 0.41, 1e-3
INLET, OUTLET, WALL = 1, 2, 3


def create_channel(comm: MPI.Comm) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """The mesh and its facet tags."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        model, shapes = gmsh.model, gmsh.model.occ
        box, disk = (
            shapes.addRectangle(0, 0, 0, LENGTH, HEIGHT),
            shapes.addDisk(0.3, 0.2, 0, 0.07, 0.07),
        )
        shapes.cut([(2, box)], [(2, disk)])
        shapes.synchronize()
        model.addPhysicalGroup(2, [box], 1)
        curves = {INLET: [], OUTLET: [], WALL: []}
        for _, curve in model.getEntities(1):
            x = round(shapes.getCenterOfMass(1, curve)[0], 6)
            curves[{0: INLET, LENGTH: OUTLET}.get(x, WALL)].append(curve)
        for tag, members in curves.items():
            model.addPhysicalGroup(1, members, tag)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)
        model.mesh.generate(2)
    data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
    gmsh.finalize()
    return data.mesh, data.facet_tags


def solve(msh: mesh.Mesh, tags: mesh.MeshTags) -> tuple[fem.Function, list[fem.DirichletBC]]:
    """Taylor-Hood, with a parabolic inflow and nothing imposed at the outlet."""
    P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    P1 = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P1]))
    V, _ = W.sub(0).collapse()
    inflow, rest = fem.Function(V), fem.Function(V)
    inflow.interpolate(lambda x: np.array([1.2 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[0]]))
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 1, tags.find(tag)), W.sub(0))
        for g, tag in ((inflow, INLET), (rest, WALL))
    ]
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (NU * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    L = ufl.dot(fem.Constant(msh, (0.0, 0.0)), v) * ufl.dx
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="channel_", petsc_options=MUMPS)
    return problem.solve(), bcs


parser = command_line(__doc__)
parser.add_argument("--tolerance", type=float, default=0.02, help="for ‖∇(u - u_h)‖")
options = parser.parse_args()

msh, tags = create_channel(MPI.COMM_WORLD)
table = Table("Channel past a cylinder")
while True:
    w, bcs = solve(msh, tags)
    estimate = eqflux.estimate_error(*w.split(), None, nu=NU, bcs=bcs)
    table.add(count_cells(msh), None, bound=estimate.bound)
    if estimate.guaranteed and estimate.bound < options.tolerance:
        break
    msh, tags = eqflux.refine(msh, eqflux.mark(estimate.indicators, "dorfler", 0.5), tags)

say(str(estimate))
write_indicators(estimate.indicators, options.output / "cylinder.xdmf")
plot_convergence([table], [1], options.output / "cylinder_convergence.png")
plot_indicators({table.title: estimate.indicators}, options.output / "cylinder.png")
