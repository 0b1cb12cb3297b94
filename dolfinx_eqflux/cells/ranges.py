"""Proven bounds on a scalar expression in each cell. docs/data.md describes the method."""

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.enclosures.parts import Parts, Region
from dolfinx_eqflux.cells.enclosures.walk import PLANE, Enclosure, enclose
from dolfinx_eqflux.cells.sampling import Sampler, slices
from dolfinx_eqflux.cells.simplices import Simplices

__all__ = ["enclose_scalar"]

# A bound is tight if it is within this share of a value that was seen.
_TIGHT = 0.1
# A switch follows a facet if it is this near, relative to the coordinates: mesh generators are
# less exact than arithmetic.
_MESH_NOISE = 1e-12
# A rule is trusted if its polynomials miss this share of the variation at most, on parts of half
# the cell's size.
_TRUSTED = 1e-3
# The most parts of one cell that are divided at once: in general, and while its sign is in doubt.
_MOST_PARTS, _MOST_PARTS_FOR_SIGN = 256, 1024
_ROUNDS_PER_DIMENSION = 24
_CELLS_PER_BATCH = 2**11


def enclose_scalar(
    cells: Simplices, expr: Expr, degree: int | None, tight_below: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bounds on each cell, and whether quadrature may fail there. Not collective.

    Args:
        cells: The cells.
        expr: A scalar.
        degree: That of the rule in question, or ``None`` if there is none.
        tight_below: Whether the bound from below is worth refining, as the other is.

    Returns:
        ``low``, ``high`` and ``rough``, each (n,). A rough cell may hold a switch, or a feature
        that the rule does not resolve.
    """
    sampler, region = Sampler(expr, cells, native=True), Region.of_cells(cells)
    whole = region.whole()
    low, high, rough = np.empty(len(whole)), np.empty(len(whole)), np.zeros(len(whole), dtype=bool)
    for rows in slices(len(whole), _CELLS_PER_BATCH):
        found = enclose(sampler, region, whole[rows], noise=_MESH_NOISE)
        low[rows], high[rows] = _refined(sampler, region, whole[rows], found, tight_below)
        if degree is not None:
            doubtful = region.halved(whole[rows][_is_rough(found, degree)], cells.dim + 1)
            halves = enclose(sampler, region, doubtful, noise=_MESH_NOISE)
            rough[rows] = found.switch > 0
            rough[doubtful.members[_is_rough(halves, degree)]] = True
    return low, high, rough


def _is_rough(found: Enclosure, degree: int) -> np.ndarray:
    size = np.maximum(-found.least[0], found.most[0])
    variation = np.minimum(found.most[0] - found.least[0], size)
    return ~(found.misfit(degree) <= _TRUSTED * variation + _MESH_NOISE * size)


def _refined(
    sampler: Sampler, region: Region, parts: Parts, found: Enclosure, tight_below: bool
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
            loose[0] &= tight_below & (-known[0] > 1e-10 * known[1])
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
