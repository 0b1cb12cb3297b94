"""Parting cells that meet only at a vertex or along an edge.

Neither has capacity, so a function in H¹ need not be continuous there. After the parting, the cells
around every vertex and every edge are connected through facets.
"""

import numpy as np

from dolfinx_eqflux.cells.connections import Connections, flagged, other_vertices
from dolfinx_eqflux.cells.maps import CellMaps
from dolfinx_eqflux.cells.pieces import Pieces
from dolfinx_eqflux.cells.splitting import Split, heights

__all__ = ["halve_edges", "parted_labels", "pinched_edges"]


def parted_labels(cells: Connections) -> np.ndarray | None:
    """Labels with one vertex for each fan of cells; ``None`` if none has several. Collective."""
    comm, dim, others = cells.msh.comm, cells.dim, other_vertices(cells.dim)
    owners, sides = np.nonzero(cells.exterior)
    outer = cells.local_vertices[owners[:, None], others[sides]]
    rows, corners = np.nonzero(
        flagged(cells.msh.topology.index_map(0), outer)[cells.local_vertices]
    )
    # Two cells at a vertex are linked by a facet, and by that vertex's place in the facet.
    at = rows[:, None], others[corners]
    places = corners[:, None] - (others[corners] < corners[:, None])
    fans = Pieces(
        comm, cells.global_numbers(dim - 1, cells.facets[at]) * dim + places, cells.cut[at]
    )
    centres = cells.local_vertices[rows, corners][fans.firsts]
    if not comm.allreduce(int((cells.sums(0, centres, np.ones(len(centres))) > 1).sum())):
        return None
    labels = _unsorted(cells, cells.vertices)
    first_free = cells.msh.topology.index_map(0).size_global
    labels[rows, cells.order[rows, corners]] = first_free + fans.labels.astype(np.int64)
    return labels


def pinched_edges(cells: Connections) -> np.ndarray | None:
    """Whether each of the rank's edges has several fans; ``None`` if none has. Collective."""
    if cells.dim == 2:
        return None
    owners, sides = np.nonzero(cells.exterior)
    ends = other_vertices(3)[sides]
    rims = cells.edges(owners, ends, np.roll(ends, 1, axis=1))
    pinched = cells.sums(1, rims, np.ones(rims.shape)) > 2
    return pinched if cells.msh.comm.allreduce(int(pinched.sum())) else None


def halve_edges(cells: Connections, maps: CellMaps, split: Split, pinched: np.ndarray) -> Split:
    """Put a vertex on each pinched edge. Collective.

    A mesh knows an edge by its ends, so only a parted vertex can tell two such edges apart.
    """
    parents, corners, labels = split.parents, split.corners.copy(), _unsorted(cells, cells.vertices)
    (tails, heads), rows = np.triu_indices(4, 1), np.arange(len(parents))
    places = cells.order.argsort(axis=1)
    edges = cells.edges(rows, places[:, tails], places[:, heads])
    first_free = cells.msh.topology.index_map(0).size_global
    middles = np.where(pinched[edges], first_free + cells.global_numbers(1, edges), -1)
    # Neighbours must halve the edges of their common facet in one order.
    levels = heights(maps.corners(parents, corners))
    agreed = cells.entity_vector(1, 1)
    agreed.array[edges] = levels[:, tails] + levels[:, heads]
    agreed.scatter_forward()
    turns = np.lexsort((middles, agreed.array[edges])).argsort(axis=1)
    while len(rows := np.flatnonzero((middles >= 0).any(axis=1))):
        edge = np.where(middles[rows] >= 0, turns[rows], -1).argmax(axis=1)
        label = middles[rows, edge]
        point = (corners[rows, tails[edge]] + corners[rows, heads[edge]]) / 2
        copies = np.sort(np.concatenate([np.arange(len(parents)), rows]))
        parents, corners, labels, middles, turns = (
            array[copies] for array in (parents, corners, labels, middles, turns)
        )
        rows = copies.searchsorted(rows)
        for half, end in ((rows, tails[edge]), (rows + 1, heads[edge])):
            corners[half, end], labels[half, end] = point, label
            gone = (tails == end[:, None]) | (heads == end[:, None])
            middles[half] = np.where(gone, -1, middles[half])
    return Split(parents, corners, labels)


def _unsorted(cells: Connections, values: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, cells.order.argsort(axis=1), 1)
