"""Equispaced nodes on the boundaries of the cells that touch the domain's boundary."""

import numpy as np

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import boundary_nodes, legendre

__all__ = ["Skeleton"]


class Skeleton:
    """The N nodes of a degree on each of these cells, or on all. Making one is collective.

    Attributes:
        near: The cells, ascending.
        points: (N, d), the nodes on the reference cell.
        on_facet: (d + 1, facet nodes), which nodes lie on each facet.
        facet_basis: (facet nodes, facet modes), the facet's Legendre basis at them.
    """

    def __init__(self, cells: Simplices, degree: int, everywhere: bool = False) -> None:
        self.cells, self.degree, dim = cells, degree, cells.dim
        outside = Facets(cells, cells.exterior).touched_vertices()
        self.near = np.flatnonzero(outside[cells.local_vertices].any(axis=1) | everywhere)
        weights = boundary_nodes(dim, degree)
        self.points = weights[:, 1:] / degree
        self.on_facet = np.array([np.flatnonzero(column == 0) for column in weights.T])
        self.facet_basis = legendre(degree, weights[self.on_facet[0], 2:] / degree).T

        # Facets share vertices, and in 3D edges: dimension, nodes, their entities and positions.
        support = np.count_nonzero(weights, axis=1)
        nodes = np.flatnonzero(support == 1)
        entities = cells.local_vertices[self.near][:, weights[nodes].argmax(axis=1)]
        self._shared = [(0, nodes, entities, np.zeros_like(nodes))]
        if dim == 3 and degree > 1:
            nodes = np.flatnonzero(support == 2)
            tails, heads = np.nonzero(weights[nodes])[1].reshape(-1, 2).T
            edges = cells.edges(self.near, tails, heads)
            self._shared.append((1, nodes, edges, weights[nodes, tails] - 1))
        if everywhere and degree >= dim:
            # The nodes inside a facet come in the same order from both of its cells.
            nodes = self.on_facet[support[self.on_facet] == dim]
            sides, positions = np.divmod(np.arange(len(nodes)), len(nodes) // (dim + 1))
            self._shared.append((dim - 1, nodes, cells.facets[:, sides], positions))

    def total(self, facets: Facets, values: np.ndarray) -> np.ndarray:
        """Sum values at the facets' nodes (F, facet nodes, w) over all facets: (near, N, w)."""
        sums = np.zeros((len(self.near), len(self.points), values.shape[2]))
        np.add.at(sums, self._places(facets), values)
        return self._joined(sums)

    def average(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mean (near, N, w) over the cells at each node, with positive weights (near,).

        It needs a skeleton on all cells.
        """
        padded = np.concatenate([values, np.ones((*values.shape[:2], 1))], axis=2)
        sums = self._joined(padded * weights[:, None, None])
        return sums[..., :-1] / sums[..., -1:]

    def _joined(self, sums: np.ndarray) -> np.ndarray:
        """Add values (near, N, w) up over the cells that share a node, in place."""
        width = sums.shape[2]
        for dim, nodes, entities, positions in self._shared:
            vector = self.cells.entity_vector(dim, (positions.max() + 1) * width)
            by_node = vector.array.reshape(-1, positions.max() + 1, width)
            np.add.at(by_node, (entities, positions), sums[:, nodes])
            self.cells.share(vector)
            sums[:, nodes] = by_node[entities, positions]
        return sums

    def mean(self, facets: Facets, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As ``total``, the mean with weights (F, facet nodes, 1); zero off the facets."""
        sums = self.total(facets, np.concatenate([values * weights, weights], axis=2))
        return sums[..., :-1] / np.where(sums[..., -1:] > 0, sums[..., -1:], 1.0)

    def spread(self, facets: Facets, coefficients: np.ndarray) -> np.ndarray:
        """The values (near, N, w) of a continuous field on the facets; zero off them."""
        values = self.facet_basis[:, : coefficients.shape[1]] @ coefficients
        return self.mean(facets, values, np.ones((*values.shape[:2], 1)))

    def touches(self, facets: Facets) -> np.ndarray:
        """Whether each node (near, N) lies on one of the facets."""
        return self.total(facets, np.ones((len(facets), self.on_facet.shape[1], 1)))[..., 0] > 0

    def on_facets(self, facets: Facets, values: np.ndarray) -> np.ndarray:
        """From (near, N, ...) to (F, facet nodes, ...)."""
        return values[self._places(facets)]

    def _places(self, facets: Facets) -> tuple[np.ndarray, np.ndarray]:
        return np.reshape(self.near.searchsorted(facets.owners), (-1, 1)), self.on_facet[
            facets.corners
        ]
