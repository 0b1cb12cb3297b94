"""A rank's own cells as straight simplices in the sorted frame, and their true shapes."""

import copy
import itertools
import math
from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.connections import Connections, other_vertices
from dolfinx_eqflux.cells.folds import adjugates, chunks
from dolfinx_eqflux.cells.tiling import tile
from dolfinx_eqflux.compat import geometry_dofmap
from dolfinx_eqflux.elements.polynomials import (
    legendre,
    normals,
    quadrature,
    reordered_bases,
    simplex,
    vertices,
)

__all__ = ["Simplices", "adjugates", "other_vertices"]


class Simplices(Connections):
    """Simplices that tile the owned cells of a mesh. Making them is collective.

    ``msh`` is the user's mesh if that has straight simplices and no pinch. Otherwise it is a mesh
    of the straight simplices, on the same ranks and with numbers of its own.

    Args:
        source: A mesh that ``check_mesh`` accepts.

    Attributes:
        source: The user's mesh, on which all data are given.
        parents: (n,), the cell of ``source`` that each lies in, ascending.
        coordinates: (n, d + 1, d).
        jacobians: (n, d, d), with columns x_i - x_0.
        inverses: (n, d, d).
        determinants: (n,), the absolute values.
        volumes: (n,).
        diameters: (n,).
        parent_facets: (n, d + 1), the rank's own facet of ``source`` that each lies in, or -1.
        affine: Whether every cell of ``source`` is an affine image of its reference cell.
        curved: The rows, ascending, whose true shape is not the straight simplex.
        has_curved: Whether any rank has one.
        geometry_degree: The degree of the maps F from the reference simplex onto the true cells.
        displacement: (curved, modes, d), the Legendre coefficients of F less the affine map. It
            is continuous and vanishes at the vertices. All other arrays ignore it.
    """

    def __init__(self, source: mesh.Mesh) -> None:
        self.source, self._tiling = source, tile(source)
        super().__init__(source if self._tiling is None else self._tiling.msh)
        count, dim = len(self.order), self.dim
        if (tiling := self._tiling) is None:
            nodes = np.take_along_axis(geometry_dofmap(source)[:count], self.order, 1)
            self._place(source.geometry.x[:, :dim][nodes])
            self.parents, self.parent_facets = np.arange(count, dtype=np.int32), self.facets
            self.affine, self.has_curved, self.geometry_degree = True, False, 1
            self.curved, self.displacement = np.zeros(0, dtype=np.intp), np.zeros((0, dim + 1, dim))
        else:
            self._place(tiling.coordinates)
            self.parents, self.parent_facets = tiling.parents, tiling.parent_facets
            self.affine, self.has_curved = tiling.affine, tiling.has_curved
            self.geometry_degree = tiling.geometry_degree
            self.curved, self.displacement = tiling.curved, tiling.displacement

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
        """The corners (2, d) of a box that holds the whole domain. First use is collective."""
        points = self.source.geometry.x[:, : self.dim]
        if self._tiling is not None:
            points = np.vstack([points, self._tiling.hull])
        points = np.ascontiguousarray(points.T)
        box = np.array([(sign * points).max(axis=1, initial=-np.inf) for sign in (-1, 1)])
        self.msh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        return box * [[-1], [1]]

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

    def displaced(self, rows: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
        """F less the affine map (rows, Q, d), at points (Q, d) or (rows, Q, d)."""
        rows = _indices(rows, len(self.order))
        result = np.zeros((len(rows), *points.shape[-2:]))
        chosen = np.isin(rows, self.curved)
        if chosen.any() and result.size:
            points = points[chosen] if points.ndim == 3 else points
            basis = legendre(self.geometry_degree, points.reshape(-1, self.dim)).T
            coefficients = self.displacement[self.curved.searchsorted(rows[chosen])]
            result[chosen] = basis.reshape(*points.shape[:-1], -1) @ coefficients
        return result

    def locate(self, rows: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
        """From points (Q, d) or (rows, Q, d) in the sorted frame to the parents': (rows, Q, d)."""
        if (tiling := self._tiling) is None:
            return _affine(vertices(self.dim)[self.order[rows]], points)
        located = _affine(tiling.corners[rows], points)
        if tiling.inverse is not None:
            bent = tiling.bent[rows]
            chosen = slice(None) if bent.all() else bent
            rows = _indices(rows, len(self.order))[chosen]
            points, parents = points[chosen] if points.ndim == 3 else points, self.parents[rows]
            offsets = _affine(tiling.coordinates[rows] - tiling.inverse.origins[parents], points)
            if len(self.curved):
                offsets += self.displaced(rows, points)
            located[chosen] = tiling.inverse(parents, offsets, located[chosen])
        return located

    def to_parents(self, norms: np.ndarray) -> np.ndarray:
        """From cell norms (n,) to those on the owned cells of ``source``."""
        return np.sqrt(np.bincount(self.parents, norms**2))

    def jumps(self, values: np.ndarray) -> np.ndarray:
        """The jumps, up to sign, of values on each cell's facets (n, d + 1, ...); zero outside."""
        # The two cells of a facet induce opposite orientations on it.
        signs = np.sign(self._signed)[:, None] * (-1) ** np.arange(self.dim + 1)
        return self.sums(self.dim - 1, self.facets, (signs.T * values.T).T)[self.facets]

    def to_function(
        self, coefficients: np.ndarray, degree: int, on_source: bool = False
    ) -> fem.Function:
        """The DG function with the given Legendre coefficients (n, modes, *shape).

        It is on ``msh``, or else on ``source``: a parent of several simplices then has the
        polynomial that is nearest in L².
        """
        count, modes, *shape = coefficients.shape
        msh, size = self.source if on_source else self.msh, math.prod(shape)
        space = fem.functionspace(msh, ("DG", degree, tuple(shape)))
        function = fem.Function(space, dtype=np.float64)
        values, dofs = function.x.array.reshape(-1, size), space.dofmap.list
        coefficients = coefficients.reshape(count, modes, size)
        if msh.topology.index_map(self.dim).size_local < count:
            for parents, fitted in self._fits(space.element.basix_element, coefficients, degree):
                values[dofs[parents]] = fitted
        elif count:
            tables = reordered_bases(degree, space.element.interpolation_points, self.orders).mT
            for index, table in enumerate(tables):
                cells = np.flatnonzero(self.order_index == index)
                values[dofs[cells]] = table @ coefficients[cells]
        function.x.scatter_forward()
        return function

    def _fits(
        self, element: basix.finite_element.FiniteElement, coefficients: np.ndarray, degree: int
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices of the parents, and the dofs (parents, N, w) of the projection on them."""
        simplices = element.cell_type == simplex(self.dim)
        points, weights = quadrature(self.dim, 2 * degree * (1 if simplices else self.dim))
        basis = legendre(degree, points).T
        starts = np.concatenate([[0], np.cumsum(np.bincount(self.parents))])
        for parents in chunks(len(starts) - 1, 6 * len(points) * element.dim):
            rows = slice(starts[parents.start], starts[parents.stop])
            table = element.tabulate(0, self.locate(rows, points).reshape(-1, self.dim))
            table = table.reshape(-1, len(points), element.dim)
            tested = table.mT * weights * self.determinants[rows, None, None]
            masses, moments = (
                np.add.reduceat(tested @ values, starts[parents] - rows.start)
                for values in (table, basis @ coefficients[rows])
            )
            yield parents, np.linalg.solve(masses, moments)

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """The cell-wise L² norms (n,) of the field with these Legendre coefficients."""
        flat = coefficients.reshape(len(coefficients), int(np.prod(coefficients.shape[1:])))
        return np.sqrt(self.determinants * np.einsum("ni,ni->n", flat, flat))


def _affine(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])


def _indices(rows: np.ndarray | slice, count: int) -> np.ndarray:
    if isinstance(rows, slice):
        return np.arange(*rows.indices(count))
    return np.flatnonzero(rows) if rows.dtype == bool else rows
