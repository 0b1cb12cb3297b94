"""Dirichlet data that samples would miss, and their fluxes."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from flows import perturbed_mesh
from reading import side
from shapes import annulus, voxels

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.admissible.remainder import lift_remainder
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.walls import WallValues

WORLD = MPI.COMM_WORLD


def wall_values(msh, conditions):
    return WallValues(Boundary(Simplices(msh), conditions), np.zeros(0), 0.0, None)


def on_lid(dim, feature):
    """A smooth lid, plus a feature that is a function of the coordinates."""
    msh = perturbed_mesh(WORLD, dim, 8 if dim == 2 else 2)
    x = ufl.SpatialCoordinate(msh)
    across = 1 if dim == 2 else x[2] * (1 - x[2])
    speed = (ufl.sin(np.pi * x[0]) ** 2 + feature(x, dim) * x[0] * (1 - x[0])) * across
    g = ufl.as_vector([speed] + [0] * (dim - 1))
    return wall_values(msh, [eqflux.Dirichlet(g, side(msh, lambda x: x[1] > 0.999))])


def squared_distance(x, dim):
    return (x[0] - 0.4137) ** 2 + ((x[2] - 0.3219) ** 2 if dim == 3 else 0)


def step(condition, height=1e-6):
    return ufl.conditional(condition, height, 0.0)


FEATURES = {
    "at a vertex": (lambda x, _: step(x[0] > 0.5), True),
    "at a midpoint": (lambda x, _: step(x[0] >= 0.25 + 1 / 16), True),
    "a sign": (lambda x, _: 1e-6 * ufl.sign(x[0] - 0.43), True),
    "a quotient": (lambda x, _: 1e-6 * (x[0] - 0.43) / abs(x[0] - 0.43), True),
    "an island": (lambda x, dim: step(squared_distance(x, dim) < 1e-8), True),
    "a kink": (lambda x, _: step(x[0] > 0.43, x[0] - 0.43), False),
    "a root": (lambda x, _: ufl.sqrt(abs(x[0] - 0.43)), False),
    "a jet": (
        lambda x, dim: step(squared_distance(x, dim) < 0.04, 0.04 - squared_distance(x, dim)),
        False,
    ),
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", FEATURES)
def test_every_jump_is_found_and_no_kink_is_one(name, dim):
    feature, jumps = FEATURES[name]
    data = on_lid(dim, feature)
    assert bool(data.jump) == jumps
    assert jumps or not data.unbounded


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("width", [1e-3, 1e-6])
def test_a_narrow_bump_weighs_at_least_its_energy(dim, width):
    """The harmonic extension of exp(-r²/w²) has the energy 1 in 2D, and w (π/2)^(3/2) in 3D."""
    data = on_lid(dim, lambda x, dim: ufl.exp(-squared_distance(x, dim) / width**2))
    height = 0.4137 * 0.5863 * (1 if dim == 2 else 0.3219 * 0.6781)
    energy = height**2 * (1 if dim == 2 else width * (np.pi / 2) ** 1.5)
    changes = lift_remainder(data, data.with_fluxes(data.interpolate(3)), 3, 1.0).changes
    assert WORLD.allreduce(changes @ changes) >= energy


@pytest.mark.quick
def test_a_narrow_jet_that_balances_the_outflow_is_no_net_flux():
    msh = perturbed_mesh(WORLD, 2, 4)
    _, y = ufl.SpatialCoordinate(msh)
    jet = ufl.exp(-(((y - 0.4137) / 1e-5) ** 2)) / (1e-5 * np.sqrt(np.pi))
    inlet, outlet = side(msh, lambda x: x[0] < 1e-9), side(msh, lambda x: x[0] > 0.999)
    ends = [eqflux.Dirichlet((jet, 0), inlet), eqflux.Dirichlet((6 * y * (1 - y), 0), outlet)]
    data = wall_values(msh, ends)
    assert not data.removed
    assert WORLD.allreduce(np.abs(data.fluxes).sum()) == pytest.approx(2, rel=1e-3)


@pytest.mark.quick
def test_the_flux_must_close_on_each_piece():
    msh = voxels(WORLD, "triangle", np.array([[True] * 3, [False] * 3, [True] * 3]))
    _, y = ufl.SpatialCoordinate(msh)
    g, ends = (y * (1 - y), 0), side(msh, lambda x: abs(x[0] - 0.5) > 0.499)
    with pytest.raises(ValueError, match="net .*flow .* closed piece"):
        wall_values(msh, [eqflux.Dirichlet(g, ends)])


@pytest.mark.quick
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_fluxes_are_those_through_the_curved_facets(cell):
    msh = annulus(WORLD, cell, 1, 8)
    x = ufl.SpatialCoordinate(msh)
    source = ufl.as_vector([x[0], x[1], 0][: len(x)]) / (x[0] ** 2 + x[1] ** 2)
    data = wall_values(msh, [eqflux.Dirichlet(source)])
    walls = data.boundary.walls
    assert WORLD.allreduce(np.abs(data.fluxes).sum()) == pytest.approx(4 * np.pi, rel=1e-10)
    assert walls.fluxes(data.with_fluxes(data.interpolate(3))) == pytest.approx(data.fluxes)
    assert not (data.removed or data.jump)
