"""The pieces of a mesh: the largest sets of cells that facets connect."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

__all__ = ["Pieces", "components"]


class Pieces:
    """The pieces, numbered alike on every rank. Making one is collective.

    Args:
        comm: The communicator.
        facets: (n, d + 1), the global numbers of the owned cells' facets.
        cut: (n, d + 1), whether the cell behind each facet is another rank's.

    Attributes:
        count: The number of pieces.
        labels: (n,), each cell's piece.
        firsts: This rank's share of one cell from each piece: the place to fix a free constant.
    """

    def __init__(self, comm: MPI.Comm, facets: np.ndarray, cut: np.ndarray) -> None:
        self._comm, owners = comm, np.indices(facets.shape)[0]
        local = components(len(owners), owners.ravel(), facets.ravel())
        first_cells = np.unique(local, return_index=True)[1]
        counts = comm.allgather(len(first_cells))
        offset = sum(counts[: comm.rank])
        links = np.array([offset + local[owners[cut]], facets[cut]], dtype=np.int64)
        parts = components(sum(counts), *np.hstack(comm.allgather(links)))
        chosen = np.unique(parts, return_index=True)[1] - offset
        self.count, self.labels = len(chosen), parts[offset + local]
        self.firsts = first_cells[chosen[(chosen >= 0) & (chosen < len(first_cells))]]

    def sums(self, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Add values (rows, ...) on some cells up by piece, over all ranks: (pieces, ...)."""
        if self.count == 1:
            sums = values.sum(axis=0, dtype=float, keepdims=True)
        else:
            sums = np.zeros((self.count, *values.shape[1:]))
            np.add.at(sums, self.labels[rows], values)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def hold(self, rows: np.ndarray) -> np.ndarray:
        """Whether each piece holds one of the cells that any rank names: (pieces,)."""
        return self.sums(np.ones(len(rows)), rows) > 0


def components(count: int, items: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Component labels (count,), where items that share a key are connected."""
    order = np.argsort(keys)
    items, same = items[order], np.diff(keys[order]) == 0
    links = (np.ones(same.sum(), dtype=bool), (items[:-1][same], items[1:][same]))
    graph = scipy.sparse.coo_array(links, shape=(count, count))
    return connected_components(graph, directed=False)[1]
