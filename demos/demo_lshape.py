r"""# A re-entrant corner

Steered by our indicators, each pair gets its optimal rate back, at any viscosity. Steered by the
classical ones, the mesh follows the smooth pressure and misses the corner.

The domain is $(-1, 1)^2$ without its fourth quadrant, and the flow obeys

$$-\nu \Delta u + \nabla p = \nabla \sin(\pi x y), \qquad \operatorname{div} u = 0.$$

The force is a gradient, so it changes only the pressure. In polar coordinates the velocity is

$$u = r^\lambda \big(\psi'(\varphi)\, e_r - (1 + \lambda)\, \psi(\varphi)\, e_\varphi\big), \qquad
\psi = \psi_{\lambda + 1} - \psi_{\lambda - 1}, \qquad
\psi_k = \frac{\cos(3\pi\lambda/2)}{k} \sin k\varphi - \cos k\varphi,$$

which we give on the boundary. Here $\lambda \approx 0.544$ is the least positive root of
$\sin(3\pi\lambda/2) = \lambda$. Since $\lambda < 1$, the gradient is infinite at the corner.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_eqflux as eqflux

PAIRS = ["SV", "P20", "P31", "P2B"]
parser = argparse.ArgumentParser(description="Refine an L-shaped domain.")
parser.add_argument("--pairs", nargs="+", choices=PAIRS, default=PAIRS, help="the elements")
parser.add_argument("--nu", type=float, default=1e-4, help="the viscosity")
parser.add_argument("--cells", type=int, default=5000, help="stop at this many cells")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *args: None

# ## The first mesh and the exact velocity
#
# Six triangles form a fan around the corner. Measuring the angle from the bisector puts the cut of
# `atan2` into the missing quadrant.


def six_cells():
    points = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1]])
    cells, mine = np.array([[0, i, i + 1] for i in range(1, 7)]), slice(0 if comm.rank else None)
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells[mine], geometry, points[mine])


def corner_velocity(x, y, power=0.544483736782464):
    angle, factor = 3 * np.pi / 4 + ufl.atan2(-x - y, y - x), np.cos(1.5 * np.pi * power)
    psi = slope = 0
    for sign, k in ((1, power + 1), (-1, power - 1)):
        psi += sign * (factor / k * ufl.sin(k * angle) - ufl.cos(k * angle))
        slope += sign * (factor * ufl.cos(k * angle) + k * ufl.sin(k * angle))
    radial = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    return ufl.sqrt(x**2 + y**2) ** power * (slope * radial - (1 + power) * psi * ufl.perp(radial))


# ## The loop
#
# Scott–Vogelius needs each triangle split into three, and refinement would destroy that split. So
# the loop keeps the unsplit mesh, and splits it anew for each solve. The figure in brackets is the
# efficiency: the bound over the error. Quadrature slightly underrates the error at the corner.


def adapt(pair, method):
    say(f"{pair}, steered by {method}\n{'cells':>6}{'error':>11}{'bound':>11}")
    macro, rows = six_cells(), []
    while True:
        msh = eqflux.barycentric_refine(macro) if pair == "SV" else macro
        x, y = ufl.SpatialCoordinate(msh)
        u, f = corner_velocity(x, y), ufl.grad(ufl.sin(np.pi * x * y))
        problem = {"nu": options.nu, "boundary": [eqflux.Dirichlet(u)]}
        u_h, p_h = eqflux.solve_stokes(msh, f, pair=pair, **problem)
        estimate = eqflux.estimate_error(u_h, p_h, f, method=method, **problem)

        square = fem.form(ufl.inner(ufl.grad(u - u_h), ufl.grad(u - u_h)) * ufl.dx(degree=20))
        error = np.sqrt(comm.allreduce(fem.assemble_scalar(square)))
        rows.append([msh.topology.index_map(2).size_global, error, estimate.bound])
        say(f"{rows[-1][0]:6d}{error:11.3e}{estimate.bound:11.3e} ({estimate.bound / error:.2f})")
        if rows[-1][0] >= options.cells:
            return np.transpose(rows), estimate

        indicators = estimate.indicators
        if pair == "SV":
            indicators = eqflux.macro_indicators(macro, indicators)
        macro, _ = eqflux.refine(macro, eqflux.mark(indicators))


runs = {pair: adapt(pair, "local") for pair in options.pairs}
ours, classical = runs[options.pairs[0]], adapt(options.pairs[0], "classical")

# ## Pictures
#
# With $N$ cells, the optimal error is like $N^{-1/2}$ for P20 and like $N^{-1}$ for the others.

ours[1].plot(options.output / "lshape_meshes.png")
classical[1].plot(options.output / "lshape_meshes_classical.png")
for name, shown in (("lshape", runs), ("lshape_classical", {"ours": ours, "classical": classical})):
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="cells $N$", title="Errors (lines) and bounds (circles)")
    for label, ((cells, errors, bounds), _) in shown.items():
        (line,) = axes.loglog(cells, errors, label=label)
        axes.loglog(cells, bounds, "o", color=line.get_color(), fillstyle="none")
    cells, errors, _ = ours[0]
    axes.loglog(cells, errors[-1] / 3 * cells[-1] / cells, "k:", label="$N^{-1}$")
    axes.legend()
    if comm.rank == 0:
        figure.savefig(options.output / f"{name}.png")
