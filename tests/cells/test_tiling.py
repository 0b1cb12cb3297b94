"""The simplices tile cells of every kind: checked against DOLFINx's own geometry."""

import gc
import weakref

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import shapes
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.cells.connections import cell_entities
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.folds import orientations
from dolfinx_eqflux.cells.geometry import check_mesh
from dolfinx_eqflux.cells.maps import coordinate_element, lagrange
from dolfinx_eqflux.cells.monomials import box_values, monomials
from dolfinx_eqflux.cells.pieces import components
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements import polynomials

COMM = MPI.COMM_WORLD
TRI, QUAD, TET, HEX = shapes.DIMENSION


def bent(x):
    return x + 0.05 * np.sin(3 * np.roll(x, 1, axis=1))


def one_wall(x):
    return x + np.eye(x.shape[1])[0] * 0.1 * np.sin(3 * x[:, 1:2]) * (x[:, :1] > 0.99)


# The mesh from a communicator, whether it is affine, and whether it has curved simplices.
MESHES = {
    "second order": (lambda c: shapes.distorted_box(c, TRI, 3, degree=2), True, False),
    "squares": (lambda c: shapes.distorted_box(c, QUAD, 3, 0), True, False),
    "one square": (lambda c: mesh.create_unit_square(c, 1, 1, mesh.CellType[QUAD]), True, False),
    "cubes": (lambda c: mesh.create_unit_cube(c, 2, 3, 2, mesh.CellType[HEX]), True, False),
    "quadrilaterals": (lambda c: shapes.unstructured(c, QUAD, 2), False, False),
    "straight Q2": (lambda c: shapes.distorted_box(c, QUAD, 3, degree=2), False, False),
    "flat faces": (lambda c: shapes.frustum(c, 2), False, False),
    "cut tetrahedra": (lambda c: shapes.unstructured(c, HEX, 1), False, False),
    "warped kites": (lambda c: shapes.unstructured(c, HEX, 1, place=bent), False, True),
    "warped": (lambda c: shapes.distorted_box(c, HEX, 3, 0.25), False, True),
    "one wall": (lambda c: shapes.distorted_box(c, HEX, 2, degree=2, place=one_wall), False, True),
    "thin ring": (lambda c: shapes.annulus(c, QUAD, 2, 24, radii=(1, 1.01)), False, True),
    "bent edge": (lambda c: shapes.pinched_edge(c, HEX, place=bent, degree=2), False, True),
    "bent pores": (lambda c: shapes.random_medium(c, TET, 4, place=bent, degree=2), False, True),
}
for cell, dim in shapes.DIMENSION.items():
    MESHES[f"{cell} pores"] = (lambda c, k=cell: shapes.random_medium(c, k, 5), True, False)
    ring = (shapes.annulus, 2, 12) if dim == 2 else (shapes.shell, 1, 2)
    for q in (2, 3):
        MESHES[f"{cell} {q}"] = (lambda c, k=cell, q=q, r=ring: r[0](c, k, *r[1:], q), False, True)
    if dim == 3:
        MESHES[f"{cell} edge"] = (lambda c, k=cell: shapes.pinched_edge(c, k), True, False)


@pytest.fixture(scope="module", params=MESHES)
def cells(request):
    create, affine, curved = MESHES[request.param]
    msh = create(COMM)
    check_mesh(msh)
    cells = Simplices(msh)
    assert (cells.affine, cells.has_curved) == (affine, curved)
    return cells


def images(cells, points):
    return polynomials.hats(points) @ cells.coordinates + cells.displaced(slice(None), points)


def test_the_volumes_add_up_to_the_parents(cells):
    degree, volumes = cells.geometry_degree, cells.volumes.copy()
    points, weights = polynomials.quadrature(cells.dim, cells.dim * degree)
    slopes = polynomials.legendre(degree, points).T @ polynomials.derivatives(cells.dim, degree)
    bends = np.einsum("jqm,nmi->nqij", slopes, cells.displacement)
    volumes[cells.curved] = (
        np.abs(np.linalg.det(cells.jacobians[cells.curved, None] + bends)) @ weights
    )
    assert cells.to_parents(np.sqrt(volumes)) ** 2 == pytest.approx(
        shapes.volumes(cells.source), 1e-10
    )


def test_the_maps_are_continuous(cells):
    sides = polynomials.facet_points(polynomials.quadrature(cells.dim - 1, 8)[0])
    traces = np.stack([images(cells, points) for points in sides], axis=1)
    assert np.abs(cells.jumps(traces)[~cells.exterior]).max(initial=0) < 1e-12
    corners = cells.displaced(slice(None), polynomials.vertices(cells.dim))
    assert np.abs(corners).max(initial=0) < 1e-13


