"""Refinement that keeps curved cells, snaps to the true walls, and carries data along."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import shapes
from dolfinx import fem, mesh

from dolfinx_eqflux import barycentric_refine, refine
from dolfinx_eqflux.cells.geometry import check_mesh
from dolfinx_eqflux.cells.maps import coordinate_element
from dolfinx_eqflux.cells.simplices import Simplices

COMM = MPI.COMM_WORLD
TRI, QUAD, TET, HEX = shapes.DIMENSION


def ring(cell, degree, **options):
    if cell == TRI:
        return shapes.annulus(COMM, TRI, 2, 8, degree, **options)
    return shapes.shell(COMM, TET, 1, 2, degree, **options)


def midpoints(msh):
    dofmap = msh.geometry.dofmaps[0]
    return msh.geometry.x[dofmap[:, : msh.topology.dim + 1]].mean(axis=1)


def upper_cells(msh):
    return np.flatnonzero(midpoints(msh)[:, 1] > 0.6)


def volume(msh):
    return COMM.allreduce(shapes.volumes(msh).sum())


def assert_on_walls(msh, tags, radii=(1, 2)):
    check_mesh(msh)
    # This refuses folded cells, and so proves that the estimator takes the mesh.
    cells = Simplices(msh)
    turns = np.sign(np.linalg.det(cells.jacobians))[:, None] * (-1) ** np.arange(cells.dim + 1)
    assert not cells.sums(cells.dim - 1, cells.facets, turns)[cells.facets][~cells.exterior].any()
    msh.topology.create_entity_permutations()
    for tag, radius in zip((1, 2), radii, strict=True):
        nodes = mesh.entities_to_geometry(msh, tags.dim, tags.find(tag))
        assert COMM.allreduce(len(nodes))
        assert np.allclose(np.linalg.norm(msh.geometry.x[nodes], axis=2), radius, 0, 1e-13)


@pytest.mark.parametrize("cell", [TRI, TET])
@pytest.mark.parametrize("degree", [2, 3])
def test_without_snap_the_domain_is_kept(cell, degree):
    msh = ring(cell, degree, ghost_mode=mesh.GhostMode.none)
    finer, _ = refine(msh, upper_cells(msh))
    assert coordinate_element(finer).degree == degree and Simplices(finer).has_curved
    assert volume(finer) == pytest.approx(volume(msh), 1e-12)


@pytest.mark.parametrize("cell", [TRI, TET])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_snap_approaches_the_true_domain_at_its_rate(cell, degree):
    msh = ring(cell, degree)
    tags, exact = shapes.round_tags(msh), (3 if cell == TRI else 28 / 3) * np.pi
    before, error = msh.geometry.x.copy(), abs(volume(msh) - exact)
    finer, tags = refine(msh, np.arange(len(midpoints(msh))), tags, snap=shapes.round_walls())
    assert_on_walls(finer, tags)
    assert np.array_equal(before, msh.geometry.x)
    assert abs(volume(finer) - exact) < error / (3 if degree == 1 else 7)
    if cell == TRI or degree == 1:
        assert_on_walls(*refine(finer, upper_cells(finer), tags, snap=shapes.round_walls()))


@pytest.mark.parametrize("degree", [1, 2])
def test_thin_layers_make_room(degree):
    """The wall lies many layers deep behind the middle of its chord."""
    heights = np.r_[0, 0.002 * 2.0 ** np.arange(9), 1]
    corners = shapes.voxel_cells(TRI, np.ones((10, 12), dtype=bool))

    def place(x):
        r, angle = 1 + np.interp(x[:, :1], np.arange(11), heights), np.pi / 6 * x[:, 1:]
        return r * np.hstack([np.cos(angle), np.sin(angle)])

    msh = shapes.mapped_mesh(COMM, TRI, corners, place, degree)
    tags = shapes.round_tags(msh)
    for _ in range(2):
        msh.topology.create_connectivity(1, 2)
        cells = mesh.compute_incident_entities(msh.topology, tags.find(1), 1, 2)
        cells = np.intersect1d(cells, upper_cells(msh))
        msh, tags = refine(msh, cells, tags, snap=shapes.round_walls())
        assert_on_walls(msh, tags)


@pytest.mark.parametrize("cell", [TRI, TET])
def test_interior_edges_stay_straight(cell):
    def bulge(x):
        x[0] = 1 + 0.04 * np.prod(np.sin(2 * np.pi * x[1 : shapes.DIMENSION[cell]]), axis=0)
        return x

    def place(x):
        return np.where(x[:, :1] > 0.999, bulge(x.T.copy()).T, x)

    msh = shapes.distorted_box(COMM, cell, 2, 0, degree=2, place=place)
    dim = msh.topology.dim
    tags = mesh.meshtags(msh, dim - 1, mesh.locate_entities(msh, dim - 1, lambda x: x[0] > 0.95), 5)
    for _ in range(4 - dim):
        msh, tags = refine(msh, np.flatnonzero(midpoints(msh)[:, 0] > 0.5), tags, snap={5: bulge})
    nodes = msh.geometry.x[msh.geometry.dofmaps[0]]
    ends = nodes[:, basix.topology(msh.basix_cell())[1]]
    curved = np.abs(nodes[:, dim + 1 :] - ends.mean(axis=2)).max(axis=2) > 1e-13
    assert COMM.allreduce(curved.sum()) and (ends[curved][..., 0] > 0.95).all()


def test_a_node_on_two_walls_goes_to_where_they_meet():
    def onto(centre):
        centre = np.reshape(centre, (3, 1))
        return lambda x: centre + (x - centre) / np.linalg.norm(x - centre, axis=0)

    # A bipyramid in the lens between two unit spheres.
    rim = [[0.8 * np.cos(t), 0.8 * np.sin(t), 0] for t in np.arange(7) * np.pi / 3]
    corners = np.array(
        [[*rim[i : i + 2], [0, 0, 0], [0, 0, z]] for i in range(6) for z in (0.4, -0.4)]
    )
    msh, snap = (
        shapes.mapped_mesh(COMM, TET, corners),
        {1: onto([0, 0, 0.6]), 2: onto([0, 0, -0.6])},
    )
    facets = mesh.locate_entities_boundary(msh, 2, lambda x: x[0] < 9)
    msh.topology.create_connectivity(2, 3)
    sides = 1 + (mesh.compute_midpoints(msh, 2, facets)[:, 2] > 0)
    tags = mesh.meshtags(msh, 2, facets, sides)
    msh, tags = refine(msh, np.arange(len(midpoints(msh))), tags, snap=snap)
    for tag, function in snap.items():
        x = msh.geometry.x[mesh.entities_to_geometry(msh, 2, tags.find(tag)).ravel()].T
        assert np.allclose(function(x), x, 0, 1e-12)


def fill(function):
    """Interpolate a linear field, which differs from part to part."""
    space = function.function_space
    if space.ufl_element().is_mixed:
        for part in range(space.num_sub_spaces):
            fill(function.sub(part))
        return function
    size = int(np.prod(function.ufl_shape))
    slopes = np.random.default_rng(space.element.space_dimension).normal(size=(size, 3))
    if space.ufl_element().is_symmetric:
        slopes = np.ones((size, 1)) * slopes[0]
    function.interpolate(lambda x: 1 + slopes @ x)
    return function


@pytest.mark.parametrize("cell", [TRI, TET])
@pytest.mark.parametrize("degree", [1, 2])
def test_functions_and_cell_tags_are_carried(cell, degree):
    msh = shapes.distorted_box(COMM, cell, 2, 0, degree=degree)
    dim, element = msh.topology.dim, basix.ufl.element
    vector = element("P", cell, 3, shape=(dim,))
    elements = [
        basix.ufl.mixed_element([vector, element("DG", cell, 1), element("BDM", cell, 2)]),
        basix.ufl.enriched_element([element("P", cell, 1), element("Bubble", cell, dim + 1)]),
        element("N1curl", cell, 2),
        element("CR", cell, 1),
        element("P", cell, 1, shape=(dim, dim), symmetry=True),
    ]
    functions = [fill(fem.Function(fem.functionspace(msh, e), name="w")) for e in elements]
    functions.append(functions[0].sub(0))
    steps = fem.Function(fem.functionspace(msh, ("DG", 0)))
    steps.interpolate(lambda x: x[0] > 0.5)
    right = np.flatnonzero(midpoints(msh)[:, 0] > 0.5).astype(np.int32)
    regions = mesh.meshtags(msh, dim, right, 0)
    regions.name = "regions"
    assert refine(msh, [], carry=[steps, regions]) == (msh, None, steps, regions)

    msh, _, regions, steps, *new = refine(msh, upper_cells(msh), carry=(regions, steps, *functions))
    right = midpoints(msh)[:, 0] > 0.5
    assert np.array_equal(regions.find(0), np.flatnonzero(right)) and regions.name == "regions"
    assert np.allclose(steps.x.array[steps.function_space.dofmap.list[:, 0]], right)
    for old, function in zip(functions, new, strict=True):
        assert (function.ufl_element(), function.name) == (old.ufl_element(), old.name)
        assert np.allclose(function.x.array, fill(fem.Function(function.function_space)).x.array)


def test_a_curved_interface_between_regions_is_kept():
    msh = shapes.shell(COMM, TET, 2, 2)
    dofmap = msh.geometry.dofmaps[0]
    inner = np.linalg.norm(msh.geometry.x[dofmap], axis=2).max(axis=1) < 1.501
    regions = mesh.meshtags(msh, 3, np.arange(len(inner), dtype=np.int32), inner.astype(np.int32))

    def inner_volume(msh, regions):
        volumes = shapes.volumes(msh)
        return COMM.allreduce(volumes @ regions.values[: len(volumes)])

    finer, _, carried = refine(msh, np.arange(len(inner)), carry=[regions])
    assert inner_volume(finer, carried) == pytest.approx(inner_volume(msh, regions), 1e-12)


BAD_SNAPS = {
    "must be a dict": lambda x: x,
    "to functions": {1: 3.0},
    r"tag 9, which no facet has; use one of \[1, 2\]": {9: lambda x: x},
    r"snap\[1\] gave .* shape \(2, ": {1: lambda x: x[:2]},
    r"snap\[1\] gave object": {1: lambda x: None},
    r"snap\[2\] gave values that are not finite": {2: lambda x: x * np.nan},
    r"snap\[1\] failed.*IndexError": {1: lambda x: x[3]},
    "would fold the cell near": {1: lambda x: 3 * x},
}


@pytest.mark.parametrize("cause", BAD_SNAPS)
def test_bad_snap(cause):
    msh = ring(TRI, 1)
    before = msh.geometry.x.copy()
    with pytest.raises((TypeError, ValueError), match=cause):
        refine(msh, upper_cells(msh), shapes.round_tags(msh), snap=BAD_SNAPS[cause])
    assert np.array_equal(before, msh.geometry.x)


def test_other_bad_input():
    msh, other = ring(TRI, 2), ring(TRI, 1)
    with pytest.raises(ValueError, match="facet_tags is None"):
        refine(msh, [], snap=shapes.round_walls())
    field, foreign = (fem.Function(fem.functionspace(m, ("P", 1))) for m in (msh, other))
    sampled = fem.Function(fem.functionspace(msh, basix.ufl.quadrature_element(TRI, degree=2)))
    for carry, cause in [
        (field, "in a list"),
        ([field, 1.0], r"carry\[1\] must be"),
        ([foreign], "different mesh"),
        ([mesh.meshtags(other, 2, np.empty(0, dtype=np.int32), 1)], "different mesh"),
        ([shapes.round_tags(msh)], "go in facet_tags"),
        ([sampled], "quadrature"),
    ]:
        with pytest.raises((TypeError, ValueError, NotImplementedError), match=cause):
            refine(msh, [], carry=carry)
    for cell in (QUAD, HEX):
        with pytest.raises(NotImplementedError, match=f"{cell} cells.*cannot refine"):
            refine(shapes.distorted_box(COMM, cell, 2), [])
    with pytest.raises(NotImplementedError, match="curved cells"):
        barycentric_refine(msh)
