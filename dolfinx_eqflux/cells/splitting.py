"""The split of a rank's own cells into simplices, and the mesh that those make."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, la, mesh

from dolfinx_eqflux.cells.connections import cell_entities
from dolfinx_eqflux.cells.folds import adjugates
from dolfinx_eqflux.cells.maps import CellMaps
from dolfinx_eqflux.compat import geometry_dofmap
from dolfinx_eqflux.elements.polynomials import simplex
from dolfinx_eqflux.private import compiled

__all__ = ["Split", "create_mesh", "heights", "mesh_with_nodes", "split_cells", "straight_mesh"]

# No lattice has two points at one height along this direction.
_UPWARDS = (1.0, 0.7548776662466927, 0.5698402909980532)
_DIAGONALS = np.array([[[0, 1, 3], [0, 2, 3]], [[0, 1, 2], [1, 2, 3]]])
# The second diagonal must be this much better, so that round-off does not choose on a rectangle.
_BETTER = 1 + 1e-6
_TAG = 7413


@dataclass(frozen=True)
class Split:
    """Simplices in a rank's own cells. Those of one cell are consecutive.

    Attributes:
        parents: (n,), the cell that each lies in, ascending.
        corners: (n, d + 1, d), its vertices on that cell's reference cell.
        labels: (n, d + 1), integers that are equal, on any rank, where the vertices are one.
    """

    parents: np.ndarray
    corners: np.ndarray
    labels: np.ndarray


def heights(points: np.ndarray) -> np.ndarray:
    """Numbers (...,) by which to order points (..., d), whatever the partition."""
    return (points * _UPWARDS[: points.shape[-1]]).sum(axis=-1)


def split_cells(msh: mesh.Mesh, maps: CellMaps) -> Split:
    """Two triangles for a quadrilateral, six tetrahedra for a hexahedron. Collective."""
    (count, _, dim), vertex_map = maps.nodes.shape, msh.topology.index_map(0)
    vertices = cell_entities(msh, 0)
    labels = vertex_map.local_to_global(vertices[:count].ravel()).reshape(vertices[:count].shape)
    if maps.is_simplex:
        chosen = np.broadcast_to(np.arange(dim + 1), (count, 1, dim + 1))
    elif dim == 2:
        chosen = _triangles(maps.nodes[:, :4])
    else:
        levels = la.vector(vertex_map)
        nodes = geometry_dofmap(msh)[:, :8]
        levels.array[vertices] = heights(msh.geometry.x)[nodes]
        levels.scatter_forward()
        chosen = _tetrahedra(np.lexsort((labels, levels.array[vertices[:count]])).argsort(axis=1))
    parents = np.repeat(np.arange(count, dtype=np.int32), chosen.shape[1])
    chosen = chosen.reshape(-1, dim + 1)
    return Split(parents, maps.reference[chosen], labels[parents[:, None], chosen])


def _triangles(vertices: np.ndarray) -> np.ndarray:
    """Cut quadrilaterals (n, 4, 2) along the diagonal whose worse triangle is better: (n, 2, 3)."""
    corners = vertices[:, _DIAGONALS.reshape(4, 3)]
    sides = np.roll(corners, -1, axis=2) - corners
    areas = adjugates(sides[:, :, :2].reshape(-1, 2, 2))[1].reshape(-1, 2, 2) * [1, -1]
    areas *= np.sign(areas.sum(axis=(1, 2), keepdims=True))
    qualities = (areas / (sides**2).sum(axis=(2, 3)).reshape(-1, 2, 2)).min(axis=2)
    return _DIAGONALS[(qualities[:, 1] > _BETTER * qualities[:, 0]).astype(int)]


def _tetrahedra(ranks: np.ndarray) -> np.ndarray:
    """Join each hexahedron's first vertex to the three faces that it is not on: (n, 6, 4).

    Every face is then cut through its first vertex, from both sides. The bits of a vertex's number
    are its reference coordinates, and ``ranks`` (n, 8) order the vertices.
    """
    apex, parts = ranks.argmin(axis=1), []
    for across, one, other in ((1, 2, 4), (2, 4, 1), (4, 1, 2)):
        face = (apex ^ across)[:, None] ^ np.array([0, one, other, one | other])
        first = face[np.arange(len(face)), np.take_along_axis(ranks, face, 1).argmin(axis=1)]
        parts += [[apex, first, first ^ side, first ^ one ^ other] for side in (one, other)]
    return np.array(parts).transpose(2, 0, 1)


def create_mesh(comm: MPI.Comm, maps: CellMaps, split: Split) -> mesh.Mesh:
    """The straight simplices as a mesh without ghost cells, in the order and on the ranks given."""
    count, _, dim = split.corners.shape
    vertex_map, vertices = _number_vertices(comm, split.labels)
    cell_map, kind = common.IndexMap(comm, count), mesh.to_type(simplex(dim).name)
    cells = compiled(graph.adjacencylist(vertices))
    numbers = np.arange(*cell_map.local_range, dtype=np.int64)
    topology = mesh.Topology(cpp.mesh.Topology(kind, vertex_map, cell_map, cells, numbers))
    return straight_mesh(comm, topology, maps.corners(split.parents, split.corners))


def straight_mesh(comm: MPI.Comm, topology: mesh.Topology, corners: np.ndarray) -> mesh.Mesh:
    """A mesh from its local cells' vertices (n, d + 1, d). No node is shared, so none is sent."""
    count, width, dim = corners.shape
    element = basix.ufl.element("P", simplex(dim), 1, shape=(dim,))
    dofmap = np.arange(count * width, dtype=np.int32).reshape(count, width)
    node_map = common.IndexMap(comm, dofmap.size)
    return mesh_with_nodes(comm, topology, element, node_map, dofmap, corners.reshape(-1, dim))


