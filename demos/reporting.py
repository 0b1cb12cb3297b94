"""Tables and pictures for the demos. Every rank calls these; rank 0 prints and draws."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullFormatter
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

COMM = MPI.COMM_WORLD


def command_line(description: str) -> argparse.ArgumentParser:
    """A parser with the option that all demos share."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
    return parser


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

    def add(self, cells: int, error: float | None, **bounds: float) -> None:
        """Add a mesh. If the true error is known, each bound is printed with its efficiency."""
        known = {} if error is None else {"error": error}
        if not self.rows:
            say(f"{'cells':>8}" + "".join(f"{name:>22}" for name in known | bounds))
        self.rows.append({"cells": cells} | known | bounds)
        entries = [f"{value:.3e}" for value in known.values()]
        entries += [f"{b:.3e}" + (f" ({b / error:.2f})" if known else "") for b in bounds.values()]
        say(f"{cells:8d}" + "".join(f"{entry:>22}" for entry in entries))

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.rows])

    def rate(self, beyond: int = 0) -> float:
        """The r of the error's best fit by cells^-r, on meshes of over ``beyond`` cells."""
        late = self["cells"] > beyond
        return float(-np.polyfit(np.log(self["cells"][late]), np.log(self["error"][late]), 1)[0])


def plot_convergence(tables: list[Table], rates: list[float], path: Path) -> None:
    """For each table: the error and the bounds beside the slope cells^-rate, and the efficiency."""
    known = "error" in tables[0].rows[0]
    figure = Figure(figsize=(0.8 + 3.8 * len(tables), 3.6 + 2 * known), layout="constrained")
    panels = figure.subplots(
        1 + known, len(tables), sharex="col", squeeze=False, height_ratios=[2, 1][: 1 + known]
    )
    for column, table, rate in zip(panels.T, tables, rates, strict=True):
        cells, names = table["cells"], [n for n in table.rows[0] if n not in ("cells", "error")]
        for name, marker in zip(names, "oxs+^vd", strict=False):
            style = {"marker": marker, "fillstyle": "none", "markersize": 5, "linewidth": 0.7}
            if np.isfinite(table[name]).any():
                column[0].loglog(cells, table[name], label=name, **style)
            if known and not name.startswith("η"):  # A single term has no efficiency.
                column[1].loglog(cells, table[name] / table["error"], **style)
        if known:
            column[0].loglog(cells, table["error"], "k-", linewidth=1, label="true error")
            _plain_ticks(column[1])
        anchor = table["error" if known else names[0]][-1] / 3
        slope = anchor * (cells[-1] / cells) ** rate
        column[0].loglog(cells, slope, ":", color="grey", label=f"$N^{{-{rate:.2g}}}$")
        column[0].set_title(table.title, fontsize=10)
        column[0].legend(fontsize=7)
        column[-1].set_xlabel("cells N")
        column[-1].xaxis.set_minor_formatter(NullFormatter())
    for axes, label in zip(panels[:, 0], ("‖∇(u − $u_h$)‖", "over the error"), strict=False):
        axes.set_ylabel(label)
    _save(figure, path)


def plot_indicators(panels: dict[str, fem.Function], path: Path) -> None:
    """Draw each mesh, coloured by its indicators; in 3D, its boundary."""
    figure = Figure(layout="constrained")
    for index, (title, indicators) in enumerate(panels.items(), 1):
        triangles, values = _triangles(indicators)
        if COMM.rank > 0:
            continue
        style = {"array": values, "edgecolor": "k", "linewidth": 0.15, "cmap": "YlOrRd"}
        style["norm"] = LogNorm(values.max() / 300, 3 * values.max(), clip=True)
        width, height = np.ptp(triangles, axis=(0, 1))[:2]
        figure.set_size_inches((10, 3) if width > 2 * height else (5 * len(panels), 4.2))
        if triangles.shape[2] == 2:
            axes = figure.add_subplot(1, len(panels), index, aspect="equal")
            cells = axes.add_collection(PolyCollection(triangles, **style))
            axes.margins(0)
        else:
            axes = figure.add_subplot(1, len(panels), index, projection="3d")
            cells = axes.add_collection3d(Poly3DCollection(triangles, **style))
            axes.view_init(25, 35)
        axes.set_title(title, fontsize=10)
        figure.colorbar(cells, ax=axes, label="indicator", shrink=0.8)
    _save(figure, path)


def write_indicators(indicators: fem.Function, path: Path) -> None:
    """Write an XDMF file for ParaView."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(indicators.function_space.mesh)
        file.write_function(indicators)
    say(f"Wrote {path}")


def _triangles(indicators: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    msh = indicators.function_space.mesh
    dim = msh.topology.dim
    cells = entities = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    if dim == 3:
        entities, links = mesh.exterior_facet_indices(msh.topology), msh.topology.connectivity(2, 3)
        cells = links.array[links.offsets[entities]]
    msh.topology.create_connectivity(2, dim)
    corners = msh.geometry.x[mesh.entities_to_geometry(msh, 2, entities), :dim]
    values = indicators.x.array[indicators.function_space.dofmap.list[cells, 0]]
    return tuple(np.concatenate(COMM.gather(part) or [part]) for part in (corners, values))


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
