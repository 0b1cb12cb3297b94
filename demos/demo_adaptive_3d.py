r"""# Refining to a tolerance in 3D

The loop stops when the bound proves that the error is below the tolerance.

A point force in the direction $e = (1, 0, 0)$ acts just above the unit cube, at
$x_0 = (0.7, 0.7, 1.15)$. With $r = x - x_0$, its flow is the Stokeslet

$$u = \frac{e}{|r|} + \frac{(e \cdot r)\, r}{|r|^3}, \qquad p = \frac{2\, e \cdot r}{|r|^3}.$$

Inside the cube it solves $-\Delta u + \nabla p = 0$ and $\operatorname{div} u = 0$. We give its
values on the boundary, and use it to judge the bound.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_eqflux as eqflux

parser = argparse.ArgumentParser(description="Refine a cube until the error is provably small.")
parser.add_argument("--tolerance", type=float, default=0.1, help="for ‖∇(u - u_h)‖")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *args: None

# ## The loop
#
# `Dirichlet` takes the data as an expression, so the bound includes the error of interpolating
# them. On the first meshes they may be too rough for a guarantee, so the loop asks for that too.
# The figure in brackets is the efficiency: the bound over the error.

msh, rows = mesh.create_unit_cube(comm, 2, 2, 2), []
say(f"{'cells':>6}{'error':>11}{'bound':>11}")
while True:
    r, e = ufl.SpatialCoordinate(msh) - ufl.as_vector([0.7, 0.7, 1.15]), ufl.as_vector([1, 0, 0])
    distance = ufl.sqrt(ufl.dot(r, r))
    u = e / distance + r[0] * r / distance**3

    boundary = [eqflux.Dirichlet(u)]
    u_h, p_h = eqflux.solve_stokes(msh, None, nu=1.0, pair="P2B", boundary=boundary)
    estimate = eqflux.estimate_error(u_h, p_h, None, nu=1.0, boundary=boundary)

    square = fem.form(ufl.inner(ufl.grad(u - u_h), ufl.grad(u - u_h)) * ufl.dx(degree=10))
    error = np.sqrt(comm.allreduce(fem.assemble_scalar(square)))
    rows.append([msh.topology.index_map(3).size_global, error, estimate.bound])
    say(f"{rows[-1][0]:6d}{error:11.3e}{estimate.bound:11.3e} ({estimate.bound / error:.2f})")

    if estimate.guaranteed and estimate.bound < options.tolerance:
        break
    msh, _ = eqflux.refine(msh, eqflux.mark(estimate.indicators, "dorfler", theta=0.5))

say(f"\n{estimate}")

# ## Pictures
#
# With $N$ cells, the best that quadratic elements can do in 3D is an error like $N^{-2/3}$.

estimate.plot(options.output / "adaptive_3d_mesh.png")
if comm.rank == 0:
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes, (cells, errors, bounds) = figure.add_subplot(xlabel="cells $N$"), np.transpose(rows)
    axes.loglog(cells, errors, "k-", label="error")
    axes.loglog(cells, bounds, "o", fillstyle="none", label="bound")
    axes.loglog(cells, errors[-1] / 2 * (cells[-1] / cells) ** (2 / 3), ":", label="$N^{-2/3}$")
    axes.legend()
    figure.savefig(options.output / "adaptive_3d.png")
