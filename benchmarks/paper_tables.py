"""Tables and convergence plots for paper.py. Every rank calls these; rank 0 prints and draws."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullFormatter

COMM = MPI.COMM_WORLD


def say(line: str) -> None:
    """Print once, however many ranks there are."""
    if COMM.rank == 0:
        print(line, flush=True)


def count_cells(msh: mesh.Mesh) -> int:
    """The number of cells on all ranks."""
    return msh.topology.index_map(msh.topology.dim).size_global


class Table:
    """Bounds on a sequence of meshes. Rows are printed as they come, and so show the progress."""

    def __init__(self, title: str) -> None:
        self.title, self.rows = title, list[dict[str, float]]()
        say(f"\n{title}")

    def add(self, cells: int, error: float, **bounds: float) -> None:
        """Add a mesh. Each bound is printed with its efficiency."""
        known = {"error": error}
        if not self.rows:
            say(f"{'cells':>8}" + "".join(f"{name:>22}" for name in known | bounds))
        self.rows.append({"cells": cells} | known | bounds)
        entries = [f"{value:.3e}" for value in known.values()]
        entries += [f"{b:.3e} ({b / error:.2f})" for b in bounds.values()]
        say(f"{cells:8d}" + "".join(f"{entry:>22}" for entry in entries))

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.rows])


def plot_convergence(tables: list[Table], rates: list[float], path: Path) -> None:
    """For each table: the error and the bounds beside the slope cells^-rate, and the efficiency."""
    figure = Figure(figsize=(0.8 + 3.8 * len(tables), 5.6), layout="constrained")
    panels = figure.subplots(2, len(tables), sharex="col", squeeze=False, height_ratios=[2, 1])
    for column, table, rate in zip(panels.T, tables, rates, strict=True):
        cells, names = table["cells"], [n for n in table.rows[0] if n not in ("cells", "error")]
        for name, marker in zip(names, "oxs+^vd", strict=False):
            style = {"marker": marker, "fillstyle": "none", "markersize": 5, "linewidth": 0.7}
            if np.isfinite(table[name]).any():
                column[0].loglog(cells, table[name], label=name, **style)
            if not name.startswith("η"):  # A single term has no efficiency.
                column[1].loglog(cells, table[name] / table["error"], **style)
        column[0].loglog(cells, table["error"], "k-", linewidth=1, label="true error")
        _plain_ticks(column[1])
        anchor = table["error"][-1] / 3
        slope = anchor * (cells[-1] / cells) ** rate
        column[0].loglog(cells, slope, ":", color="grey", label=f"$N^{{-{rate:.2g}}}$")
        column[0].set_title(table.title, fontsize=10)
        column[0].legend(fontsize=7)
        column[-1].set_xlabel("cells N")
        column[-1].xaxis.set_minor_formatter(NullFormatter())
    for axes, label in zip(panels[:, 0], ("‖∇(u − $u_h$)‖", "over the error"), strict=False):
        axes.set_ylabel(label)
    _save(figure, path)


def _plain_ticks(axes: Axes) -> None:
    low, high = axes.get_ylim()
    if high < 30 * low:
        axes.set_yscale("linear")
    else:
        axes.yaxis.set_major_formatter(LogFormatter())
    axes.axhline(1, color="k", linewidth=1)


def _save(figure: Figure, path: Path) -> None:
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)
    say(f"Wrote {path}")
