"""Simplices within cells or facets, and the ways to divide them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import hats, vertices

__all__ = ["Parts", "Region"]

# Coordinates may be wrong by this share of their size.
COORDINATE_NOISE = 64 * np.finfo(float).eps
# No part shrinks by a greater share. One that would is as thin as round-off.
_MOST_SHRINKAGE = 0.25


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

    def halved(self, times: int = 1) -> "Parts":
        """Each part's halves, by the edge that is longest if the member is a regular simplex."""
        if not times:
            return self
        tails, heads, squares = self._edges()
        longest = squares.argmax(axis=1)
        halves = self._divided(tails[longest], heads[longest], np.full(len(self), 0.5))
        return halves.halved(times - 1)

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
        dim = self.corners.shape[2]
        heights = self.shares / self._edges()[2].max(axis=1) ** ((dim - 1) / 2)
        return np.minimum(noise / heights, _MOST_SHRINKAGE)

    def _edges(self) -> tuple[np.ndarray, ...]:
        tails, heads = np.triu_indices(self.corners.shape[1], 1)
        spans = self.corners[:, heads] - self.corners[:, tails]
        squares = np.einsum("nea,nea->ne", spans, spans) + np.einsum("nea->ne", spans) ** 2
        return tails, heads, squares / 2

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
    def of_cells(cells: Simplices) -> "Region":
        """All the rank's cells."""
        return Region(cells, np.arange(len(cells.volumes)), cells.determinants)

    @property
    def dim(self) -> int:
        """The members' dimension m."""
        return self.cells.dim - (self.opposite is not None)

    def whole(self) -> Parts:
        """Each member as one part."""
        count, corners = len(self.rows), vertices(self.dim)
        spread = np.broadcast_to(corners, (count, *corners.shape))
        return Parts(np.arange(count), spread, np.ones(count))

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
