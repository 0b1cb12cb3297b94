"""Simplices within cells or facets, and the ways to divide them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import hats, vertices

__all__ = ["Parts", "Region"]

# Coordinates may be wrong by this share of their size.
COORDINATE_NOISE = 64 * np.finfo(float).eps
# No part shrinks by a greater share. One that would is as thin as round-off.
_MOST_SHRINKAGE = 0.25
# The weight of the regular simplex's metric, beside the cell's own.
_ROUNDNESS = 0.03


@dataclass(frozen=True)
class Parts:
    """P simplices of dimension m, each within one member of a region.

    Attributes:
        members: (P,).
        corners: (P, m + 1, m), on the member's reference simplex.
        shares: (P,), of the member's measure.
    """

    members: np.ndarray
    corners: np.ndarray
    shares: np.ndarray

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Parts":
        return Parts(self.members[chosen], self.corners[chosen], self.shares[chosen])

    @staticmethod
    def joined(groups: Sequence["Parts"]) -> "Parts":
        """The parts of all the groups, in turn."""
        columns = zip(*((g.members, g.corners, g.shares) for g in groups), strict=True)
        return Parts(*map(np.concatenate, columns))

    def halved(self, times: int = 1, metrics: np.ndarray | None = None) -> "Parts":
        """Each part's halves, by its longest edge: in a metric (P, m, m), or the regular one."""
        if not times:
            return self
        tails, heads, spans = self._edges()
        metric = 1 + np.eye(spans.shape[2]) if metrics is None else metrics
        longest = np.einsum("nea,nea->ne", spans @ metric, spans).argmax(axis=1)
        halves = self._divided(tails[longest], heads[longest], np.full(len(self), 0.5))
        return halves.halved(times - 1, None if metrics is None else np.tile(metrics, (2, 1, 1)))

    def cut(self, heights: np.ndarray) -> "Parts":
        """Parts that no longer cross the zeros of linear functions, with values (P, m + 1, C)."""
        dim = self.corners.shape[2]
        # The values ride along as further coordinates.
        parts = replace(self, corners=np.concatenate([self.corners, heights], axis=2))
        for column in range(dim, dim + heights.shape[2]):
            for tail, head in itertools.combinations(range(dim + 1), 2):
                ends = parts.corners[:, [tail, head], column]
                crossed = np.sign(ends).prod(axis=1) < 0
                start, end = ends[crossed].T
                both = parts[crossed]._divided(tail, head, start / (start - end))
                both.corners[: len(start), head, column] = 0.0
                both.corners[len(start) :, tail, column] = 0.0
                parts = Parts.joined([parts[~crossed], both])
        return replace(parts, corners=parts.corners[..., :dim])[parts.shares > 0]

    def shrinkage(self, noise: np.ndarray) -> np.ndarray:
        """The share (P,) of its size by which each must shrink to clear a rim of relative width."""
        dim, spans = self.corners.shape[2], self._edges()[2]
        heights = self.shares / np.einsum("nea,nea->ne", spans, spans).max(axis=1) ** (
            (dim - 1) / 2
        )
        return np.minimum(noise / heights, _MOST_SHRINKAGE)

    def _edges(self) -> tuple[np.ndarray, ...]:
        tails, heads = np.triu_indices(self.corners.shape[1], 1)
        return tails, heads, self.corners[:, heads] - self.corners[:, tails]

    def _divided(self, tail: np.ndarray | int, head: np.ndarray | int, at: np.ndarray) -> "Parts":
        each, first, second = np.arange(len(self)), self.corners.copy(), self.corners.copy()
        start, end = self.corners[each, tail], self.corners[each, head]
        first[each, head] = second[each, tail] = start + at[:, None] * (end - start)
        shares = np.concatenate([at * self.shares, (1 - at) * self.shares])
        return Parts(np.tile(self.members, 2), np.concatenate([first, second]), shares)


