"""Printing, drawing and writing an estimate. These are made up, so that nothing is solved."""

import sys
from dataclasses import replace
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import shapes
from dolfinx import mesh

from dolfinx_eqflux.cells.functions import cell_function
from dolfinx_eqflux.output.outlines import outline_cells
from dolfinx_eqflux.result import Enclosure, ErrorEstimate, Terms

WORLD = MPI.COMM_WORLD
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def made_up(msh):
    """The indicators are 3 + x at the cells' middles, and the quantity's are twice that."""
    dim = msh.topology.dim
    owned = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    msh.topology.create_connectivity(dim, dim)
    values = 3 + mesh.compute_midpoints(msh, dim, owned)[:, 0]
    ours, theirs = (cell_function(msh, factor * values, "indicators") for factor in (1, 2))
    drag = Enclosure(1.23456, 1.23789, 1.236225, theirs, False, ("Shared.", "Own <note>."))
    parts = (1.23451e-3, ours, Terms(1e-3, 0.0, 2**-11, 0.0), False, ("Shared.",), None)
    return ErrorEstimate(*parts, relative=0.25, lower_bound=9.87659e-4, quantities={"$a/b": drag})


@pytest.fixture
def estimate():
    """On two cells, so that a third rank has none."""
    return made_up(mesh.create_unit_square(WORLD, 1, 1))


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


def areas(polygons):
    x, y = polygons.T
    return np.abs((x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0)).sum(axis=0)) / 2


@pytest.mark.quick
def test_text(estimate):
    lines = str(estimate).splitlines()
    assert lines[0] == "Velocity error bound 1.2346e-03 (NOT guaranteed)"
    assert lines[5:] == [
        "  lower bound 9.8765e-04",
        "  relative    25% of the norm of u_h",
        "  Note: Shared.",
        "  $a/b        [1.2345, 1.2379] (NOT guaranteed)",
        "  Note: Own <note>.",
    ]
    assert str(replace(estimate, guaranteed=True, consistent=False)).startswith(
        "Velocity error bound 1.2346e-03 (guaranteed), but u_h does not solve the stated problem\n"
    )
    table = ElementTree.fromstring(estimate._repr_html_())
    shown = [" ".join(cell.text for cell in row).split() for row in table]
    assert shown == [line.replace("Note:", "Note").split() for line in lines]


@pytest.mark.parametrize("cell", CELLS)
def test_outlines_tile_the_domain_or_its_cut(cell):
    outlines = outline_cells(made_up(shapes.distorted_box(WORLD, cell, 3)).indicators)
    assert WORLD.allreduce(areas(outlines.polygons).sum()) == pytest.approx(1)
    assert np.all(np.abs(3 + outlines.polygons[..., 0].mean(axis=1) - outlines.values) < 0.3)
    assert outlines.cut.startswith("z = ") == (cell in CELLS[2:])


@pytest.mark.parametrize("cell", CELLS)
def test_outlines_follow_curved_cells(cell):
    outlines = outline_cells(made_up(shapes.annulus(WORLD, cell, 1, 8)).indicators)
    # Straight cells would miss 10% of the area.
    assert WORLD.allreduce(areas(outlines.polygons).sum()) == pytest.approx(3 * np.pi, rel=6e-3)


def test_plot(estimate, folder):
    figure = estimate.plot(folder / "new" / "error.png")
    assert (folder / "new" / "error.png").read_bytes().startswith(b"\x89PNG")
    assert (figure is None) == (WORLD.rank > 0)
    if figure:
        ours, theirs = (np.sort(axes.collections[0].get_array()) for axes in figure.axes)
        assert np.allclose([ours, theirs / 2], [10 / 3, 11 / 3])
        assert figure.axes[1].get_title() == "$a/b in [1.2345, 1.2379] (NOT guaranteed)"


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_plot_of_odd_values_without_a_path(estimate, value):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    estimate.indicators.x.array[:] = value
    if figure := replace(estimate, bound=value, quantities={}).plot():
        figure.canvas.draw()
    assert len(pyplot.get_fignums()) == (WORLD.rank == 0)
    pyplot.close("all")


def test_plot_without_matplotlib(estimate, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        estimate.plot()


def test_vtk_file_holds_every_value(estimate, folder):
    estimate.write(folder / "new" / "error.pvd")
    WORLD.barrier()
    found = {"indicators": set(), "indicators__a_b": set()}
    for piece in (folder / "new").glob("*.vtu"):
        for array in ElementTree.parse(piece).find(".//CellData"):
            values = np.array((array.text or "").split(), dtype=float).round(3)
            found.get(array.get("Name"), set()).update(values)
    assert found == {"indicators": {3.333, 3.667}, "indicators__a_b": {6.667, 7.333}}
    assert estimate.quantities["$a/b"].indicators.name == "indicators"


@pytest.mark.parametrize("cell", CELLS)
def test_every_format_on_curved_cells(cell, folder):
    estimate = made_up(shapes.annulus(WORLD, cell, 1, 6))
    for suffix in [".pvd", ".xdmf", *[".bp"] * dolfinx.has_adios2]:
        estimate.write(str(folder / f"error{suffix}"))
        WORLD.barrier()
        assert (folder / f"error{suffix}").stat().st_size > 0
    names = {a.get("Name") for a in ElementTree.parse(folder / "error.xdmf").iter("Attribute")}
    assert names == {"indicators", "indicators__a_b"}


def test_xdmf_refuses_a_cubic_geometry(folder):
    estimate = made_up(shapes.annulus(WORLD, "triangle", 1, 6, degree=3))
    with pytest.raises(ValueError, match=r"end in \.pvd"):
        estimate.write(folder / "error.xdmf")
    estimate.write(folder / "error.pvd")


@pytest.mark.parametrize(("method", "suffix"), [("plot", ".png"), ("write", ".xdmf")])
def test_bad_paths_raise_on_every_rank(estimate, folder, method, suffix):
    if WORLD.rank == 0:
        (folder / "file").touch()
        (folder / f"folder{suffix}").mkdir()
    for path, error, message in [
        (3, TypeError, "path must be a string"),
        (folder / "error.doc", ValueError, f"path must end in .*{suffix}"),
        (folder / "file" / f"error{suffix}", OSError, "cannot be written"),
        (folder / f"folder{suffix}", OSError, "cannot be written"),
    ]:
        with pytest.raises(error, match=message):
            getattr(estimate, method)(path)
