"""The paper's smooth square: our bound ignores the viscosity, and the classical one does not.

Scott-Vogelius elements give the same velocity at nu = 1 and at nu = 1e-4, because the pressure
does not pollute it. A good error bound should then stay the same too.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from flows import smooth_flow, velocity_error
from matplotlib.figure import Figure

import dolfinx_eqflux as eqflux

COMM = MPI.COMM_WORLD
METHODS = ("local", "global", "classical")


def measure(n: int, nu: float) -> list[float]:
    """The number of cells, the true error and each method's bound, with n squares a side."""
    msh = eqflux.barycentric_refine(mesh.create_unit_square(COMM, n, n))
    flow = smooth_flow(msh, nu)
    u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=nu, pair="SV")

    # This call is all that the bound takes. The exact flow serves only to judge it.
    estimates = [eqflux.estimate_error(u_h, p_h, flow.f, nu=nu, method=m) for m in METHODS]

    cells = msh.topology.index_map(2).size_global
    return [cells, velocity_error(flow, u_h), *(estimate.bound for estimate in estimates)]


def plot(tables: dict[float, np.ndarray], path: Path) -> None:
    """Draw the error and the bounds against the number of cells, one panel a viscosity."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, len(tables), sharey=True)
    for axes, (nu, table) in zip(panels, tables.items(), strict=True):
        cells, error, *bounds = table.T
        axes.loglog(cells, error, "k-", label="true error")
        for method, bound, style in zip(METHODS, bounds, ("o", "x", "s--"), strict=True):
            axes.loglog(cells, bound, style, fillstyle="none", label=f"{method} bound")
        axes.loglog(cells, error[-1] * cells[-1] / cells / 4, ":", color="grey", label="order 2")
        axes.set(title=f"ν = {nu:g}", xlabel="cells")
    panels[0].set_ylabel("‖∇(u − $u_h$)‖")
    panels[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def say(line: str) -> None:
    """Print once, however many ranks there are."""
    if COMM.rank == 0:
        print(line, flush=True)


def main() -> None:
    """Print the table row by row, then save the plot."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=4, help="the number of meshes")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the plot's folder")
    options = parser.parse_args()

    say("Bounds, with their efficiency: the bound over the error. A first run compiles.")
    say(f"{'nu':>7}{'cells':>7}{'error':>11}" + "".join(f"{method:>22}" for method in METHODS))
    tables = {}
    for nu in (1.0, 1e-4):
        rows = []
        for level in range(options.levels):
            rows.append(measure(4 * 2**level, nu))
            cells, error, *bounds = rows[-1]
            columns = "".join(f"{f'{b:.3e} ({b / error:.2f})':>22}" for b in bounds)
            say(f"{nu:7g}{cells:7d}{error:11.3e}{columns}")
        tables[nu] = np.array(rows)
    if COMM.rank == 0:
        plot(tables, options.output / "square.png")
    say(f"The plot is in {options.output / 'square.png'}")


if __name__ == "__main__":
    main()
