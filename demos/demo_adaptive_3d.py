"""Adaptivity in 3D, to a certified tolerance.

A point force acts just above the unit cube. Its flow, the Stokeslet, is the Dirichlet data and the
exact solution. The loop stops when the bound proves that the error is below the tolerance.
"""

from mpi4py import MPI

import ufl
from dolfinx import mesh
from flows import stokeslet, velocity_error
from reporting import Table, command_line, count_cells, plot_convergence, plot_indicators, say

import dolfinx_eqflux as eqflux

parser = command_line(__doc__)
parser.add_argument("--tolerance", type=float, default=0.1, help="for ‖∇(u - u_h)‖")
options = parser.parse_args()

msh, table = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2), Table("Stokeslet, P2B")
while True:
    flow = stokeslet(msh, ufl.as_vector([0.7, 0.7, 1.15]))
    boundary = [eqflux.Dirichlet(flow.u)]
    u_h, p_h = eqflux.solve_stokes(msh, None, nu=1.0, pair="P2B", boundary=boundary)
    estimate = eqflux.estimate_error(u_h, p_h, None, nu=1.0, boundary=boundary)
    table.add(count_cells(msh), velocity_error(flow, u_h), bound=estimate.bound)

    # On the first meshes the data may be too rough for a guarantee, so ask for that too.
    if estimate.guaranteed and estimate.bound < options.tolerance:
        break
    msh, _ = eqflux.refine(msh, eqflux.mark(estimate.indicators, "dorfler", theta=0.5))

say(str(estimate))
plot_convergence([table], [2 / 3], options.output / "adaptive_3d.png")
plot_indicators({table.title: estimate.indicators}, options.output / "adaptive_3d_mesh.png")
