"""Divides cells until an expression is provably near a polynomial on each part."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dolfinx_eqflux.cells.enclosures.parts import Parts, Region
from dolfinx_eqflux.cells.enclosures.walk import CURVED, PLANE, Enclosure, enclose
from dolfinx_eqflux.cells.sampling import Sampler

__all__ = ["Resolution", "resolve"]

# The degrees to choose from. They are few, since each takes its own pass over the cells.
_DEGREES = np.array([0, 1, 2, 3, 4, 6, 8, 10, 12, 14, 17, 20, 24, 28])
# A smaller misfit, relative to the size of the expression's terms, is round-off.
_ROUND_OFF = 1e-14
# No more is asked for where a Function is only fitted by polynomials.
_FIT_ACCURACY = 1e-9
# By dimension, the points that the parts may take: on any mesh, and for each of its members.
_BUDGETS = {1: (2**17, 8), 2: (2**19, 16), 3: (2**21, 64)}
# A longer tape than this gets fewer points.
_SHORT_TAPE = 100
# Enclosing a part costs as much as this many points.
_OVERHEAD = 12
# By dimension, about how many parts a cut along a plane makes, and one on both sides of a switch.
_CHILDREN = {1: (2, 3), 2: (3, 5), 3: (5, 9)}
# A part is divided if it leaves this share of what the average one does.
_WORTH_DIVIDING = 0.1
# Parts may leave this share more, for the sake of lower degrees.
_LOOSENESS = 0.1
# Up to so many parts, each round halves them in every direction.
_FEW = 512
_MOST_ROUNDS = 120
# The search ends after so many nodes times parts, which is a second or so, and for each member
# after so many parts more. A round costs as much as some parts do.
_MOST_WORK, _PARTS_PER_MEMBER, _ROUND_OVERHEAD = 6e6, 4, 400
# On a large mesh, so many cells first share an enclosure.
_GROUP, _LARGE = 16, 4096
# In 3D a proof can cost far more than the mesh is worth. A tame part of at least this share of its
# cell is left to a check by two rules, if the proof is short of this share of its magnitude,
_CHECKED_SHARE, _FAR_FROM_PROOF = 2.0**-9, 1e-9
# or for a norm, if it needs so many more degrees. The two rules take about so many points.
_NORM_DEGREE_IN_3D, _CHECK_COST = 10, 1500
# The budget grows by this factor while the parts with no switch leave more than this share.
_RESERVE, _POOR = 4, 1e-5
# A part as thin as round-off is taken to stay within this many times what its samples show.
_THIN_SAFETY = 30


@dataclass(frozen=True)
class Resolution:
    """P parts that tile a region. On each, the expression is within ``misfits`` of a polynomial.

    Attributes:
        parts: The parts.
        degrees: (P,), those of the polynomials.
        misfits: (P,), in the maximum norm, with zero for round-off.
        analytic: (P,), whether the expression is provably analytic there.
        checked: (P,), whether no misfit is proven, but the ranges show that two rules can tell it.
        ranges: (P, 2, C), bounds on its entries from below and from above.
    """

    parts: Parts
    degrees: np.ndarray
    misfits: np.ndarray
    analytic: np.ndarray
    checked: np.ndarray
    ranges: np.ndarray


@dataclass(frozen=True)
class _Pool:
    """Parts, their ``misfits`` (P, degrees), and the rest of what their enclosure tells."""

    parts: Parts
    misfits: np.ndarray
    magnitudes: np.ndarray
    analytic: np.ndarray
    checked: np.ndarray
    ranges: np.ndarray
    switch: np.ndarray
    heights: np.ndarray
    thin: np.ndarray

    def __getitem__(self, kept: np.ndarray) -> "_Pool":
        return _Pool(*(getattr(self, field.name)[kept] for field in fields(self)))

    def __add__(self, other: "_Pool") -> "_Pool":
        pairs = ([getattr(a, field.name) for a in (self, other)] for field in fields(self)[1:])
        return _Pool(Parts.joined([self.parts, other.parts]), *map(np.concatenate, pairs))

    def steps(self, tolerances: np.ndarray) -> np.ndarray:
        """The place in ``_DEGREES`` of the least degree that meets the tolerances."""
        return (self.misfits[:, :-1] > tolerances[:, None]).sum(axis=1)


def resolve(
    sampler: Sampler,
    region: Region,
    degree: int,
    tolerances: np.ndarray | None = None,
) -> Resolution:
    """Divide where the most is left, until round-off or the budget is reached. Collective.

    Args:
        sampler: A native sampler of the expression.
        region: The cells or facets.
        degree: That of the polynomials against which it will be integrated.
        tolerances: (M,), misfits that are small enough on each member. They are for a norm, which
            takes a quarter of the budget, and misfits that add in squares.
    """
    with np.errstate(all="ignore"):
        return _Search(sampler, region, degree, tolerances).run()


class _Search:
    def __init__(
        self, sampler: Sampler, region: Region, degree: int, tolerances: np.ndarray | None
    ) -> None:
        self._sampler, self._region, self._comm = sampler, region, region.cells.msh.comm
        self._power = 1 if tolerances is None else 2
        self._tolerances = np.zeros(len(region.rows)) if tolerances is None else tolerances
        self._round_off = _FIT_ACCURACY if sampler.is_fitted else _ROUND_OFF
        capped = region.dim == 3 and tolerances is not None
        self._degrees = tops = _DEGREES[
            _DEGREES <= (degree + _NORM_DEGREE_IN_3D if capped else np.inf)
        ]
        rules = np.maximum(tops + degree, 2 * np.maximum(degree, tops * (self._power - 1)))
        # Up to these degrees, Basix has rules with fewer points than the product ones.
        sparse = rules <= {1: 0, 2: 30, 3: 15}[region.dim]
        self._costs = _OVERHEAD + (rules // 2 + 1.0) ** region.dim * np.where(sparse, 0.6, 1.0)
        count, self._measure = self._total(len(region.rows), region.determinants.sum())
        fixed, each = _BUDGETS[region.dim]
        length = len(sampler.tape.needed(sampler.outputs.ravel().tolist()))
        self._budget = (fixed * min(1, _SHORT_TAPE / length) + each * count) / self._power**2
        self._mass = 0.0
        self._parts_left = _MOST_WORK / length + _PARTS_PER_MEMBER * count

    def run(self) -> Resolution:
        whole = self._region.whole()
        group = _GROUP if len(whole) >= _LARGE else 1
        found = enclose(self._sampler, self._region, whole, ranges=False, group=group)
        pool = self._pool(whole, found, np.zeros(len(whole), dtype=bool))
        noise, tolerances = self._limits(pool)
        settled = pool.misfits[:, -1] <= tolerances
        first = pool[settled], noise[settled], tolerances[settled]
        if not self._total((~settled).sum())[0]:
            return self._resolution(*first)
        self._mass = self._total(self._known_mass(first[0]))[0]
        pool, last = self._enclosed(whole[~settled]), False
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            noise, tolerances = self._limits(pool)
            best, sizes = pool.misfits[:, -1], self._sizes(pool)
            weights = np.where(best > tolerances, best**self._power * sizes, 0.0)
            finite, unbounded = weights[np.isfinite(weights)], np.isinf(weights) & ~pool.thin
            counts = np.count_nonzero(finite), len(weights), unbounded.sum()
            left, smooth, count, everyone, urgent = self._total(
                finite.sum(), weights[pool.switch == 0].sum(), *counts
            )
            loose = (_LOOSENESS * left / (everyone * sizes)) ** (1 / self._power)
            tolerances = np.maximum(tolerances, np.maximum(loose, 2 * best * (weights > 0)))
            chosen = (weights > _WORTH_DIVIDING * left / max(count, 1)) & ~pool.thin
            chosen = unbounded if urgent else chosen
            if last or not rounds_left or not self._total(chosen.sum())[0]:
                break
            factor = _RESERVE if smooth > self._poor(pool) else 1
            budget = factor * self._budget
            # A cell that is left to two rules brings their points, as it would if it were settled.
            budget += _CHECK_COST * self._total(pool.parts.shares @ pool.checked)[0]
            costs = np.where(pool.checked, _CHECK_COST, self._costs[pool.steps(tolerances)])
            # The reserve is for higher degrees, and not for more parts.
            times = self._affordable(pool, chosen, costs + (factor - 1) * _OVERHEAD, budget)
            if last := not times:
                chosen = (weights > 0) & (pool.switch == CURVED) & ~pool.thin
            pool = pool[~chosen] + self._enclosed(_divided(self._region, pool[chosen], times))
        return self._resolution(
            first[0] + pool, np.r_[first[1], noise], np.r_[first[2], np.nan_to_num(tolerances)]
        )

    def _total(self, *values: Any) -> np.ndarray:
        return self._comm.allreduce(np.array(values, dtype=float))

    def _sizes(self, pool: _Pool) -> np.ndarray:
        return self._region.determinants[pool.parts.members] * pool.parts.shares

    def _enclosed(self, parts: Parts) -> _Pool:
        self._parts_left -= self._total(len(parts))[0] + _ROUND_OVERHEAD
        found = enclose(self._sampler, self._region, parts)
        return self._pool(parts, found, self._region.is_thin(parts))

    def _pool(self, parts: Parts, found: Enclosure, thin: np.ndarray) -> _Pool:
        misfits = found.misfit(self._degrees[:, None]).T
        # Between the points of a part as thin as round-off, no feature can be told apart.
        seen = np.nan_to_num(np.maximum(-found.least, found.most)[:, thin], posinf=np.inf)
        misfits[thin] = np.minimum(misfits[thin], _THIN_SAFETY * seen.sum(axis=0)[:, None])
        wanted = np.maximum(_FAR_FROM_PROOF * found.magnitude, self._tolerances[parts.members])
        checked = found.tame & (parts.shares >= _CHECKED_SHARE) & (misfits[:, -1] > wanted)
        checked &= self._region.dim == 3
        misfits[checked] = 0.0
        ranges = np.array([found.low, found.high]).transpose(2, 0, 1)
        known = found.magnitude, found.analytic, checked, ranges, found.switch, found.heights.T
        return _Pool(parts, misfits, *known, thin)

    def _resolution(self, pool: _Pool, noise: np.ndarray, tolerances: np.ndarray) -> Resolution:
        steps = pool.steps(tolerances)
        misfits = pool.misfits[np.arange(len(steps)), steps]
        # Nothing is known of a part with an infinite misfit, so a cheap rule serves.
        degrees = np.where(np.isinf(misfits), 2, self._degrees[steps])
        # A tolerance counts in full, so that the result does not depend on how cells were grouped.
        floor = self._tolerances[pool.parts.members]
        misfits = np.maximum(np.where(misfits <= noise, 0.0, misfits), floor)
        return Resolution(pool.parts, degrees, misfits, pool.analytic, pool.checked, pool.ranges)

    def _known_mass(self, pool: _Pool) -> float:
        """The integral of the magnitude, but where the centre may have hit a spike."""
        known = pool.misfits[:, -1] <= 1e-2 * pool.magnitudes
        return float(pool.magnitudes[known] @ self._sizes(pool)[known])

    def _poor(self, pool: _Pool) -> float:
        """What the parts with no switch may leave in all before it is worth the reserve."""
        mass = _POOR * (self._mass + self._total(self._known_mass(pool))[0])
        if self._power == 1:
            return mass
        # A norm needs fewer digits. Where the terms cancel, the tolerances tell nothing.
        wanted = self._total(self._tolerances**2 @ self._region.determinants)[0]
        return float(max(wanted, mass**2 / self._measure) / _POOR)

    def _limits(self, pool: _Pool) -> tuple[np.ndarray, np.ndarray]:
        """The misfits (P,) that are round-off, and those that are small enough."""
        mean = (self._mass + self._total(self._known_mass(pool))[0]) / (self._measure or 1.0)
        sizes = np.maximum(pool.magnitudes, mean)
        # A small part may miss by more, as long as that is round-off in its member's integral.
        small = self._round_off * np.maximum(sizes, mean / pool.parts.shares ** (1 / self._power))
        return _ROUND_OFF * sizes, np.maximum(small, self._tolerances[pool.parts.members])

    def _affordable(self, pool: _Pool, chosen: np.ndarray, costs: np.ndarray, budget: float) -> int:
        """How often the chosen parts can be halved, with enough left for a last cut."""
        dim, switch = self._region.dim, pool.switch[chosen]
        by_plane, by_slab = _CHILDREN[dim]
        prices = costs[chosen] * np.where(switch == CURVED, 0.4 + 0.6 * by_slab, 1.0)
        fixed = costs[~chosen].sum() + by_plane * prices[switch == PLANE].sum()
        fixed, halved, count = self._total(fixed, prices[switch != PLANE].sum(), chosen.sum())
        for times in range(dim if count <= _FEW else 1, 0, -1):
            if fixed + 2**times * halved <= budget and 2**times * count <= self._parts_left:
                return times
        return 0


def _divided(region: Region, pool: _Pool, times: int) -> Parts:
    """Cut along plane switches, and halve the other parts; or at last, cut beside curved ones."""
    if not times:
        return pool.parts.cut(pool.heights)
    plane = pool.switch == PLANE
    cut = pool.parts[plane].cut(pool.heights[plane, :, :1])
    return Parts.joined([cut, region.halved(pool.parts[~plane], times)])
