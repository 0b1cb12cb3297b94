"""The note that the bound is for a polygon."""

from mpi4py import MPI

import numpy as np
import pytest
import shapes

from dolfinx_eqflux.bounds.polygon import polygon_findings
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices

COMM = MPI.COMM_WORLD


def findings(msh, profile):
    """For indicators that are a function of the cells' centres."""
    cells = Simplices(msh)
    indicators = profile(cells.coordinates.mean(axis=1))
    return polygon_findings(cells, Facets(cells, cells.exterior), indicators)


def off_the_walls(x):
    return np.abs(np.linalg.norm(x[:, :2], axis=1) - 1.45)


@pytest.mark.parametrize("cell", shapes.DIMENSION)
def test_it_needs_a_polygon_and_indicators_that_gather_there(cell):
    polygon, curved = (shapes.annulus(COMM, cell, 4, 16, degree) for degree in (1, 2))
    (found,) = findings(polygon, off_the_walls)
    assert found.fails is None and all(w in found.note for w in ("polygon", "snap", "curved cells"))
    assert len(set(COMM.allgather(found))) == 1
    assert not findings(polygon, lambda x: 1 - off_the_walls(x))
    assert not findings(polygon, lambda x: 0 * x[:, 0])
    assert not findings(curved, off_the_walls)


@pytest.mark.quick
@pytest.mark.parametrize("cell", shapes.DIMENSION)
def test_it_is_silent_on_right_angles_and_rounded_coordinates(cell):
    dim = shapes.DIMENSION[cell]
    kept = np.ones([4] * dim, dtype=bool)
    kept[2:, 2:] = False
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    lshape = shapes.voxels(COMM, cell, kept)
    lshape.geometry.x[:, :dim] = (lshape.geometry.x[:, :dim] @ turn).astype(np.float32)
    assert not findings(lshape, lambda x: np.linalg.norm(x - 0.5 * turn.sum(axis=0), axis=1) ** -4)
