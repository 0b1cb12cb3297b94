"""Slip and parallel facets that are nearly flat, or curved."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from flows import curl_flow, perturbed_mesh, velocity_error
from shapes import annulus

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import hats
from dolfinx_eqflux.problem.boundary import Boundary

WORLD = MPI.COMM_WORLD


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


@pytest.mark.quick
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
    kept = boundary.guide(skeleton, around)
    assert kept == pytest.approx(around, abs=0.05)


def efficiency(msh, potential):
    """That of the quadratic interpolant of a flow with free slip all round, and the guarantee."""
    flow = curl_flow(msh, potential, 0 * potential + ufl.SpatialCoordinate(msh)[0], 1.0)
    u_h, p_h = (fem.Function(fem.functionspace(msh, e)) for e in (("P", 2, (2,)), ("P", 1)))
    u_h.interpolate(fem.Expression(flow.u, u_h.function_space.element.interpolation_points))
    p_h.interpolate(lambda x: x[0])
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0, boundary=[eqflux.Slip(None)])
    return estimate.bound / velocity_error(flow, u_h), estimate.guaranteed


def test_the_bound_is_sharp_in_single_precision():
    msh, turn = perturbed_mesh(WORLD, 2, 8), np.array([[0.8, -0.6], [0.6, 0.8]])
    msh.geometry.x[:, :2] = (msh.geometry.x[:, :2] @ turn.T).astype(np.float32)
    s, t = fem.Constant(msh, np.pi * turn.T.copy()) * ufl.SpatialCoordinate(msh)
    ratio, guaranteed = efficiency(msh, ufl.sin(s) * ufl.sin(t))
    assert guaranteed
    assert 1 <= ratio <= 1.3


def test_the_estimate_is_of_use_between_curved_slip_walls():
    msh = annulus(WORLD, "triangle", 3, 24)
    r = ufl.sqrt(ufl.SpatialCoordinate(msh) ** 2)
    ratio, guaranteed = efficiency(msh, r + r**2 - r**3 / 2 + r**4 / 12)
    assert not guaranteed
    assert 0.8 <= ratio <= 2
