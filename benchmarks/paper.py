"""Regenerate the tables and figures of Lederer and Merdon's paper, with its constants and ours."""

import argparse
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

from dolfinx import mesh
from flows import smooth_flow, velocity_error
from lshape import adapt
from paper_tables import Table, count_cells, plot_convergence, say

import dolfinx_eqflux as eqflux

COMM = MPI.COMM_WORLD
AS_PAPER = {"constants": "unit", "inf_sup": 0.3, "sweeps": 0}
METHODS = {"classical": "CEQ", "global": "GEQ", "local": "LEQ"}
VISCOSITIES = (1.0, 1e-4)

# The paper's efficiency indices for Scott-Vogelius, by method and viscosity.
PUBLISHED_SQUARE = {
    "classical": {1.0: [2.62, 2.43, 2.29, 2.20, 2.15], 1e-4: [9526, 11516, 9661, 9633, 9750]},
    "global": dict.fromkeys(VISCOSITIES, [2.30, 1.75, 1.29, 1.14, 1.07]),
    "local": dict.fromkeys(VISCOSITIES, [3.08, 2.48, 2.01, 1.81, 1.70]),
}
PUBLISHED_LSHAPE = {
    "classical": {1.0: [1.95, 1.96, 1.94, 1.92, 1.90], 1e-4: [26.79, 27.17, 23.57, 18.40, 15.00]},
    "global": dict.fromkeys(VISCOSITIES, [1.002, 0.996, 1.001, 1.002, 1.000]),
    "local": dict.fromkeys(VISCOSITIES, [2.39, 2.39, 2.36, 2.36, 2.37]),
}


def columns(paper: eqflux.ErrorEstimate, ours: eqflux.ErrorEstimate) -> dict[str, float]:
    """Both bounds, and the terms of the paper's that are more than round-off."""
    terms = {"η_σ": paper.terms.stress, "η_f": paper.terms.oscillation}
    terms["η_div"] = paper.terms.divergence
    small = 1e-9 * paper.bound
    terms = {name: value if value > small else float("nan") for name, value in terms.items()}
    return {"as the paper": paper.bound, "our default": ours.bound} | terms


def uniform(dim: int, pair: str, sizes: list[int], method: str, nu: float) -> Table:
    """The smooth flow on uniform meshes."""
    table = Table(f"{pair}, {METHODS[method]}, ν = {nu:g}")
    for n in sizes:
        msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)
        msh = eqflux.barycentric_refine(msh) if pair == "SV" else msh
        flow = smooth_flow(msh, nu)
        u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=nu, pair=pair)
        estimates = (
            eqflux.estimate_error(u_h, p_h, flow.f, nu=nu, method=method, **options)
            for options in (AS_PAPER, {})
        )
        table.add(count_cells(msh), velocity_error(flow, u_h), **columns(*estimates))
    return table


def adaptive(pair: str, cells: int, method: str, nu: float) -> Table:
    """The L-shape, steered by the paper's estimate."""
    table = Table(f"{pair}, {METHODS[method]}, ν = {nu:g}")
    for step in adapt(COMM, pair, nu, cells, method=method, **AS_PAPER):
        ours = eqflux.estimate_error(**step.problem, method=method)
        table.add(step.cells, step.error, **columns(step.estimate, ours))
    return table


def comparison(title: str, tables: dict, published: dict) -> list[str]:
    """The efficiencies on the last five meshes, in Markdown."""
    lines = [f"## {title}", "", "| stress | ν | | 1 | 2 | 3 | 4 | 5 |", "|---" * 8 + "|"]
    for (method, nu), table in tables.items():
        rows = {"published": published[method][nu]}
        rows |= {
            name: (table[name] / table["error"])[-5:] for name in ("as the paper", "our default")
        }
        for name, values in rows.items():
            entries = [f"{value:,.0f}" if value >= 100 else f"{value:.2f}" for value in values]
            lines.append("| " + " | ".join([METHODS[method], f"{nu:g}", name, *entries]) + " |")
    return [*lines, ""]


def main() -> None:
    """Write the figures and tables.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
    parser.add_argument("--levels", type=int, default=5, help="the number of uniform meshes")
    parser.add_argument("--cells", type=int, default=5000, help="where adaptive runs stop")
    options = parser.parse_args()
    folder, levels = options.output / "paper", range(options.levels)

    runs: dict[str, dict] = defaultdict(dict)
    for method in METHODS:
        for nu in VISCOSITIES:
            runs["square"][method, nu] = uniform(2, "SV", [4 * 2**i for i in levels], method, nu)
            runs["lshape"][method, nu] = adaptive("SV", options.cells, method, nu)
            if method != "local":
                runs["cube"][method, nu] = uniform(3, "P2B", [2 + i for i in levels], method, nu)
    for name, rate in (("square", 1), ("cube", 2 / 3), ("lshape", 1)):
        tables = [table for (method, _), table in runs[name].items() if method != "local"]
        plot_convergence(tables, [rate] * len(tables), folder / f"{name}.png")
    for pair, rate in (("P2B", 1), ("P31", 1), ("P20", 0.5)):
        tables = [adaptive(pair, options.cells, method, 1e-4) for method in ("local", "global")]
        plot_convergence(tables, [rate] * 2, folder / f"lshape_{pair}.png")

    lines = comparison("Smooth square", runs["square"], PUBLISHED_SQUARE)
    lines += comparison("L-shape", runs["lshape"], PUBLISHED_LSHAPE)
    if COMM.rank == 0:
        (folder / "tables.md").write_text("\n".join(lines), encoding="utf-8")
    say("\n".join(["", *lines, f"Wrote {folder / 'tables.md'}"]))


if __name__ == "__main__":
    main()
