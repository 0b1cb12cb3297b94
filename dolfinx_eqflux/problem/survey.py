"""What proof can tell of Dirichlet data that are no polynomial, between any sample points.

Enclosures bound the distance of g from the polynomials on each facet. Where that is not small,
the facet is divided until it is, so that no jump and no narrow feature stays hidden.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.enclosures.parts import Parts, Region
from dolfinx_eqflux.cells.enclosures.walk import PLANE, enclose
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.elements.polynomials import hats, legendre, quadrature, vertices

__all__ = ["Survey"]

# A part is smooth if polynomials of this degree come within this share of the largest value.
_DEGREE, _SMOOTH = 12, 1e-7
# The most parts of one facet that are divided at once, and the most rounds for each dimension.
_MOST_PARTS, _ROUNDS = 128, 40
# A switch is closed in on this many times. At a jump, g varies as much within the first of these
# shares of the facet as within the second.
_BISECTIONS, _RADII = 48, (2.0**-46, 2.0**-32)
# What is smooth on parts this wide, relative to the facet, shows in the L² norm.
_WIDE = 0.24
_COMPARISONS = ("lt", "le", "eq", "sign")
_PERIODIC = ("sin", "cos", "tan", "besselj", "bessely")


@dataclass(frozen=True)
class _Samples:
    """g on P parts of the facets that had to be divided.

    Attributes:
        facets: (P,), in which each lies.
        points: (P, Q, d - 1), in the facet's sorted frame.
        values: (P, Q, d).
        misfits: (P,), a bound on the distance of g from a polynomial that the points can see.
        shares: (P,), of the facet's measure.
        spans: (P,), the diameters.
    """

    facets: np.ndarray
    points: np.ndarray
    values: np.ndarray
    misfits: np.ndarray
    shares: np.ndarray
    spans: np.ndarray


class Survey:
    """One expression on some wall facets. Make it on every rank; nothing in it is collective.

    Attributes:
        gaps: (S,), the size of each jump that was found,
        gap_places: (S, d), and its place.
        unbounded: (U, d), places near which no finite bound on g was found.
    """

    def __init__(self, expr: Expr, walls: Facets, chosen: np.ndarray) -> None:
        cells, self._walls, self._rows = walls.cells, walls, np.flatnonzero(chosen)
        owners, self._sampler = walls.owners[chosen], Sampler(expr, cells, native=True)
        opposite = cells.order[owners, walls.corners[chosen]]
        self._region = Region(cells, owners, walls.determinants[chosen], opposite)
        # The place of each sorted vertex in DOLFINx's order of the facet.
        self._ranks = cells.order[walls.vertices][chosen].argsort(axis=1).argsort(axis=1)
        self._whole = enclose(self._sampler, self._region, self._region.whole(), ranges=False)
        self._samples: _Samples | None = None
        self.gaps, self.gap_places = np.zeros(0), np.zeros((0, cells.dim))
        self.unbounded = np.zeros((0, cells.dim))

    def misfits(self, degree: int) -> np.ndarray:
        """A bound (F,) on the distance of g from the polynomials of a degree on whole facets."""
        misfits = np.zeros(len(self._walls))
        misfits[self._rows] = self._whole.misfit(degree)
        return misfits

    def divide(self, size: float) -> None:
        """Divide the facets on which g, whose values have this size, is not smooth."""
        region, parts, found = self._region, self._region.whole(), self._whole
        switching, done, misfits = [parts], [], []
        for rounds_left in reversed(range(_ROUNDS * region.dim)):
            misfit = found.misfit(_DEGREE)
            active = ~(misfit <= _SMOOTH * size)
            crowded = np.bincount(parts.members[active], minlength=len(self._rows)) > _MOST_PARTS
            active &= ~crowded[parts.members] & ~region.is_thin(parts) & (rounds_left > 0)
            kept = ~active & ((parts.shares < 1) | ~(misfit <= _SMOOTH * size))
            done.append(parts[kept])
            misfits.append(misfit[kept])
            if not active.any():
                break
            plane = active & (found.switch == PLANE)
            cut = parts[plane].cut(found.heights[:1, :, plane].T)
            # A cut that left a part whole would do so for ever.
            stuck = np.isin(cut.shares, parts.shares[plane])
            halves = Parts.joined([cut[stuck], parts[active & ~plane]]).halved()
            parts = Parts.joined([cut[~stuck], halves])
            switching.append(parts)
            found = enclose(self._sampler, region, parts)
        self._find_jumps(Parts.joined(switching))
        if len(final := Parts.joined(done)):
            misfit = np.concatenate(misfits)
            hiding = ~(misfit <= _SMOOTH * size) & self._ripples(final)
            self._sample(final, np.where(hiding, np.inf, misfit))

    def hidden_fluxes(self) -> np.ndarray:
        """The flux (F,) through the divided facets, by their parts; NaN for the others."""
        fluxes, samples, walls = np.full(len(self._walls), np.nan), self._samples, self._walls
        if samples is not None:
            weights = quadrature(self._region.dim, _DEGREE)[1]
            means = weights @ samples.values * (samples.shares[:, None])
            parts = (means * walls.normals[samples.facets]).sum(axis=1)
            sums = np.bincount(samples.facets, parts, len(walls)) * walls.determinants
            fluxes[samples.facets] = sums[samples.facets]
        return np.where(walls.curved, np.nan, fluxes)

    def features(self, interpolant: np.ndarray, degree: int) -> np.ndarray:
        """About the squared H^½ seminorm (F,) of what an interpolant misses within small parts.

        A feature of height a and width w has a²w^(d-2), however little its L² norm is.
        """
        samples, count = self._samples, len(self._walls)
        if samples is None:
            return np.zeros(count)
        swings = np.empty(len(samples.facets))
        for facet in np.unique(samples.facets):
            rows = samples.facets == facet
            fitted = legendre(degree, np.vstack(samples.points[rows])).T @ interpolant[facet]
            rest = samples.values[rows] - fitted.reshape(samples.values[rows].shape)
            swings[rows] = np.linalg.norm(np.ptp(rest, axis=1), axis=1)
        squares = (swings + 2 * samples.misfits) ** 2 * samples.spans ** (self._region.dim - 1)
        small = samples.shares < _WIDE**self._region.dim
        return np.bincount(samples.facets, squares * small, count)

    def _ripples(self, parts: Parts) -> np.ndarray:
        """Whether each part holds several waves. Their energy is not that of one feature."""
        tape = self._sampler.tape
        nodes = [tape.nodes[i] for i in tape.needed(self._sampler.outputs.ravel().tolist())]
        phases = [node.operands[-1] for node in nodes if node.kind in _PERIODIC]
        if not phases:
            return np.zeros(len(parts), dtype=bool)
        placed = self._region.placed(parts, quadrature(self._region.dim, _DEGREE)[0])
        return (np.ptp(self._sampler.nodes_at(phases, *placed), axis=2) > 4 * np.pi).any(axis=0)

    def _sample(self, parts: Parts, misfits: np.ndarray) -> None:
        nodes = quadrature(self._region.dim, _DEGREE)[0]
        values = self._sampler.at(*self._region.placed(parts, nodes))
        corners = self._located(parts.members, parts.corners)
        finite = np.isfinite(misfits) & np.isfinite(values).all(axis=(1, 2))
        self.unbounded = corners[~finite].mean(axis=1)
        self._samples = _Samples(
            self._rows[parts.members],
            self._weights(parts.members, hats(nodes) @ parts.corners)[..., 1:],
            np.where(np.isfinite(values), values, 0.0),
            np.where(finite, misfits, 0.0),
            parts.shares,
            np.linalg.norm(np.ptp(corners, axis=1), axis=1),
        )

    def _find_jumps(self, parts: Parts) -> None:
        """Close in on each switch that an edge of a part crosses, and compare g across it."""
        tape, dim = self._sampler.tape, self._region.dim
        needed = [(i, tape.nodes[i]) for i in tape.needed(self._sampler.outputs.ravel().tolist())]
        switches = [i for i, node in needed if node.kind in _COMPARISONS]
        switches += [node.operands[0] for _, node in needed if node.kind in ("abs", "atan2")]
        if not switches:
            return

        def placed(members: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
            """The sampler's arguments for points (S, Q, m) of the facets."""
            every, opposite = vertices(dim + 1), self._region.opposite[members]  # type: ignore[index]
            corners = np.array([np.delete(every, i, axis=0) for i in range(dim + 2)])[opposite]
            return self._region.rows[members], _barycentric(points) @ corners, opposite

        def states(members: np.ndarray, points: np.ndarray) -> np.ndarray:
            return self._sampler.nodes_at(switches, *placed(members, points)) > 0

        pairs = np.array(list(itertools.combinations(range(dim + 1), 2)))
        at_corners = states(parts.members, parts.corners)[..., pairs]
        which, rows, edges = np.nonzero(at_corners[..., 0] != at_corners[..., 1])
        if not len(rows):
            return
        members, ends = parts.members[rows], parts.corners[rows[:, None], pairs[edges]]
        each, first = np.arange(len(rows)), at_corners[which, rows, edges, 0]
        for _ in range(_BISECTIONS):
            middles = ends.mean(axis=1, keepdims=True)
            ends[each, 1 * (states(members, middles)[which, each, 0] != first)] = middles[:, 0]
        swings, arms = [], vertices(dim) - ends[:, :1]
        for radius in _RADII:
            star = np.concatenate([ends, ends[:, :1] + radius * arms], axis=1)
            values = self._sampler.at(*placed(members, star))
            # A quotient may be 0/0 at the switch itself.
            spread = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
            swings.append(np.nan_to_num(spread).max(axis=1))
        self.gaps = np.where(swings[0] > swings[1] / 2, swings[0], 0.0)
        self.gap_places = self._located(members, ends)[:, 0]

    def _weights(self, members: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From points (P, Q, m) in DOLFINx's frame to weights (P, Q, d) of the sorted vertices."""
        return np.take_along_axis(_barycentric(points), self._ranks[members, None], axis=2)

    def _located(self, members: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._weights(members, points) @ self._walls.coordinates[self._rows[members]]


def _barycentric(points: np.ndarray) -> np.ndarray:
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)
