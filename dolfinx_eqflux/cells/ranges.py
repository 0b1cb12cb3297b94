"""Proven bounds on a scalar expression in each cell. docs/data.md describes the method."""

from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.enclosures.parts import COORDINATE_NOISE, Parts, Region
from dolfinx_eqflux.cells.enclosures.walk import PLANE, Enclosure, enclose
from dolfinx_eqflux.cells.sampling import Sampler, slices
from dolfinx_eqflux.cells.simplices import Simplices

__all__ = ["Ranges", "enclose_scalar", "is_gentle"]

# A bound is tight if it is within this share of a value that was seen.
_TIGHT = 0.1
# A switch follows a facet if it is this near, relative to the coordinates: mesh generators are
# less exact than arithmetic.
_MESH_NOISE = 1e-12
# A rule is trusted if its polynomials miss this share of the variation at most, on parts of half
# the cell's size.
_TRUSTED = 1e-3
# By dimension, the rules to try in turn: by how many degrees each exceeds the first, and how often
# the parts on which it is judged are halved again.
_RULES = {2: ((0, 3), (24, 4), (56, 2)), 3: ((0, 4), (8, 3), (20, 3))}
# Where a scalar varies by less than this share, its range serves as well as a finer rule.
_FLAT = 1e-7
# The most parts of one cell that are divided at once: in general, and while its sign is in doubt.
_MOST_PARTS, _MOST_PARTS_FOR_SIGN = 256, 1024
_ROUNDS_PER_DIMENSION = 24
_CELLS_PER_BATCH = 2**12
# A gentle expression changes by at most this share of its size within the coordinates' noise.
_GENTLE = 1e-6


class Ranges(NamedTuple):
    """What is proven of a scalar on each cell: (n,).

    Attributes:
        low: A bound from below,
        high: and one from above.
        rough: Whether it may hold a switch, or a feature that no rule resolves.
        extra: The degrees that the rule needs beyond the given one.
    """

    low: np.ndarray
    high: np.ndarray
    rough: np.ndarray
    extra: np.ndarray


def enclose_scalar(cells: Simplices, expr: Expr, degree: int) -> Ranges:
    """Bounds on each cell, and whether a rule of some degree may fail there. Not collective."""
    sampler, region = Sampler(expr, cells, native=True), Region.of_cells(cells)
    whole = region.whole()
    low, high = np.empty((2, len(whole)))
    rough, extra = np.zeros(len(whole), dtype=bool), np.zeros(len(whole), dtype=int)
    for rows in slices(len(whole), _CELLS_PER_BATCH):
        found = enclose(sampler, region, whole[rows], noise=_MESH_NOISE)
        low[rows], high[rows] = _refined(sampler, region, whole[rows], found)
        rough[rows] = found.switch > 0
        parts = whole[rows][_is_rough(found, degree) & ~rough[rows]]
        for degrees, halvings in _RULES[cells.dim]:
            if not len(parts):
                break
            extra[parts.members], parts = degrees, parts.halved(halvings)
            parts = parts[_is_rough(enclose(sampler, region, parts, noise=_MESH_NOISE), degree)]
            flat = low[parts.members] > (1 - _FLAT) * high[parts.members]
            rough[parts.members[flat]], parts = True, parts[~flat]
        rough[parts.members] = True
    return Ranges(low, high, rough, extra * ~rough)


def is_gentle(cells: Simplices, expr: Expr) -> bool:
    """Whether a continuous scalar provably has no step too narrow for its gradient. Collective."""
    region = Region.of_cells(cells)
    # The cells are enlarged, so that a step along a facet lies inside them.
    values, slopes = (
        enclose(Sampler(part, cells, native=True), region, region.whole(), noise=-COORDINATE_NOISE)
        for part in (expr, ufl.grad(expr))
    )
    size, slope = (
        np.max(cells.msh.comm.allgather(np.abs(ends).max(initial=0.0)))
        for ends in ([values.least, values.most], [slopes.low, slopes.high])
    )
    return bool(slope * COORDINATE_NOISE * np.abs(cells.box).max() <= _GENTLE * size < np.inf)


def _is_rough(found: Enclosure, degree: int) -> np.ndarray:
    size = np.maximum(-found.least[0], found.most[0])
    variation = np.minimum(found.most[0] - found.least[0], size)
    return ~(found.misfit(degree) <= _TRUSTED * variation + _MESH_NOISE * size)


def _refined(
    sampler: Sampler, region: Region, parts: Parts, found: Enclosure
) -> tuple[np.ndarray, np.ndarray]:
    """Branch and bound on consecutive cells. Row 0 of each array is for -expr, row 1 for expr."""
    first, count = parts.members[0], len(parts)
    seen, bounds = np.full((2, 2, count), -np.inf)
    with np.errstate(invalid="ignore"):
        for rounds_left in reversed(range(_ROUNDS_PER_DIMENSION * region.dim)):
            owners, ends = parts.members - first, np.array([-found.low[0], found.high[0]])
            for side, values in enumerate((-found.least[0], found.most[0])):
                np.fmax.at(seen[side], owners, values)
            # What the shrunken part leaves out, if the expression has no switch along its rim.
            rim = np.nan_to_num(ends.sum(axis=0), posinf=0.0) * region.shrinkage(parts, _MESH_NOISE)
            ends += np.where((found.switch == 0) & (ends != 0), 2 * rim, 0.0)
            known = seen[:, owners]
            loose = ends > known + _TIGHT * np.abs(known)
            # Below, only a positive expression is refined; above, not one that just touches zero.
            loose[0] &= -known[0] > 1e-10 * known[1]
            loose[1] &= ends[1] > 1e-3 * known[0]
            counts = np.bincount(owners[loose.any(axis=0)], minlength=count)[owners]
            doubt = (loose[0] & (ends[0] >= 0)) | np.isinf(ends).any(axis=0)
            active = loose.any(axis=0) & (
                counts <= np.where(doubt, _MOST_PARTS_FOR_SIGN, _MOST_PARTS)
            )
            active &= rounds_left > 0
            for side in range(2):
                np.maximum.at(bounds[side], owners[~active], ends[side, ~active])
            if not active.any():
                break
            plane = active & (found.switch == PLANE)
            cut = parts[plane].cut(found.heights[:1, :, plane].T)
            parts = Parts.joined([cut, region.halved(parts[active & ~plane])])
            found = enclose(sampler, region, parts, noise=_MESH_NOISE)
    return -bounds[0], bounds[1]