def test_locate_inverts_the_parents_map(cells):
    points, count = polynomials.lattice(cells.dim, 5), len(cells.parents)
    located, nodes = cells.locate(slice(None), points), shapes.nodes(cells.source)[cells.parents]
    assert (np.abs(located - 0.5) < 0.5 + 1e-10).all()
    element = coordinate_element(cells.source)
    found = [
        element.tabulate(0, x)[0, :, :, 0] @ own for x, own in zip(located, nodes, strict=True)
    ]
    assert np.allclose(np.reshape(found, located.shape), images(cells, points), 0, 1e-12)
    rows = np.arange(count)[::-3]
    assert np.allclose(cells.locate(rows, np.tile(points, (len(rows), 1, 1))), located[rows])


def test_the_true_facets_enclose_the_domain(cells):
    walls, dim = Facets(cells, cells.exterior), cells.dim
    points, weights = polynomials.quadrature(dim - 1, 3 * cells.geometry_degree)
    traces = np.stack([images(cells, x) for x in polynomials.facet_points(points)], axis=1)[
        walls.mask
    ]
    coefficients = polynomials.legendre(cells.geometry_degree, points) * weights @ traces
    fluxes = (walls.areas(points) * traces).sum(axis=2) @ weights
    assert walls.fluxes(coefficients) == pytest.approx(fluxes, abs=1e-12)
    volume = COMM.allreduce(shapes.volumes(cells.source).sum())
    assert COMM.allreduce(fluxes.sum()) == pytest.approx(dim * volume, 1e-10)
    assert ((traces > cells.box[0] - 1e-12) & (traces < cells.box[1] + 1e-12)).all()


def test_parent_facets(cells):
    source, named = cells.source, cells.parent_facets >= 0
    outer = mesh.exterior_facet_indices(source.topology)
    assert np.array_equal(np.unique(cells.parent_facets[cells.exterior]), outer)
    own = cell_entities(source, cells.dim - 1)[cells.parents]
    assert (cells.parent_facets[:, :, None] == own[:, None]).any(axis=2)[named].all()
    # The others have both of their simplices in one parent.
    assert not cells.jumps(np.tile(cells.parents[:, None] + 1.0, cells.dim + 1))[~named].any()


def test_every_vertex_and_edge_has_one_fan(cells):
    simplices = np.concatenate(COMM.allgather(cells.vertices))
    stars = {}
    for simplex in map(set, simplices.tolist()):
        for entity in {frozenset((a, b)) for a in simplex for b in simplex}:
            stars.setdefault(entity, []).append(simplex)
    for entity, star in stars.items():
        links = [(i, hash(frozenset(s - {v}))) for i, s in enumerate(star) for v in s - entity]
        assert len(entity) == cells.dim or not components(len(star), *np.array(links).T).any()


@pytest.mark.parametrize("name", ["quadrilaterals", "warped", "hexahedron pores"])
def test_the_split_does_not_depend_on_the_partition(name):
    whole, spread = (Simplices(MESHES[name][0](comm)) for comm in (MPI.COMM_SELF, COMM))
    centres = np.concatenate(COMM.allgather(spread.coordinates.mean(axis=1)))
    assert np.allclose(np.sort(centres, axis=0), np.sort(whole.coordinates.mean(axis=1), axis=0))
    assert len(np.unique(whole.vertices)) == spread.msh.topology.index_map(0).size_global


@pytest.mark.quick
def test_a_mesh_is_derived_only_where_needed_and_once():
    plain, pores = shapes.distorted_box(COMM, TET, 2), shapes.random_medium(COMM, TRI, 5)
    assert Simplices(plain).msh is plain
    derived = Simplices(pores).msh
    assert derived is not pores and Simplices(pores).msh is derived
    volume = Simplices(pores).volumes.sum()
    pores.geometry.x[:] *= 2
    assert Simplices(pores).volumes.sum() == pytest.approx(4 * volume)
    alive = [weakref.ref(pores), weakref.ref(Simplices(pores).msh)]
    del pores
    gc.collect()
    assert not any(ref() for ref in alive)


@pytest.mark.parametrize(
    "name", ["quadrilaterals", "flat faces", "triangle pores", "tetrahedron edge"]
)
def test_a_field_returns_to_the_users_cells(name):
    cells = Simplices(MESHES[name][0](COMM))
    function = cells.to_function(
        polynomials.hat_coefficients(cells.dim).T @ cells.coordinates, 1, True
    )
    expected = fem.Function(function.function_space)
    expected.interpolate(lambda x: x[: cells.dim])
    assert function.function_space.mesh is cells.source
    assert np.allclose(function.x.array, expected.x.array)


