"""Marking, refinement and the barycentric split."""

from fractions import Fraction

from mpi4py import MPI

import numpy as np
import pytest

# isort: split
from dolfinx import fem, mesh

from dolfinx_eqflux.adaptivity.barycentric import (
    barycentric_refine,
    barycentric_tags,
    macro_indicators,
)
from dolfinx_eqflux.adaptivity.marking import mark
from dolfinx_eqflux.adaptivity.refinement import refine

COMM = MPI.COMM_WORLD
GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]
# Tag: (axis, position). The last plane is interior, and 0 is a tag like any other.
PLANES = {0: (0, 0.0), 7: (1, 0.0), -3: (1, 1.0), 9: (0, 0.5)}


def box(dim, n, comm=COMM, ghost_mode=mesh.GhostMode.shared_facet):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(comm, *[n] * dim, ghost_mode=ghost_mode)


def cell_map(msh):
    return msh.topology.index_map(msh.topology.dim)


def corners(msh):
    return msh.geometry.x[msh.geometry.dofmaps[0][: cell_map(msh).size_local]]


def measure(msh, simplices):
    """The total measure of simplices, times the factorial of their dimension."""
    edges = simplices[:, 1:] - simplices[:, :1]
    return msh.comm.allreduce(np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum())


def facet_measure(msh, facets):
    dim = msh.topology.dim - 1
    msh.topology.create_connectivity(dim, dim + 1)
    owned = facets[facets < msh.topology.index_map(dim).size_local]
    nodes = mesh.entities_to_geometry(msh, dim, owned).reshape(-1, dim + 1)
    return measure(msh, msh.geometry.x[nodes]) / dim


def on_plane(msh, axis, position):
    return mesh.locate_entities(msh, msh.topology.dim - 1, lambda x: x[axis] == position)


def plane_tags(msh, dtype=np.int32):
    """Tags on the owned facets alone."""
    dim = msh.topology.dim - 1
    found = {facet: tag for tag, plane in PLANES.items() for facet in on_plane(msh, *plane)}
    facets = sorted(f for f in found if f < msh.topology.index_map(dim).size_local)
    values = np.array([found[facet] for facet in facets], dtype=dtype)
    return mesh.meshtags(msh, dim, np.array(facets, dtype=np.int32), values)


def check_mesh_and_tags(msh, tags):
    dim = msh.topology.dim
    assert measure(msh, corners(msh)) == pytest.approx(2 if dim == 2 else 6, rel=1e-12)
    # A hanging node would add to the boundary.
    outer = mesh.exterior_facet_indices(msh.topology)
    assert facet_measure(msh, outer) == pytest.approx(2 * dim, rel=1e-12)
    assert set(tags.values) <= set(PLANES)
    for tag, plane in PLANES.items():
        assert facet_measure(msh, tags.find(tag)) == pytest.approx(1, rel=1e-12)
        assert np.array_equal(tags.find(tag), np.sort(on_plane(msh, *plane)))


def cellwise(msh, formula):
    function = fem.Function(fem.functionspace(msh, ("DG", 0)))
    centres = msh.geometry.x[msh.geometry.dofmaps[0]].mean(axis=1)
    function.x.array[function.function_space.dofmap.list.ravel()] = formula(centres.T)
    return function


def everywhere(msh, cells):
    """The marked cells of all ranks, in the numbering of the mesh's input."""
    return sorted(np.concatenate(msh.comm.allgather(msh.topology.original_cell_index[cells])))


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_survive_ten_refinements(dim, ghost_mode):
    msh = box(dim, 2, ghost_mode=ghost_mode)
    tags = plane_tags(msh)
    tags.name = "walls"
    for _ in range(10):
        before = cell_map(msh).size_global
        nearness = cellwise(msh, lambda x: 1 / np.hypot(np.hypot(x[0] - 0.5, x[1]), x[2]))
        msh, tags = refine(msh, mark(nearness, theta=0.9), tags)
        assert cell_map(msh).size_global > before
        check_mesh_and_tags(msh, tags)
    assert tags.name == "walls"
    assert cell_map(msh).size_local <= 1.25 * cell_map(msh).size_global / COMM.size


@pytest.mark.parametrize("dim", [2, 3])
def test_refining_all_cells_is_uniform(dim):
    msh = box(dim, 1)
    refined, tags = refine(msh, range(cell_map(msh).size_local))
    assert tags is None
    assert cell_map(refined).size_global == 2**dim * cell_map(msh).size_global


