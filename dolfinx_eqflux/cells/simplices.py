"""A rank's own cells, each with its vertices in ascending global order.

In this sorted frame two neighbours parametrise their common facet alike, on any rank, so no
polynomial ever needs reorienting.
"""

import copy
import itertools
import math
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.pieces import Pieces
from dolfinx_eqflux.compat import geometry_dofmap
from dolfinx_eqflux.elements.polynomials import (
    normals,
    reordered_bases,
    vertices,
)

__all__ = ["Simplices", "adjugates", "other_vertices"]


def adjugates(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adjugates (n, d, d) and determinants (n,), several times faster than by LAPACK."""
    if matrices.shape[1] == 2:
        adjugate = matrices[:, ::-1, ::-1].transpose(0, 2, 1) * [[1, -1], [-1, 1]]
    else:
        columns = matrices.transpose(0, 2, 1)
        adjugate = np.cross(columns[:, [1, 2, 0]], columns[:, [2, 0, 1]])
    return np.ascontiguousarray(adjugate), (adjugate[:, 0] * matrices[:, :, 0]).sum(axis=1)


def other_vertices(dim: int) -> np.ndarray:
    """The vertices (d + 1, d) of the facet opposite each vertex."""
    return np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])


class Simplices:
    """The owned cells of a mesh; row i is DOLFINx's cell i.

    Attributes:
        source: The user's mesh, on which all data are given.
        msh: The mesh of simplices, whose index maps carry the exchanges between ranks.
        parents: (n,), the cell of ``source`` that each lies in.
        order: (n, d + 1), DOLFINx's cell-local number of each sorted vertex.
        local_vertices: (n, d + 1), the rank's own vertex numbers.
        vertices: (n, d + 1), global vertex numbers, ascending.
        coordinates: (n, d + 1, d).
        jacobians: (n, d, d), with columns x_i - x_0.
        inverses: (n, d, d).
        determinants: (n,), the absolute values.
        volumes: (n,).
        diameters: (n,).
        facets: (n, d + 1), the rank's own number of the facet opposite each vertex.
        exterior: (n, d + 1), whether that facet is on the boundary.
        parent_facets: (n, d + 1), the rank's own facet of ``source`` that it lies in, or -1.
        affine: Whether every cell of ``source`` is an affine image of its reference cell.
        curved: The rows, ascending, whose true shape is not the straight simplex.
        has_curved: Whether any rank has one.
        geometry_degree: The degree of the maps F from the reference simplex onto the true cells.
        displacement: (curved, modes, d), the Legendre coefficients of F less the affine map. It
            is continuous and vanishes at the vertices. All other arrays ignore it.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        topology = msh.topology
        self.msh = self.source = msh
        self.dim = dim = topology.dim
        count = topology.index_map(dim).size_local
        self.parents = np.arange(count, dtype=np.int32)
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)

        def of_cells(entity_dim: int) -> np.ndarray:
            return topology.connectivity(dim, entity_dim).array.reshape(-1, dim + 1)[:count]

        numbers = topology.index_map(0).local_to_global(of_cells(0).ravel()).reshape(-1, dim + 1)
        self.order = np.argsort(numbers, axis=1)
        self.vertices = np.take_along_axis(numbers, self.order, 1)
        self.local_vertices = np.take_along_axis(of_cells(0), self.order, 1)
        nodes = np.take_along_axis(geometry_dofmap(msh)[:count], self.order, 1)
        self._place(msh.geometry.x[:, :dim][nodes])

        facet_map = topology.index_map(dim - 1)
        exterior = np.zeros(facet_map.size_local + facet_map.num_ghosts, dtype=bool)
        exterior[mesh.exterior_facet_indices(topology)] = True
        self.facets = np.take_along_axis(of_cells(dim - 1), self.order, 1)
        self.exterior = exterior[self.facets]
        self.parent_facets, self.affine = self.facets, True
        self.curved, self.has_curved, self.geometry_degree = np.zeros(0, dtype=np.intp), False, 1
        self.displacement = np.zeros((0, dim + 1, dim))

        self.orders = np.array(list(itertools.permutations(range(dim + 1))))
        digits = (dim + 1) ** np.arange(dim, -1, -1)
        self.order_index = np.searchsorted(self.orders @ digits, self.order @ digits)

    def with_coordinates(self, coordinates: np.ndarray) -> "Simplices":
        """The same cells, with their vertices (n, d + 1, d) moved by round-off."""
        moved = copy.copy(self)
        moved._place(coordinates)
        return moved

    def _place(self, coordinates: np.ndarray) -> None:
        self.coordinates, dim = coordinates, self.dim
        edges = self.coordinates[:, 1:] - self.coordinates[:, :1]
        self.jacobians = np.ascontiguousarray(edges.transpose(0, 2, 1))
        adjugate, self._signed = adjugates(self.jacobians)
        self.inverses = adjugate / self._signed[:, None, None]
        self.determinants = np.abs(self._signed)
        self.volumes = self.determinants / math.factorial(dim)
        tails, heads = np.triu_indices(dim + 1, 1)
        spans = self.coordinates[:, heads] - self.coordinates[:, tails]
        self.diameters = np.sqrt(np.einsum("ned,ned->ne", spans, spans).max(axis=1))

    @cached_property
    def box(self) -> np.ndarray:
        """The lower and the upper corner (2, d) of the whole mesh. First use is collective."""
        points = np.ascontiguousarray(self.msh.geometry.x[:, : self.dim].T)
        box = np.array([(sign * points).max(axis=1, initial=-np.inf) for sign in (-1, 1)])
        self.msh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        return box * [[-1], [1]]

    @cached_property
    def pieces(self) -> Pieces:
        """The parts that facets connect. First use is collective."""
        facet_map = self.msh.topology.index_map(self.dim - 1)
        cut = (np.bincount(self.facets.ravel())[self.facets] == 1) & ~self.exterior
        numbers = facet_map.local_to_global(self.facets.ravel()).reshape(self.facets.shape)
        return Pieces(self.msh.comm, numbers, cut)

    @property
    def extent(self) -> float:
        """The longest side of ``box``."""
        return float(np.ptp(self.box, axis=0).max())

    @property
    def round_off(self) -> float:
        """The relative noise in data; far from the origin, coordinates have fewer digits."""
        distance = float(np.abs(self.box).max()) / self.extent
        return tolerances.DATA_ROUND_OFF + tolerances.DISTANCE_ROUND_OFF * distance

    def normals(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Outward normals (cells, d + 1, d), of length |F| over the reference facet's."""
        return normals(self.dim) @ self.inverses[cells] * self.determinants[cells, None, None]

    def locate(self, rows: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
        """From points (Q, d) or (rows, Q, d) in the sorted frame to the parents': (rows, Q, d)."""
        corners = vertices(self.dim)[self.order[rows]]
        return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])

    def to_parents(self, norms: np.ndarray) -> np.ndarray:
        """From cell norms (n,) to those on the owned cells of ``source``."""
        return np.sqrt(np.bincount(self.parents, norms**2))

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

    def jumps(self, values: np.ndarray) -> np.ndarray:
        """The jumps, up to sign, of values on each cell's facets (n, d + 1, ...); zero outside."""
        # The two cells of a facet induce opposite orientations on it.
        signs = np.sign(self._signed)[:, None] * (-1) ** np.arange(self.dim + 1)
        return self.sums(self.dim - 1, self.facets, (signs.T * values.T).T)[self.facets]

    def to_function(self, coefficients: np.ndarray, degree: int) -> fem.Function:
        """The DG function with the given Legendre coefficients (n, modes, *shape)."""
        count, modes, *shape = coefficients.shape
        space = fem.functionspace(self.msh, ("DG", degree, tuple(shape)))
        tables = reordered_bases(degree, space.element.interpolation_points, self.orders).mT
        size = int(np.prod(shape))
        function = fem.Function(space, dtype=np.float64)
        values = function.x.array.reshape(-1, size)
        for index, table in enumerate(tables):
            cells = np.flatnonzero(self.order_index == index)
            values[space.dofmap.list[cells]] = (
                table @ coefficients.reshape(count, modes, size)[cells]
            )
        function.x.scatter_forward()
        return function

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """The cell-wise L² norms (n,) of the field with these Legendre coefficients."""
        flat = coefficients.reshape(len(coefficients), int(np.prod(coefficients.shape[1:])))
        return np.sqrt(self.determinants * np.einsum("ni,ni->n", flat, flat))
