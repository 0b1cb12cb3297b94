r"""# Two elements in a cube

At a small viscosity the pressure pollutes the velocity of Taylor–Hood elements, but not that of a
pressure-robust pair. The same call tells the truth about both.

This is Lederer and Merdon's example in the unit cube, with no-slip walls:

$$-\nu \Delta u + \nabla p = f, \qquad \operatorname{div} u = 0.$$

With $\xi = x^2 (1 - x)^2 \, y^2 (1 - y)^2 \, z^2 (1 - z)^2$, the force is chosen such that

$$u = \operatorname{curl} (\xi, \xi, \xi), \qquad p = x^5 + y^5 + z^5 - \tfrac12.$$
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_eqflux as eqflux

parser = argparse.ArgumentParser(description="Bound the errors of two elements in a cube.")
parser.add_argument("--sizes", type=int, nargs="+", default=[2, 4, 6, 8], help="cubes a side")
parser.add_argument("--nu", type=float, default=1e-4, help="the viscosity")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *args: None

# ## Solve, bound and compare
#
# P2B is P2 with bubbles, and `solve_stokes` makes it pressure-robust by the way it tests the force.
# The figure in brackets is the efficiency: the bound over the error.

figure = Figure(figsize=(5.5, 4), layout="constrained")
axes = figure.add_subplot(title=f"ν = {options.nu:g}", xlabel="cells")
for pair, colour in (("P2B", "C0"), ("TH", "C1")):
    say(f"{pair}\n{'cells':>6}{'error':>11}{'bound':>11}")
    rows = []
    for n in options.sizes:
        msh = mesh.create_unit_cube(comm, n, n, n)
        x, nu = ufl.SpatialCoordinate(msh), fem.Constant(msh, options.nu)
        u = ufl.curl(ufl.as_vector([ufl.product([t**2 * (1 - t) ** 2 for t in x])] * 3))
        f = -nu * ufl.div(ufl.grad(u)) + ufl.grad(sum(t**5 for t in x))

        u_h, p_h = eqflux.solve_stokes(msh, f, nu=nu, pair=pair)
        bound = eqflux.estimate_error(u_h, p_h, f, nu=nu).bound

        square = fem.form(ufl.inner(ufl.grad(u - u_h), ufl.grad(u - u_h)) * ufl.dx(degree=10))
        error = np.sqrt(comm.allreduce(fem.assemble_scalar(square)))
        rows.append([6 * n**3, error, bound])
        say(f"{6 * n**3:6d}{error:11.3e}{bound:11.3e} ({bound / error:.2f})")

    cells, errors, bounds = np.transpose(rows)
    axes.loglog(cells, errors, "-", color=colour, label=f"{pair}, error")
    axes.loglog(cells, bounds, "o", color=colour, fillstyle="none", label=f"{pair}, bound")

if comm.rank == 0:
    axes.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "cube.png")
