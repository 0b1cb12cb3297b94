"""Pictures of cell values. Matplotlib is optional, so it is imported only when one is drawn."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from dolfinx_eqflux.output.outlines import Outlines, outline_cells
from dolfinx_eqflux.output.paths import PathLike, on_root, writable_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_cell_values"]

_COLOUR_RANGE = 100  # Values below this fraction of the largest share the palest colour.
_MOST_STRETCH = 12  # A domain that is more slender than this is not drawn to scale.
_MOST_VECTOR_CELLS = 20_000  # Beyond this, PDF and SVG files hold the cells as an image.


def plot_cell_values(panels: Mapping[str, fem.Function], path: PathLike | None) -> "Figure | None":
    """Draw DG0 functions of one mesh under these titles. Collective; rank 0 gets the figure."""
    comm = next(iter(panels.values())).function_space.mesh.comm
    suffixes = on_root(comm, _picture_suffixes) or []
    wanted = comm.bcast(path is not None)
    file = writable_path(comm, "" if path is None else path, suffixes) if wanted else None
    outlines = {title: outline_cells(field) for title, field in panels.items()}
    return on_root(comm, lambda: _draw(outlines, file))


def _picture_suffixes() -> list[str]:
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError as error:
        raise ImportError(
            "plot needs Matplotlib: run pip install matplotlib, or use write and ParaView."
        ) from error
    return [f".{name}" for name in FigureCanvasBase.get_supported_filetypes()]


def _draw(panels: Mapping[str, Outlines], file: Path | None) -> "Figure":
    # Only pyplot's figures can be shown, but it keeps them alive, which a loop would not want.
    if file is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    else:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")

    width, height = np.ptp(next(iter(panels.values())).polygons, axis=(0, 1))
    shape, count = float(np.clip(width / height, 1 / _MOST_STRETCH, _MOST_STRETCH)), len(panels)
    if shape > 1.6:
        figure.set_size_inches(9, count * (max(7.2 / shape, 1.2) + 0.9))
        grid = figure.subplots(count, 1, squeeze=False)
    else:
        figure.set_size_inches(count * (max(3.7 * shape, 2) + 1.8), 4.5)
        grid = figure.subplots(1, count, squeeze=False)
    for axes, (title, outlines) in zip(grid.flat, panels.items(), strict=True):
        _draw_panel(axes, title, outlines)
    if file is not None:
        figure.savefig(file, dpi=130, bbox_inches="tight")
    return figure


def _draw_panel(axes: "Axes", title: str, outlines: Outlines) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import ListedColormap, LogNorm
    from matplotlib.transforms import offset_copy

    polygons, values = outlines.polygons, outlines.values
    largest = values[np.isfinite(values)].max(initial=0.0) or 1.0
    least = largest / _COLOUR_RANGE
    sizes, (width, height) = np.ptp(polygons, axis=1), np.ptp(polygons, axis=(0, 1))
    shades = colormaps["YlOrRd"](np.linspace(0, 0.8, 256))  # Darker ones would hide the mesh.
    cells = PolyCollection(
        list(polygons),
        array=np.maximum(values, least),
        norm=LogNorm(least, largest),
        cmap=ListedColormap(shades).with_extremes(bad="magenta"),
        edgecolor="black",
        # Lines of one width would hide the colour of the smallest cells, which matter most.
        linewidth=np.minimum(0.3, 40 * (sizes / max(width, height)).max(axis=1)),
        rasterized=len(values) > _MOST_VECTOR_CELLS,
    )
    axes.add_collection(cells)
    axes.margins(0)
    axes.autoscale_view()
    if max(width / height, height / width) <= _MOST_STRETCH:
        axes.set_aspect("equal")
    axes.set(xlabel=outlines.axes[0], ylabel=outlines.axes[1], facecolor="0.85")
    axes.ticklabel_format(scilimits=(-2, 4))
    cut = f"\non the cut {outlines.cut}" * bool(outlines.cut)
    axes.set_title(title + cut, fontsize=10, parse_math=False)
    # As an inset, the colour bar keeps the panel's height and stays out of ``figure.axes``.
    beside = offset_copy(axes.transAxes, axes.get_figure(root=True), x=0.1)
    bar = axes.inset_axes((1, 0, 0.02 if width > 1.6 * height else 0.045, 1), transform=beside)
    axes.figure.colorbar(cells, cax=bar, label="indicator")
