"""Makes walls exactly flat that are so to single precision."""

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.problem.sides import Sides

__all__ = ["facet_widths", "flatten", "single_precision"]

# Rounding to single precision leaves a vertex within this share of its coordinates from a plane.
_SINGLE = 2.0**-22
# Where planes meet, a vertex may have to move this many times as far.
_FARTHEST = 16
# No cell's volume may change by more than this share.
_STRAIN = 1e-2
# So many of the widest sides are made parallel or perpendicular where they nearly are.
_ALIGNED = 64


def single_precision(cells: Simplices) -> float:
    """How far single precision may put a vertex from its wall. Collective."""
    size, points = float(np.abs(cells.box).max()), cells.coordinates
    rounded = cells.msh.comm.allreduce(bool((points.astype(np.float32) == points).all()), MPI.LAND)
    # A mesh in double precision does not lose its features by lying far from the origin.
    return _SINGLE * (size if rounded else min(size, 4 * cells.extent))


def facet_widths(facets: Facets) -> np.ndarray:
    """About each facet's least width: (F,)."""
    spans = np.linalg.norm(np.ptp(facets.coordinates, axis=1), axis=1)
    return facets.determinants / spans ** (facets.cells.dim - 2)


def flatten(facets: Facets) -> Simplices | None:
    """The cells with each nearly flat side on its plane, if a slight move does that. Collective."""
    cells, reach = facets.cells, single_precision(facets.cells)
    sides = Sides(facets, 2 * reach / facet_widths(facets), np.zeros(len(facets)))
    areas, centres = facets.determinants, facets.coordinates.mean(axis=1)
    totals = sides.sums(areas)
    fitted = sides.sums(areas[:, None] * facets.normals)
    fitted /= np.maximum(np.linalg.norm(fitted, axis=1, keepdims=True), np.finfo(float).tiny)
    middles = sides.sums(areas[:, None] * centres) / totals[:, None]
    arms = facets.coordinates - middles[sides.labels, None]
    radii = np.sqrt(sides.sums(areas * (arms**2).sum(axis=2).mean(axis=1)) / totals)
    normals = _aligned(fitted, reach * radii ** (cells.dim - 2) / totals)

    heights = (arms @ normals[sides.labels, :, None])[..., 0]
    # Planes that meet at a small angle would magnify round-off.
    heights *= np.abs(heights) > 4 * np.finfo(float).eps * np.abs(cells.box).max()
    flat = sides.all(np.abs(heights).max(axis=1) <= 2 * reach)
    # A lone facet is flat wherever its vertices go.
    flat &= ((sides.sums(np.ones(len(facets))) > 1) | (normals != fitted).any(axis=1))[sides.labels]
    numbers = sides.gather(cells.vertices[facets.vertices][flat].ravel())
    if not len(numbers):
        return None
    planes = normals[sides.gather(np.repeat(sides.labels[flat], cells.dim))]
    moving, index = np.unique(numbers, return_inverse=True)
    products = np.zeros((len(moving), cells.dim, cells.dim))
    pulls = np.zeros((len(moving), cells.dim))
    np.add.at(products, index, planes[:, :, None] * planes[:, None])
    np.add.at(pulls, index, -planes * sides.gather(heights[flat].reshape(-1, 1)))
    moves = (np.linalg.pinv(products, 1e-10, hermitian=True) @ pulls[..., None])[..., 0]

    if np.abs(moves).max() > _FARTHEST * reach:
        return None

    places = np.minimum(moving.searchsorted(cells.vertices), len(moving) - 1)
    shifts = moves[places] * (moving[places] == cells.vertices)[..., None]
    moved = cells.with_coordinates(cells.coordinates + shifts)
    gentle = cells.msh.comm.allreduce(
        bool((np.abs(moved.volumes / cells.volumes - 1) <= _STRAIN).all()), MPI.LAND
    )
    return moved if gentle else None


def _aligned(normals: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Normals (sides, d) that are parallel or perpendicular where they were so within angles."""
    normals, order = normals.copy(), np.argsort(angles)[:_ALIGNED]
    for count, side in enumerate(order[1:], 1):
        earlier, slack = normals[order[:count]], angles[side] + angles[order[:count]]
        cosines = earlier @ normals[side]
        alike = np.sign(cosines)[:, None] * earlier
        if (parallel := np.linalg.norm(alike - normals[side], axis=1) <= slack).any():
            normals[side] = alike[parallel][0]
        elif (across := np.abs(cosines) <= slack).any():
            basis = scipy.linalg.orth(earlier[across].T, 1e-3)
            turned = normals[side] - basis @ (basis.T @ normals[side])
            normals[side] = turned / np.linalg.norm(turned)
    return normals
