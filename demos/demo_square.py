"""The paper's smooth square: our bound ignores the viscosity, and the classical one does not.

Scott-Vogelius elements give the same velocity at nu = 1 and at nu = 1e-4, because the pressure
does not pollute it. A good error bound should then stay the same too.
"""

from mpi4py import MPI

from dolfinx import mesh
from flows import smooth_flow, velocity_error
from reporting import Table, command_line, count_cells, plot_convergence, say

import dolfinx_eqflux as eqflux

parser = command_line(__doc__)
parser.add_argument("--levels", type=int, default=4, help="the number of meshes")
options = parser.parse_args()
say("Bounds, with their efficiency: the bound over the error. A first run compiles.")

tables = []
for nu in (1.0, 1e-4):
    tables.append(table := Table(f"Scott–Vogelius, ν = {nu:g}"))
    for level in range(options.levels):
        n = 4 * 2**level
        msh = eqflux.barycentric_refine(mesh.create_unit_square(MPI.COMM_WORLD, n, n))
        flow = smooth_flow(msh, nu)
        u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=nu, pair="SV")

        # This call is all that a bound takes. The exact flow serves only to judge it.
        bounds = {
            method: eqflux.estimate_error(u_h, p_h, flow.f, nu=nu, method=method).bound
            for method in ("local", "global", "classical")
        }
        table.add(count_cells(msh), velocity_error(flow, u_h), **bounds)

plot_convergence(tables, [1, 1], options.output / "square.png")
