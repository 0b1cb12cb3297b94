"""How a rank's own simplices are joined, each with its vertices in ascending global order.

In this sorted frame two neighbours parametrise their common facet alike, on any rank, so no
polynomial ever needs reorienting.
"""

import math
from functools import cached_property

import basix
import numpy as np
from dolfinx import common, la, mesh

from dolfinx_eqflux.cells.pieces import Pieces
from dolfinx_eqflux.elements.polynomials import simplex

__all__ = ["Connections", "cell_entities", "flagged", "other_vertices"]


def other_vertices(dim: int) -> np.ndarray:
    """The vertices (d + 1, d) of the facet opposite each vertex."""
    return np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])


def cell_entities(msh: mesh.Mesh, dim: int) -> np.ndarray:
    """The rank's own numbers of the entities of a dimension: (local cells, entities)."""
    topology = msh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    width = len(basix.topology(msh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, width)


def flagged(index_map: common.IndexMap, indices: np.ndarray) -> np.ndarray:
    """Whether any rank names each of this rank's indices, ghosts included. Collective."""
    votes = la.vector(index_map)
    votes.array[indices] = 1
    Connections.share(votes)
    return votes.array > 0


class Connections:
    """The owned cells of a mesh of simplices; row i is DOLFINx's cell i. Making one is collective.

    Attributes:
        msh: The mesh, whose index maps carry the exchanges between ranks.
        order: (n, d + 1), DOLFINx's cell-local number of each sorted vertex.
        local_vertices: (n, d + 1), the rank's own vertex numbers.
        vertices: (n, d + 1), global vertex numbers, ascending.
        facets: (n, d + 1), the rank's own number of the facet opposite each vertex.
        exterior: (n, d + 1), whether that facet is on the boundary.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        topology = msh.topology
        self.msh, self.dim = msh, topology.dim
        count = topology.index_map(self.dim).size_local
        corners, facets = (cell_entities(msh, dim)[:count] for dim in (0, self.dim - 1))
        topology.create_connectivity(self.dim - 1, self.dim)
        numbers = self.global_numbers(0, corners)
        self.order = np.argsort(numbers, axis=1)
        self.vertices = np.take_along_axis(numbers, self.order, 1)
        self.local_vertices = np.take_along_axis(corners, self.order, 1)
        self.facets = np.take_along_axis(facets, self.order, 1)
        self.exterior = (self.sums(self.dim - 1, facets, np.ones(facets.shape)) == 1)[self.facets]

    @property
    def cut(self) -> np.ndarray:
        """Whether the cell behind each facet (n, d + 1) is another rank's."""
        return (np.bincount(self.facets.ravel())[self.facets] == 1) & ~self.exterior

    @cached_property
    def pieces(self) -> Pieces:
        """The parts that facets connect. First use is collective."""
        return Pieces(self.msh.comm, self.global_numbers(self.dim - 1, self.facets), self.cut)

    def global_numbers(self, dim: int, entities: np.ndarray) -> np.ndarray:
        """From the rank's own numbers of entities to those of the whole mesh."""
        index_map = self.msh.topology.index_map(dim)
        return index_map.local_to_global(entities.ravel()).reshape(entities.shape)

    def edges(self, rows: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """The rank's own numbers of the edges between pairs of sorted vertices. Collective.

        Args:
            rows: (m,), the cells.
            tails: (pairs,) or (m, pairs), the first vertex of each edge.
            heads: Likewise, the second.

        Returns:
            (m, pairs).
        """
        local = np.zeros((self.dim + 1, self.dim + 1), dtype=np.int64)
        for number, (a, b) in enumerate(basix.topology(simplex(self.dim))[1]):
            local[a, b] = local[b, a] = number
        rows = rows[:, None]
        numbers = local[self.order[rows, tails], self.order[rows, heads]]
        return cell_entities(self.msh, 1)[rows, numbers]

    def entity_vector(self, dim: int, width: int) -> la.Vector:
        """Zeros, ``width`` for each of the rank's entities of a dimension."""
        return la.vector(self.msh.topology.index_map(dim), int(width))

    @staticmethod
    def share(vector: la.Vector) -> None:
        """Give each rank the sum of all ranks' values."""
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()

    def sums(self, dim: int, entities: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add values (*entities.shape, ...) up by entity, over all ranks: (local entities, ...)."""
        shape = values.shape[entities.ndim :]
        vector = self.entity_vector(dim, width := math.prod(shape))
        rows = vector.array.reshape(-1, width)
        indices = entities.ravel().astype(np.intp)
        for column, weights in enumerate(values.reshape(-1, width).T):
            rows[:, column] = np.bincount(indices, weights, len(rows))
        self.share(vector)
        return rows.reshape(-1, *shape).copy()
