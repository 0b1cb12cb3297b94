"""Slip and parallel facets that are nearly flat, or curved."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
from dolfinx import mesh
from flows import perturbed_mesh
from shapes import annulus

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import hats
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.walls import slip_freedom

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.quick


def freedoms(boundary):
    """The number of free directions at all vertices."""
    owned = boundary.cells.msh.topology.index_map(0).size_local
    return round(WORLD.allreduce(np.trace(boundary.vertex_freedom[:owned].sum(axis=0))))


@pytest.mark.parametrize(("dim", "n"), [(2, 9), (3, 3)])
@pytest.mark.parametrize("origin", [0.0, 20.0])
def test_a_channel_in_single_precision_is_flat(dim, n, origin):
    msh, upper = perturbed_mesh(WORLD, dim, n), np.triu(np.ones((dim, dim)), 1)
    ends = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] < 1e-9)
    ends = np.union1d(ends, mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] > 0.999))
    conditions = [eqflux.Pressure(1.0, ends, parallel=True), eqflux.Slip(None)]
    x = msh.geometry.x[:, :dim]
    x[:] = x @ scipy.linalg.expm(0.5 * (upper - upper.T)) + origin
    exact = Boundary(Simplices(msh), conditions)
    assert not exact.findings
    expected = freedoms(exact)

    x[:] = x.astype(np.float32)
    cells = Simplices(msh)
    rounded = Boundary(cells, conditions)
    assert [(f.fails, "taken for flat" in f.note) for f in rounded.findings] == [(None, True)]
    assert freedoms(rounded) == expected
    assert np.trace(rounded.floating[0]) == pytest.approx(1)
    assert np.abs(rounded.held @ rounded.floating[0]).max(initial=0.0) < 1e-12
    assert np.abs(rounded.cells.coordinates - cells.coordinates).max() < 5e-7 * (1 + origin)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("angle", [1e-11, 5e-7, 1e-5, 5e-4, 1e-2])
def test_no_kink_passes_in_silence(dim, angle):
    msh = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](WORLD, *[2] * dim)
    floor = [eqflux.Slip(mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[1] < 1e-9))]
    x = msh.geometry.x
    x[:, 1] += angle * np.maximum(x[:, 0] - 0.5, 0) * (1 - x[:, 1])
    boundary = Boundary(Simplices(msh), floor)
    pinned = freedoms(boundary) == 2 * dim - 2
    assert pinned == (angle > 1e-3) == (not boundary.findings)
    assert [bool(f.fails) for f in boundary.findings] == [angle > 1e-6] * (not pinned)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_curved_slip_wall_does_not_pin_the_flow(cell):
    cells = Simplices(annulus(WORLD, cell, 1, 16))
    boundary = Boundary(cells, [eqflux.Slip(None)])
    assert [("curved" in f.note, f.fails is None) for f in boundary.findings] == [(True, False)]
    skeleton = Skeleton(cells, 1)
    x = hats(skeleton.points) @ cells.coordinates[skeleton.near]
    around = np.stack([-x[..., 1], x[..., 0], 0 * x[..., 0]][: cells.dim], axis=-1)
    kept = (slip_freedom(boundary, skeleton) @ around[..., None])[..., 0]
    assert kept == pytest.approx(around, abs=0.05)
