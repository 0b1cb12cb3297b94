r"""# A bound that ignores the pressure

Scott–Vogelius elements give the same velocity at every viscosity, because the pressure does not
pollute it. A good bound should then stay the same too. Ours does, and the classical one does not.

This is the smooth example of Lederer and Merdon. In the unit square, with no-slip walls,

$$-\nu \Delta u + \nabla p = f, \qquad \operatorname{div} u = 0,$$

where $f$ is chosen such that

$$u = \operatorname{curl}\big(x^2 (1 - x)^2 y^2 (1 - y)^2\big), \qquad p = x^5 + y^5 - \tfrac13.$$
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_eqflux as eqflux

parser = argparse.ArgumentParser(description="Compare three bounds at two viscosities.")
parser.add_argument("--levels", type=int, default=4, help="the number of meshes")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *args: None
METHODS = ("local", "global", "classical")

# ## One mesh
#
# Scott–Vogelius needs a mesh whose triangles are each split into three. The exact velocity serves
# only to judge the bounds. `"local"` is the default method, `"global"` finds the best stress by one
# large solve, and `"classical"` is the estimator that sees the pressure.


def error_and_bounds(msh, viscosity):
    (x, y), nu = ufl.SpatialCoordinate(msh), fem.Constant(msh, viscosity)
    u = ufl.curl(x**2 * (1 - x) ** 2 * y**2 * (1 - y) ** 2)
    f = -nu * ufl.div(ufl.grad(u)) + ufl.grad(x**5 + y**5)
    u_h, p_h = eqflux.solve_stokes(msh, f, nu=nu, pair="SV")
    bounds = [eqflux.estimate_error(u_h, p_h, f, nu=nu, method=m).bound for m in METHODS]

    e = ufl.grad(u - u_h)
    return np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(e, e) * ufl.dx)))), bounds


# ## Two viscosities
#
# The figure in brackets is the efficiency: the bound over the error.

figure = Figure(figsize=(8.5, 4), layout="constrained")
for axes, viscosity in zip(figure.subplots(1, 2, sharey=True), (1.0, 1e-4), strict=True):
    say(f"ν = {viscosity:g}\n{'cells':>6}{'error':>11}" + "".join(f"{m:>21}" for m in METHODS))
    rows = []
    for n in 4 * 2 ** np.arange(options.levels):
        msh = eqflux.barycentric_refine(mesh.create_unit_square(comm, n, n))
        error, bounds = error_and_bounds(msh, viscosity)
        rows.append([6 * n**2, error, *bounds])
        entries = [f"{bound:.3e} ({bound / error:.2f})" for bound in bounds]
        say(f"{6 * n**2:6d}{error:11.3e}" + "".join(f"{entry:>21}" for entry in entries))

    cells, *columns = np.transpose(rows)
    for column, label, style in zip(
        columns, ("error", *METHODS), "k- o x s--".split(), strict=True
    ):
        axes.loglog(cells, column, style, fillstyle="none", label=label)
    axes.set(title=f"ν = {viscosity:g}", xlabel="cells")
    axes.legend()

if comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "square.png")
