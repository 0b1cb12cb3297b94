"""Data on sets of boundary facets, in the frame of each facet's sorted vertices."""

import itertools
from collections.abc import Sequence

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.approximation import Approximation, approximate
from dolfinx_eqflux.cells.enclosures.integration import interpolation
from dolfinx_eqflux.cells.enclosures.parts import Region
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.sampling import Sampler, polynomial_degree
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.elements.polynomials import (
    facet_points,
    num_modes,
    quadrature,
    reordered_bases,
)

__all__ = ["FacetData"]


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
        degrees = [polynomial_degree(expr, facets.cells) for expr, _ in pieces]
        self.degree = None if None in degrees else max(filter(None, degrees), default=0)
        self._interpolants: dict[int, np.ndarray] = {}
        # DOLFINx orders a facet's vertices as its cell does.
        self._orders = np.array(list(itertools.permutations(range(facets.cells.dim))))
        self._order_index = Region.of_facets(facets).order_index(self._orders)

    def sample(self, points: np.ndarray) -> np.ndarray:
        """The values (F, points, d) at points in DOLFINx's frame of each facet. Collective."""
        facets = self.facets
        dim, numbers = facets.cells.dim, facets.cells.order[facets.owners, facets.corners]
        values = np.zeros((len(facets), len(points), dim))
        placed = facet_points(points)[numbers]
        for expr, chosen in self.pieces:
            sampler = Sampler(expr, facets.cells, native=True)
            values[chosen] = sampler.at(facets.owners[chosen], placed[chosen], numbers[chosen])
        self._check(values)
        return values

    def approximate(self, degree: int, rule: int = 0) -> Approximation:
        """The L² projection by adaptive quadrature, with proven errors and rests. Collective."""
        facets, dim = self.facets, self.facets.cells.dim
        result = Approximation.zeros(len(facets), num_modes(dim - 1, degree), dim)
        for expr, chosen in self.pieces:
            result.put(chosen, approximate(Region.of_facets(facets, chosen), expr, degree, rule))
        self._check(result.coefficients)
        return result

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
        nodes = interpolation(self.facets.cells.dim - 1, degree)[0]
        inverses = np.linalg.inv(reordered_bases(degree, nodes, self._orders).mT)
        return self._interpolants.setdefault(degree, self._apply(inverses, self.sample(nodes)))

    def _check(self, values: np.ndarray) -> None:
        if self.name:
            message = f"{self.name} is not finite on some facet; check it."
            require(self.facets.cells.msh.comm, np.isfinite(values).all(), message)

    def _apply(self, tables: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = np.empty((len(values), tables.shape[1], values.shape[2]))
        for index, table in enumerate(tables):
            rows = self._order_index == index
            result[rows] = table @ values[rows]
        return result
