"""The paper's smooth cube: the bound follows the true error of a robust pair and of Taylor-Hood.

At a small viscosity the pressure pollutes the Taylor-Hood velocity, but not that of P2B with its
reconstructed load. The same call tells the truth about both.
"""

from mpi4py import MPI

from dolfinx import mesh
from flows import smooth_flow, velocity_error
from reporting import Table, command_line, count_cells, plot_convergence

import dolfinx_eqflux as eqflux

parser = command_line(__doc__)
parser.add_argument("--sizes", type=int, nargs="+", default=[2, 4, 6, 8], help="cubes a side")
parser.add_argument("--nu", type=float, default=1e-4, help="the viscosity")
options = parser.parse_args()

tables = []
for pair in ("P2B", "TH"):
    tables.append(table := Table(f"{pair}, ν = {options.nu:g}"))
    for n in options.sizes:
        msh = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
        flow = smooth_flow(msh, options.nu)
        u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=options.nu, pair=pair)
        estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=options.nu)
        table.add(count_cells(msh), velocity_error(flow, u_h), bound=estimate.bound)

plot_convergence(tables, [2 / 3, 2 / 3], options.output / "cube.png")