def test_refining_nothing_keeps_the_mesh():
    msh = box(2, 2)
    tags = plane_tags(msh)
    same, same_tags = refine(msh, [], tags)
    assert same is msh and same_tags is tags


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.float64])
@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("dim", [2, 3])
def test_split_keeps_the_domain_and_its_tags(dim, ghost_mode, dtype):
    msh = box(dim, 2, ghost_mode=ghost_mode)
    split = barycentric_refine(msh)
    cells = cell_map(msh).size_global
    assert cell_map(split).size_global == (dim + 1) * cells
    assert split.topology.index_map(0).size_global == 3**dim + cells
    tags = barycentric_tags(msh, split, plane_tags(msh, dtype))
    assert tags.values.dtype == dtype
    check_mesh_and_tags(split, tags)


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_macro_indicators_are_the_means_of_the_children(dim, n):
    def affine(x):
        return 1 + x[0] + 10 * x[1] + 100 * x[2]

    msh = box(dim, n)
    means = macro_indicators(msh, cellwise(barycentric_refine(msh), affine))
    np.testing.assert_allclose(means.x.array, cellwise(msh, affine).x.array, rtol=1e-13)


def test_tags_with_fewer_cells_than_ranks():
    msh = box(2, 1)
    facets = on_plane(msh, 0, 0.0)
    tags = mesh.meshtags(msh, 1, facets, 4)
    split = barycentric_refine(msh)
    refined, carried = refine(msh, mark(cellwise(msh, lambda x: x[0]), "dorfler"), tags)
    assert facet_measure(refined, carried.find(4)) == pytest.approx(1)
    assert facet_measure(split, barycentric_tags(msh, split, tags).find(4)) == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("theta", [1e-30, 0.25, 0.8, 1])
@pytest.mark.parametrize("strategy", ["maximum", "dorfler"])
def test_marking_matches_its_definition(strategy, theta, scale):
    msh = box(2, 6)
    values = np.random.default_rng(0).random(72) ** 3
    values[::7] = 0
    if strategy == "maximum":
        expected = np.flatnonzero(values >= theta * values.max())
    else:
        order = np.argsort(-values)
        sums = np.cumsum([Fraction(value) ** 2 for value in values[order]])
        expected = order[: np.searchsorted(sums, Fraction(theta) * sums[-1]) + 1]
    indicators = cellwise(msh, lambda x: scale * values[msh.topology.original_cell_index])
    cells = mark(indicators, strategy, theta)
    assert cells.dtype == np.int32
    assert everywhere(msh, cells) == sorted(expected)


@pytest.mark.parametrize("strategy", ["maximum", "dorfler"])
def test_cells_that_tie_up_to_round_off_are_marked_together(strategy):
    msh = box(2, 4)
    noise = np.random.default_rng(COMM.rank).random
    indicators = cellwise(msh, lambda x: (x[0] < 0.5) * (1 + 1e-13 * noise(x.shape[1])))
    theta = 1 if strategy == "maximum" else 0.25
    assert len(everywhere(msh, mark(indicators, strategy, theta))) == 16


@pytest.mark.parametrize("strategy", ["maximum", "dorfler"])
def test_zero_indicators_mark_nothing(strategy):
    assert mark(cellwise(box(2, 2), lambda x: 0), strategy).size == 0


@pytest.mark.parametrize("theta", [0, -0.1, 1.01, np.nan, np.inf])
def test_theta_outside_its_range_is_an_error(theta):
    with pytest.raises(ValueError, match="theta"):
        mark(cellwise(box(2, 2), lambda x: 1), theta=theta)


def test_bad_marking_input():
    msh = box(2, 3)
    with pytest.raises(ValueError, match="strategy.*'maximum', 'dorfler'"):
        mark(cellwise(msh, lambda x: 1), "bulk")
    with pytest.raises(TypeError, match="indicators"):
        mark(np.ones(3))
    with pytest.raises(ValueError, match="DG0"):
        mark(fem.Function(fem.functionspace(msh, ("Lagrange", 1))))
    for value, cause in ((np.nan, "not finite"), (-1, "negative")):
        with pytest.raises(ValueError, match=cause):
            mark(cellwise(msh, lambda x, value=value: value if COMM.rank == 0 else 1))


def test_bad_refinement_input():
    msh = box(2, 2)
    with pytest.raises(ValueError, match="not a local cell"):
        refine(msh, [99] if COMM.rank == 0 else [])
    with pytest.raises(TypeError, match="cells"):
        refine(msh, [True] if COMM.rank == 0 else [])
    with pytest.raises(ValueError, match="different mesh"):
        refine(msh, [], plane_tags(box(2, 2)))
    with pytest.raises(ValueError, match="dimension 2"):
        refine(msh, [], mesh.meshtags(msh, 2, np.empty(0, dtype=np.int32), 1))
    with pytest.raises(NotImplementedError, match="quadrilateral"):
        barycentric_refine(mesh.create_unit_square(COMM, 2, 2, mesh.CellType.quadrilateral))


def test_a_foreign_split_is_refused():
    msh = box(2, 2)
    for other in (msh, mesh.create_unit_square(COMM, 2, 6)):
        with pytest.raises(ValueError, match="not the split"):
            macro_indicators(msh, cellwise(other, lambda x: 1))
        with pytest.raises(ValueError, match="not the split"):
            barycentric_tags(msh, other, plane_tags(msh))
