"""Sets of boundary facets, and data on them. A facet's frame has its vertices in sorted order."""

import itertools
from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.sampling import Sampler, polynomial_degree
from dolfinx_eqflux.cells.simplices import Simplices, other_vertices
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.elements.polynomials import (
    constant_mode,
    facet_points,
    quadrature,
    reordered_bases,
    simplex,
)

__all__ = ["FacetData", "Facets"]


class Facets:
    """The F facets that a mask (n, d + 1) selects.

    Attributes:
        owners: (F,), each facet's cell.
        corners: (F,), the cell's sorted vertex opposite it.
        exists: Whether any rank has one.
        vertices: The index (F, d) of its vertices in the cells' arrays (n, d + 1).
        coordinates: (F, d, d), of its vertices.
        determinants: (F,), its measure over that of the reference facet.
        normals: (F, d), outward and of unit length.
    """

    def __init__(self, cells: Simplices, mask: np.ndarray) -> None:
        self.cells, self.mask = cells, mask
        self.exists: bool = cells.msh.comm.allreduce(int(mask.sum())) > 0
        self.owners, self.corners = np.nonzero(mask)
        self.vertices = self.owners[:, None], other_vertices(cells.dim)[self.corners]
        self.coordinates = cells.coordinates[self.vertices]
        scaled = cells.normals(self.owners)[np.arange(len(self)), self.corners]
        self.determinants = np.linalg.norm(scaled, axis=1)
        self.normals = scaled / self.determinants[:, None]

    def __len__(self) -> int:
        return len(self.owners)

    def integrals(self, coefficients: np.ndarray) -> np.ndarray:
        """The integrals (F, d) of vectors with Legendre coefficients (F, modes, d)."""
        return coefficients[:, 0] * self.determinants[:, None] / constant_mode(self.cells.dim - 1)

    def fluxes(self, coefficients: np.ndarray) -> np.ndarray:
        """The integrals (F,) of their normal parts."""
        return (self.integrals(coefficients) * self.normals).sum(axis=1)

    def normal_parts(self, vectors: np.ndarray) -> np.ndarray:
        """(v·n) n for vectors (F, ..., d)."""
        return vectors @ self.normals[:, :, None] * self.normals[:, None]

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """The L² norms (F,) of vectors with Legendre coefficients (F, modes, d)."""
        return np.sqrt(self.determinants * (coefficients**2).sum(axis=(1, 2)))

    def touched_vertices(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Whether each of the rank's vertices lies on one of the chosen facets, on any rank."""
        corners = self.cells.local_vertices[self.vertices][chosen]
        return self.cells.sums(0, corners, np.ones(corners.shape)) > 0

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Add values (F, ...) up on the facets' cells: (n, ...)."""
        sums = np.zeros((len(self.mask), *values.shape[1:]))
        np.add.at(sums, self.owners, values)
        return sums


class FacetData:
    """A vector field on facets, from one expression for each of some masks; zero elsewhere.

    Values that are not finite raise an error with the field's ``name``, unless that is empty.

    Attributes:
        degree: A bound on the polynomial degree, or ``None``.
    """

    def __init__(
        self, name: str, facets: Facets, pieces: Sequence[tuple[Expr, np.ndarray]]
    ) -> None:
        self.name, self.facets = name, facets
        self.pieces = [(expr, mask[facets.mask]) for expr, mask in pieces]
        degrees = [polynomial_degree(expr) for expr, _ in pieces]
        self.degree = None if None in degrees else max(filter(None, degrees), default=0)
        self._interpolants: dict[int, np.ndarray] = {}
        # DOLFINx orders a facet's vertices as its cell does.
        ranks = facets.cells.order[facets.vertices].argsort(axis=1).argsort(axis=1)
        self._orders = np.array(list(itertools.permutations(range(facets.cells.dim))))
        self._order_index = (ranks[:, None] == self._orders).all(axis=2).argmax(axis=1)

    def sample(self, points: np.ndarray) -> np.ndarray:
        """The values (F, points, d) at points in DOLFINx's frame of each facet. Collective."""
        facets, msh = self.facets, self.facets.cells.msh
        dim, numbers = facets.cells.dim, facets.cells.order[facets.owners, facets.corners]
        values = np.zeros((len(facets), len(points), dim))
        everywhere = facet_points(points).reshape(-1, dim)
        for expr, chosen in self.pieces:
            # Cell expressions know no normal. It is constant on a facet, so a field stands in.
            normal = None
            if ufl.algorithms.analysis.extract_type(expr, ufl.classes.FacetNormal):
                normal = fem.Function(fem.functionspace(msh, ("DG", 0, (dim,))))
                expr = ufl.replace(expr, {ufl.FacetNormal(msh): normal})
            groups = (
                [chosen] if normal is None else [chosen & (numbers == i) for i in range(dim + 1)]
            )
            sampler = Sampler(expr, msh, everywhere)
            for rows in map(np.flatnonzero, groups):
                owners = facets.owners[rows]
                if normal is not None:
                    dofs = normal.function_space.dofmap.list[owners, 0]
                    normal.x.array.reshape(-1, dim)[dofs] = facets.normals[rows]
                for chunk, found in sampler.chunks(owners):
                    by_facet = found.reshape(-1, dim + 1, len(points), dim)
                    values[rows[chunk]] = by_facet[np.arange(len(found)), numbers[rows[chunk]]]
        if self.name:
            message = f"{self.name} is not finite on some facet; check it."
            require(msh.comm, np.isfinite(values).all(), message)
        return values

    def project(self, degree: int, rule: int) -> tuple[np.ndarray, np.ndarray]:
        """The Legendre coefficients (F, modes, d) of the L² projection, and the rest's norms."""
        points, weights = quadrature(self.facets.cells.dim - 1, max(rule, 2 * degree, 1))
        values, bases = self.sample(points), reordered_bases(degree, points, self._orders)
        coefficients = self._apply(bases * weights, values)
        rest = values - self._apply(bases.mT, coefficients)
        squares = (rest**2).sum(axis=2) @ weights
        return coefficients, np.sqrt(np.abs(squares) * self.facets.determinants)

    def interpolate(self, degree: int) -> np.ndarray:
        """The Legendre coefficients of the interpolant, at nodes on which neighbours agree."""
        if degree in self._interpolants:
            return self._interpolants[degree]
        shape = simplex(self.facets.cells.dim - 1)
        nodes = basix.create_lattice(
            shape, degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
        )
        inverses = np.linalg.inv(reordered_bases(degree, nodes, self._orders).mT)
        return self._interpolants.setdefault(degree, self._apply(inverses, self.sample(nodes)))

    def _apply(self, tables: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = np.empty((len(values), tables.shape[1], values.shape[2]))
        for index, table in enumerate(tables):
            rows = self._order_index == index
            result[rows] = table @ values[rows]
        return result