@pytest.mark.parametrize("cell", [TRI, TET])
def test_averages_are_continuous_and_keep_what_is(cell):
    cells, rng = Simplices(shapes.distorted_box(COMM, cell, 2)), np.random.default_rng(COMM.rank)
    skeleton, weights = Skeleton(cells, 5, everywhere=True), 1 + rng.random(len(cells.order))
    places = images(cells, skeleton.points)
    assert np.allclose(skeleton.average(places, weights), places)
    traces = skeleton.average(rng.random(places.shape), weights)[:, skeleton.on_facet]
    assert np.allclose(cells.jumps(traces)[~cells.exterior], 0)


def test_an_extruded_mesh_has_its_true_degree():
    assert Simplices(shapes.annulus(COMM, HEX, 1, 8)).geometry_degree == 3


def test_only_cells_at_a_curved_wall_are_curved():
    for cell in shapes.DIMENSION:
        cells = Simplices(shapes.distorted_box(COMM, cell, 2, 0, degree=2, place=one_wall))
        assert cells.has_curved and (cells.coordinates[cells.curved, :, 0] > 0.49).all()
        walls = Facets(cells, cells.exterior)
        assert (walls.coordinates[walls.curved, :, 0].max(axis=1) > 0.99).all()


@pytest.mark.serial
@pytest.mark.quick
@pytest.mark.parametrize("cell", shapes.DIMENSION)
@pytest.mark.parametrize("degree", [2, 3])
def test_the_proof_agrees_with_dense_sampling(cell, degree):
    element, rng = lagrange(basix.CellType[cell], degree), np.random.default_rng(degree)
    sizes = np.linspace(0, 0.5 / degree**2, 60)[:, None, None]
    nodes = element.points + sizes * rng.normal(size=(60, *element.points.shape))
    dense = basix.create_lattice(element.cell_type, 16, basix.LatticeType.equispaced, True)
    slopes = element.tabulate(1, dense)[1:, :, :, 0].transpose(1, 0, 2)
    least, signs = np.linalg.det(slopes @ nodes[:, None]).min(axis=1), orientations(element, nodes)
    assert (least[signs != 0] > 0).all() and (signs[least > 0.05] == 1).all()
    assert 0 < signs.sum() < len(signs)
    assert np.array_equal(orientations(element, nodes[..., ::-1]), -signs)


@pytest.mark.serial
@pytest.mark.parametrize("cell", [QUAD, HEX])
@pytest.mark.parametrize(("family", "degree"), [("P", 1), ("P", 4), ("RT", 2), ("serendipity", 3)])
def test_horners_rule_agrees_with_basix(cell, family, degree):
    element, rng = basix.ufl.element(family, cell, degree).basix_element, np.random.default_rng(0)
    dofs, points = rng.normal(size=(1, element.dim)), rng.random((1, 9, shapes.DIMENSION[cell]))
    expected = element.tabulate(1, points[0])[..., -1] @ dofs[0]
    assert np.allclose(box_values(monomials(element, dofs, -1), points)[:, 0], expected, 0, 1e-11)


def one_cell(cell, points, degree=1):
    points, mine = np.array(points, dtype=float), slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("P", cell, degree, shape=points.shape[1:])
    return mesh.create_mesh(
        COMM, np.arange(len(points))[None][mine], ufl.Mesh(element), points[mine]
    )


def test_bad_cells_are_refused():
    with pytest.raises(ValueError, match=r"changes sign in the cell near \(0.35, 0.35\)"):
        check_mesh(one_cell(QUAD, [[0, 0], [1, 0], [0, 1], [0.4, 0.4]]))
    with pytest.raises(ValueError, match="changes sign"):
        check_mesh(one_cell(TRI, [[0, 0], [1, 0], [0, 1], [0.2, 0.2], [0, 0.5], [0.5, 0]], 2))
    with pytest.raises(ValueError, match="zero volume"):
        check_mesh(one_cell(QUAD, [[0, 0], [1, 0], [2, 0], [3, 0]]))
    for cell in ("prism", "pyramid", "interval"):
        with pytest.raises(NotImplementedError, match=cell):
            check_mesh(one_cell(cell, basix.geometry(basix.CellType[cell])))
    with pytest.raises(NotImplementedError, match="manifold"):
        check_mesh(one_cell(QUAD, [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 1]]))
    # A regular triangle whose vertices turn the other way.
    points = lagrange(basix.CellType.triangle, 2).points @ [[1, 0], [0.5, 0.1]]
    points[:, 1] += (points[:, 0] - 0.5) ** 2
    check_mesh(crescent := one_cell(TRI, points, 2))
    with pytest.raises(ValueError, match="too curved"):
        Simplices(crescent)
