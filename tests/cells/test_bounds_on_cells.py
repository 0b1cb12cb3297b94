"""The bound on quadrilaterals, hexahedra and porous media."""

from mpi4py import MPI

import numpy as np
import plain_stokes
import pytest
import shapes
import ufl
from dolfinx import fem, mesh
from flows import forced_flow, velocity_error

import dolfinx_eqflux as eqflux

COMM = MPI.COMM_WORLD
TRI, QUAD, TET, HEX = shapes.DIMENSION


def cell_errors(u, u_h):
    """‖∇(u - u_h)‖ on the owned cells, by DOLFINx's own assembly."""
    msh = u_h.function_space.mesh
    space, miss = fem.functionspace(msh, ("DG", 0)), ufl.grad(u - u_h)
    form = fem.form(ufl.inner(miss, miss) * ufl.TestFunction(space) * ufl.dx(degree=8))
    return np.sqrt(fem.assemble_vector(form).array[: space.dofmap.index_map.size_local])


def norm(parts):
    return COMM.allreduce(parts @ parts) ** 0.5


def gentle_flow(msh):
    """A flow that coarse cells resolve, and that no wall stops."""
    x = ufl.SpatialCoordinate(msh)
    u = [ufl.sin(2 * x[(i + 1) % len(x)] + i) for i in range(len(x))]
    return forced_flow(msh, ufl.as_vector(u), x[0] * x[1], 1.0)


BOXES = {
    "rectangles": (lambda: mesh.create_unit_square(COMM, 12, 8, mesh.CellType[QUAD]), 1.3),
    "distorted quadrilaterals": (lambda: shapes.distorted_box(COMM, QUAD, 10), 1.3),
    "unstructured quadrilaterals": (lambda: shapes.unstructured(COMM, QUAD, 5), 1.3),
    "cubes": (lambda: shapes.distorted_box(COMM, HEX, 3, 0), 1.8),
    "flat faces": (lambda: shapes.frustum(COMM, 3), 1.8),
    "warped": (lambda: shapes.distorted_box(COMM, HEX, 2), 1.8),
    "curved quadrilaterals": (lambda: shapes.annulus(COMM, QUAD, 3, 24), 1.5),
}


@pytest.mark.parametrize("name", BOXES)
def test_q2_q1(name):
    create, limit = BOXES[name]
    msh = create()
    flow = gentle_flow(msh)
    space = plain_stokes.taylor_hood(msh)
    u_h, p_h = plain_stokes.solve(
        space, flow.f, [plain_stokes.dirichlet(space.sub(0), flow.u)]
    ).split()
    estimate = eqflux.estimate_error(
        u_h, p_h, flow.f, nu=1.0, boundary=[eqflux.Dirichlet(flow.u, None)]
    )
    errors = cell_errors(flow.u, u_h)
    assert estimate.guaranteed and 1 <= estimate.bound / norm(errors) <= limit
    assert estimate.indicators.function_space.mesh is msh
    assert norm(estimate.indicators.x.array[: len(errors)] - errors) < (limit - 0.9) * norm(errors)


def boundary_draws(msh):
    """The boundary facets, their centres, and for each a number in [0, 1) that looks random."""
    dim = msh.topology.dim
    facets = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] < 2)
    msh.topology.create_connectivity(dim - 1, dim)
    centres = mesh.compute_midpoints(msh, dim - 1, facets)
    return facets, centres, (centres @ [71.3, 97.1, 53.9] + 0.0123) % 1


MEDIA = {
    "pixels": lambda: shapes.random_medium(COMM, TRI, 8),
    "square pixels": lambda: shapes.random_medium(COMM, QUAD, 8, seed=1),
    "voxels": lambda: shapes.random_medium(COMM, TET, 3, 0.5, seed=2),
    "an edge between slabs": lambda: shapes.pinched_edge(COMM, HEX),
}


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0], ids=["walls", "mixed", "open"])
@pytest.mark.parametrize("name", MEDIA)
def test_porous_media(name, share):
    msh = MEDIA[name]()
    dim, flow, space = msh.topology.dim, gentle_flow(msh), plain_stokes.taylor_hood(msh)
    facets, _, draws = boundary_draws(msh)
    opened = draws < share
    traction = (ufl.grad(flow.u) - flow.p * ufl.Identity(dim)) * ufl.FacetNormal(msh)
    ds = ufl.ds(1, subdomain_data=mesh.meshtags(msh, dim - 1, facets[opened], 1), domain=msh)

    def extra(u, p, v, q):
        # The small masses fix the velocity of open pieces and the pressure of closed ones.
        return 1e-9 * (ufl.dot(u, v) - p * q) * ufl.dx - ufl.dot(traction, v) * ds

    walls = plain_stokes.dirichlet(space.sub(0), flow.u, facets[~opened])
    u_h, p_h = plain_stokes.solve(space, flow.f, [walls], extra).split()
    boundary = [
        eqflux.Dirichlet(flow.u, facets[~opened]),
        eqflux.Traction(traction, facets[opened]),
    ]
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1.0, boundary=boundary)
    assert estimate.guaranteed and 1 <= estimate.bound / velocity_error(flow, u_h, 8) < 1.5


@pytest.mark.parametrize("seed", range(6))
def test_random_conditions_on_random_media(seed):
    """With no load the error is u_h itself, here an interpolant that is tied at every pinch."""
    rng, (cell, n) = np.random.default_rng(seed), ((TRI, 7), (QUAD, 7), (TET, 3))[seed % 3]
    msh = shapes.random_medium(
        COMM, cell, n, rng.uniform(0.4, 0.7), seed, ghost_mode=mesh.GhostMode.none
    )
    dim = msh.topology.dim
    u_h = fem.Function(space := fem.functionspace(msh, ("P", 2, (dim,))))
    u_h.interpolate(lambda x: np.sin(4 * np.roll(x[:dim], 1, axis=0) + x[:dim] + seed))
    facets, centres, draws = boundary_draws(msh)
    walls, slips, openings = (np.floor(3 * draws) == kind for kind in range(3))
    axes = np.abs(centres * n - np.rint(centres * n))[:, :dim].argmin(axis=1)
    for axis in range(dim):
        held = fem.locate_dofs_topological(space, dim - 1, facets[walls | (slips & (axes == axis))])
        u_h.x.array.reshape(-1, dim)[held, axis] = 0
    boundary = [eqflux.Slip(facets[slips]), eqflux.Traction(None, facets[openings])]
    p_h = fem.Function(fem.functionspace(msh, ("P", 1)))
    estimate = eqflux.estimate_error(u_h, p_h, None, nu=1.0, boundary=boundary)
    rest = forced_flow(msh, fem.Function(space), p_h, 1.0)
    assert estimate.guaranteed and 1 <= estimate.bound / velocity_error(rest, u_h, 6) < 2
