"""A rank's own cells, each with its vertices in ascending global order.

In this sorted frame two neighbours parametrise their common facet alike, on any rank, so no
polynomial ever needs reorienting.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.elements.polynomials import (
    legendre,
    normals,
    num_modes,
    quadrature,
    reordered_bases,
    skewed_quadrature,
)

__all__ = ["Simplices", "adjugates", "cell_function", "other_vertices"]

# By dimension, the degrees that the rule gains on cells in which the data may jump.
_DENSER = {2: 56, 3: 0}


def adjugates(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adjugates (n, d, d) and determinants (n,), several times faster than by LAPACK."""
    if matrices.shape[1] == 2:
        adjugate = matrices[:, ::-1, ::-1].transpose(0, 2, 1) * [[1, -1], [-1, 1]]
    else:
        columns = matrices.transpose(0, 2, 1)
        adjugate = np.cross(columns[:, [1, 2, 0]], columns[:, [2, 0, 1]])
    return np.ascontiguousarray(adjugate), (adjugate[:, 0] * matrices[:, :, 0]).sum(axis=1)


def cell_function(msh: mesh.Mesh, values: np.ndarray, name: str) -> fem.Function:
    """The DG0 function with the given values on the owned cells."""
    function = fem.Function(fem.functionspace(msh, ("DG", 0)), name=name, dtype=np.float64)
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def other_vertices(dim: int) -> np.ndarray:
    """The vertices (d + 1, d) of the facet opposite each vertex."""
    return np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])


class Simplices:
    """The owned cells of a mesh; row i is DOLFINx's cell i.

    Attributes:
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
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        topology = msh.topology
        self.msh = msh
        self.dim = dim = topology.dim
        count = topology.index_map(dim).size_local
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)

        def of_cells(entity_dim: int) -> np.ndarray:
            return topology.connectivity(dim, entity_dim).array.reshape(-1, dim + 1)[:count]

        numbers = topology.index_map(0).local_to_global(of_cells(0).ravel()).reshape(-1, dim + 1)
        self.order = np.argsort(numbers, axis=1)
        self.vertices = np.take_along_axis(numbers, self.order, 1)
        self.local_vertices = np.take_along_axis(of_cells(0), self.order, 1)
        nodes = np.take_along_axis(msh.geometry.dofmaps[0][:count], self.order, 1)
        self.coordinates = msh.geometry.x[:, :dim][nodes]
        edges = self.coordinates[:, 1:] - self.coordinates[:, :1]
        self.jacobians = np.ascontiguousarray(edges.transpose(0, 2, 1))
        adjugate, self._signed = adjugates(self.jacobians)
        self.inverses = adjugate / self._signed[:, None, None]
        self.determinants = np.abs(self._signed)
        self.volumes = self.determinants / math.factorial(dim)
        tails, heads = np.triu_indices(dim + 1, 1)
        spans = self.coordinates[:, heads] - self.coordinates[:, tails]
        self.diameters = np.sqrt(np.einsum("ned,ned->ne", spans, spans).max(axis=1))

        facet_map = topology.index_map(dim - 1)
        exterior = np.zeros(facet_map.size_local + facet_map.num_ghosts, dtype=bool)
        exterior[mesh.exterior_facet_indices(topology)] = True
        self.facets = np.take_along_axis(of_cells(dim - 1), self.order, 1)
        self.exterior = exterior[self.facets]

        self._orders = np.array(list(itertools.permutations(range(dim + 1))))
        digits = (dim + 1) ** np.arange(dim, -1, -1)
        self._order_index = np.searchsorted(self._orders @ digits, self.order @ digits)

    @cached_property
    def box(self) -> np.ndarray:
        """The lower and the upper corner (2, d) of the whole mesh. First use is collective."""
        points = np.ascontiguousarray(self.msh.geometry.x[:, : self.dim].T)
        box = np.array([(sign * points).max(axis=1, initial=-np.inf) for sign in (-1, 1)])
        self.msh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        return box * [[-1], [1]]

    @property
    def has_first(self) -> bool:
        """Whether this rank's first cell is the mesh's: the place to fix a free constant."""
        first, end = self.msh.topology.index_map(self.dim).local_range
        return first == 0 and end > 0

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

    def project(
        self,
        expr: ufl.core.expr.Expr,
        degree: int,
        quadrature_degree: int,
        cut: np.ndarray | None = None,
    ) -> np.ndarray:
        """Legendre coefficients (n, modes, *shape) of the cell-wise L² projection of ``expr``.

        The cells ``cut``, where it may jump, take a denser rule.
        """
        shape = (len(self.order), num_modes(self.dim, degree))
        result = np.empty((*shape, math.prod(expr.ufl_shape)))
        for cells, points, weights in self._rules(quadrature_degree, cut):
            tables = reordered_bases(degree, points, self._orders) * weights
            for chunk, values in Sampler(expr, self.msh, points).chunks(cells):
                rows = cells[chunk]
                values = values.reshape(*values.shape[:2], -1)
                result[rows] = tables[self._order_index[rows]] @ values
        return result.reshape(*shape, *expr.ufl_shape)

    def remainders(
        self,
        expr: ufl.core.expr.Expr,
        degree: int,
        quadrature_degree: int,
        maps: np.ndarray | None = None,
        cut: np.ndarray | None = None,
    ) -> np.ndarray:
        """‖(1 - π_degree) expr‖ on each cell; a vector is first multiplied by ``maps``."""
        squares = np.empty(len(self.order))
        for cells, points, weights in self._rules(max(quadrature_degree, 2 * degree, 1), cut):
            basis = legendre(max(degree, 0), points)[: num_modes(self.dim, degree)]
            for chunk, values in Sampler(expr, self.msh, points).chunks(cells):
                rest = values.reshape(*values.shape[:2], -1)
                rest = rest - basis.T @ (basis * weights @ rest)
                if maps is not None:
                    rest = rest @ maps[cells[chunk]].mT
                squares[cells[chunk]] = np.einsum("nqa,nqa->nq", rest, rest) @ weights
        return np.sqrt(self.determinants * np.abs(squares))

    def _rules(self, degree: int, cut: np.ndarray | None) -> Iterator[tuple[np.ndarray, ...]]:
        """Cells, points and weights. A later rule replaces an earlier one."""
        yield np.arange(len(self.order)), *quadrature(self.dim, degree)
        if cut is not None:
            yield cut, *skewed_quadrature(self.dim, degree + _DENSER[self.dim])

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
        tables = reordered_bases(degree, space.element.interpolation_points, self._orders).mT
        size = int(np.prod(shape))
        function = fem.Function(space, dtype=np.float64)
        values = function.x.array.reshape(-1, size)
        for index, table in enumerate(tables):
            cells = np.flatnonzero(self._order_index == index)
            values[space.dofmap.list[cells]] = (
                table @ coefficients.reshape(count, modes, size)[cells]
            )
        function.x.scatter_forward()
        return function

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """The cell-wise L² norms (n,) of the field with these Legendre coefficients."""
        flat = coefficients.reshape(len(coefficients), int(np.prod(coefficients.shape[1:])))
        return np.sqrt(self.determinants * np.einsum("ni,ni->n", flat, flat))
