"""The sides of a set of boundary facets: its parts that no crease divides."""

import numpy as np

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.pieces import components
from dolfinx_eqflux.cells.simplices import other_vertices

__all__ = ["Sides"]


class Sides:
    """The sides, numbered alike on every rank. Making one is collective.

    Args:
        facets: The facets.
        angles: (F,). Neighbours lie on one side if their normals differ by less than their sum,
        kinds: (F,), and if these agree.

    Attributes:
        count: The number of sides.
        labels: (F,), each facet's side.
    """

    def __init__(self, facets: Facets, angles: np.ndarray, kinds: np.ndarray) -> None:
        cells, self._comm = facets.cells, facets.cells.msh.comm
        vertices, normals, angles, kinds = map(
            self.gather, (cells.vertices[facets.vertices], facets.normals, angles, kinds)
        )
        ridges = vertices[:, other_vertices(cells.dim - 1)].reshape(-1, cells.dim - 1)
        order = np.lexsort(ridges.T)
        shared = (ridges[order[:-1]] == ridges[order[1:]]).all(axis=1)
        a, b = order[:-1][shared] // cells.dim, order[1:][shared] // cells.dim
        bends = np.linalg.norm(normals[a] - normals[b], axis=1)
        joined = (bends <= angles[a] + angles[b]) & (kinds[a] == kinds[b])
        links = np.arange(joined.sum())
        labels = components(len(vertices), np.r_[a[joined], b[joined]], np.r_[links, links])
        first = sum(self._comm.allgather(len(facets))[: self._comm.rank])
        self.count, self.labels = int(labels.max(initial=-1)) + 1, labels[first:][: len(facets)]

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The rows of all ranks, in turn."""
        return np.concatenate(self._comm.allgather(values))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add values (F, ...) up by side, over all ranks: (sides, ...)."""
        sums = np.zeros((self.count, *values.shape[1:]))
        np.add.at(sums, self.labels, values)
        return self._comm.allreduce(sums)

    def all(self, holds: np.ndarray) -> np.ndarray:
        """Whether something holds on the whole of each facet's side: (F,)."""
        return (self.sums(1.0 * ~holds) == 0)[self.labels]