def mesh_with_nodes(
    comm: MPI.Comm,
    topology: mesh.Topology,
    element: ufl.AbstractFiniteElement,
    node_map: common.IndexMap,
    dofmap: np.ndarray,
    nodes: np.ndarray,
) -> mesh.Mesh:
    """A topology with a new geometry, whose local cells have the ``nodes[dofmap]``."""
    numbers = node_map.local_to_global(np.arange(len(nodes), dtype=np.int32))
    cmap = fem.coordinate_element(element.basix_element)
    geometry = mesh.create_geometry(node_map, dofmap, cmap, np.ascontiguousarray(nodes), numbers)
    joined = cpp.mesh.Mesh_float64(comm, compiled(topology), compiled(geometry))
    return mesh.Mesh(joined, ufl.Mesh(element))


def _number_vertices(comm: MPI.Comm, labels: np.ndarray) -> tuple[common.IndexMap, np.ndarray]:
    """An index map for the labels, and their local numbers in it."""
    held, positions = np.unique(labels, return_inverse=True)
    posts = [np.flatnonzero(held % comm.size == rank) for rank in range(comm.size)]
    asked = comm.alltoall([held[post] for post in posts])
    known, which = np.unique(np.concatenate(asked), return_inverse=True)

    def greatest(values: np.ndarray) -> np.ndarray:
        """For each label held, the greatest value that any rank gives it."""
        best, result = np.full(len(known), -1, dtype=np.int64), np.empty_like(held)
        np.maximum.at(best, which, np.concatenate(comm.alltoall([values[p] for p in posts])))
        answers = np.split(best[which], np.cumsum([len(part) for part in asked])[:-1])
        result[np.concatenate(posts)] = np.concatenate(comm.alltoall(answers))
        return result

    # Each label prefers another rank, which spreads the shared vertices and so their patches.
    owners = (greatest((comm.rank + held) % comm.size) - held) % comm.size
    mine = owners == comm.rank
    local = np.argsort(np.argsort(~mine, kind="stable")).astype(np.int32)
    start = comm.scan(int(mine.sum())) - int(mine.sum())
    numbers = greatest(np.where(mine, start + local.astype(np.int64), -1))
    sources = owners[~mine].astype(np.int32)
    index_map = common.IndexMap(comm, int(mine.sum()), numbers[~mine], sources, _TAG)
    return index_map, local[positions].reshape(labels.shape)