@dataclass(frozen=True)
class Region:
    """Some cells, or one facet of each, with their vertices in DOLFINx's order.

    That order does not depend on the number of ranks, and so no subdivision does.

    Attributes:
        cells: The mesh.
        rows: (M,), each member's cell.
        determinants: (M,), its measure over that of its reference simplex.
        opposite: (M,), for facets, DOLFINx's number of each in its cell.
    """

    cells: Simplices
    rows: np.ndarray
    determinants: np.ndarray
    opposite: np.ndarray | None = None

    @staticmethod
    def of_cells(cells: Simplices, straight: bool | None = None) -> "Region":
        """All the rank's cells, or only the straight or the curved ones."""
        rows = np.arange(len(cells.volumes))
        if straight is not None:
            rows = np.delete(rows, cells.curved) if straight else cells.curved
        return Region(cells, rows, cells.determinants[rows])

    @staticmethod
    def of_facets(facets: Facets, chosen: np.ndarray | slice = slice(None)) -> "Region":
        """Some of a set of facets."""
        rows, cells = facets.owners[chosen], facets.cells
        return Region(
            cells, rows, facets.determinants[chosen], cells.order[rows, facets.corners[chosen]]
        )

    @property
    def dim(self) -> int:
        """The members' dimension m."""
        return self.cells.dim - (self.opposite is not None)

    def order_index(self, orders: np.ndarray) -> np.ndarray:
        """Which of all permutations gives DOLFINx's number of each member's sorted vertices."""
        if self.opposite is None:
            return self.cells.order_index[self.rows]
        order = self.cells.order[self.rows]
        kept = order[order != self.opposite[:, None]].reshape(-1, self.dim + 1)
        ranks = kept - (kept > self.opposite[:, None])
        return (ranks[:, None] == orders).all(axis=2).argmax(axis=1)

    def whole(self) -> Parts:
        """Each member as one part."""
        count, corners = len(self.rows), vertices(self.dim)
        spread = np.broadcast_to(corners, (count, *corners.shape))
        return Parts(np.arange(count), spread, np.ones(count))

    def halved(self, parts: Parts, times: int = 1) -> Parts:
        """Each part halved some times by its longest edge; in a flat cell, short ones count too."""
        members, inverse = np.unique(parts.members, return_inverse=True)
        corners = self.positions(self.whole()[members], vertices(self.dim))
        edges = corners[:, 1:] - corners[:, :1]
        metrics = edges @ edges.mT / self.cells.diameters[self.rows[members], None, None] ** 2
        return parts.halved(times, (metrics + _ROUNDNESS * (1 + np.eye(self.dim)))[inverse])

    def positions(self, parts: Parts, points: np.ndarray) -> np.ndarray:
        """Where points (Q, m) of each part's reference simplex lie in the straight cells."""
        rows, placed, _ = self.placed(parts, points)
        order = self.cells.order[rows].argsort(axis=1)
        corners = np.take_along_axis(self.cells.coordinates[rows], order[..., None], 1)
        return corners[:, :1] + placed @ (corners[:, 1:] - corners[:, :1])

    def shrinkage(self, parts: Parts, noise: float = COORDINATE_NOISE) -> np.ndarray:
        """The share (P,) by which each part must shrink to be rid of the coordinates' noise."""
        cells, rows = self.cells, self.rows[parts.members]
        # The noise along each axis counts by how fast the cell's coordinates change along it.
        sizes = np.abs(cells.coordinates[rows, 0]) + np.abs(cells.jacobians[rows, :, 0])
        spread = np.einsum("nab,nb->n", np.abs(cells.inverses[rows]), sizes)
        return parts.shrinkage(noise * (1 + spread))

    def is_thin(self, parts: Parts) -> np.ndarray:
        """Whether each part is too thin for the coordinates' digits to divide it."""
        return self.shrinkage(parts) >= _MOST_SHRINKAGE

    def placed(
        self, parts: Parts, points: np.ndarray, shrinkage: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """A native ``Sampler``'s arguments for points (Q, m) of each part's reference simplex."""
        rows, corners = self.rows[parts.members], parts.corners
        if shrinkage is not None:
            corners = corners + shrinkage[:, None, None] * (
                corners.mean(1, keepdims=True) - corners
            )
        elif self.opposite is None and (parts.shares == 1).all():
            return rows, points, None
        if self.opposite is None:
            return rows, hats(points) @ corners, None
        opposite, every = self.opposite[parts.members], vertices(self.cells.dim)
        facets = np.array([np.delete(every, i, axis=0) for i in range(len(every))])[opposite]
        corners = facets[:, :1] + corners @ (facets[:, 1:] - facets[:, :1])
        return rows, hats(points) @ corners, opposite
