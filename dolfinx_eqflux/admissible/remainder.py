"""The boundary term: a divergence-free field for what a low degree leaves of the Dirichlet data."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from dolfinx_eqflux.admissible.split import split_tables
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import padded, regular_jacobian
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.problem.walls import WallValues

__all__ = ["Remainder", "lift_remainder"]

# By dimension, the degrees of the two interpolants that stand for data that are no polynomial.
_DEGREES = {2: (12, 8), 3: (8, 6)}
# What the finer one misses is weighed as if it filled a layer this many times thinner than a cell.
_THINNEST = 256
# What it misses on a narrower part counts this many times its height.
_NARROW = 4
# An interpolant of so many degrees more than the lifting's is tried first. It serves if what it
# misses is below these shares of the bound, or of the boundary term.
_FIRST_GAIN = 2
_BESIDE_BOUND, _BESIDE_TERM = 5e-3, 5e-2


@dataclass(frozen=True)
class Remainder:
    """Cell norms (n,) of a gradient.

    Attributes:
        cells: Of the field that lifts the remainder.
        changes: Of what stands in for the rest: what its degree misses, and errors in fluxes.
        degree: That of the field, or zero if there is none.
        rows: The cells, ascending, on which it is not zero.
        values: (rows, N, d), at their boundary nodes of that degree.
    """

    cells: np.ndarray
    changes: np.ndarray
    degree: int = 0
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))


def lift_remainder(
    data: WallValues, lifted: np.ndarray, degree: int, scale: float | None = 0.0
) -> Remainder:
    """Lift g less its interpolant ``lifted`` of a degree, which has the same facet fluxes.

    A low degree stands for g if what it misses is negligible beside ``scale``. Without one, the
    degree is fixed, as in the paper's settings. Collective.
    """
    cells, walls, exact = data.boundary.cells, data.boundary.walls, data.boundary.velocity.degree
    leaks = _leaks(data)
    if exact is not None and exact <= degree:
        return Remainder(np.zeros_like(leaks), leaks)
    fine, coarse = (j + max(0, degree - 4) for j in _DEGREES[cells.dim])
    if exact is not None and exact <= fine:
        return _Rung(data, exact).remainder(lifted, leaks)

    def norm(parts: np.ndarray) -> float:
        return float(np.sqrt(cells.msh.comm.allreduce(parts @ parts)))

    if scale is not None:
        # A flat cell needs a steep field to carry values on its long side.
        owners = walls.owners
        flatness = (cells.inverses[owners] ** 2).sum(axis=(1, 2)) * cells.diameters[owners] ** 2
        rung = _Rung(data, degree + _FIRST_GAIN)
        missed = walls.to_cells(rung.missed() * flatness)
        remainder = rung.remainder(lifted, leaks + missed)
        if norm(missed) <= max(_BESIDE_BOUND * scale, _BESIDE_TERM * norm(remainder.cells)):
            return remainder
    rung = _Rung(data, fine)
    changes = rung.remainder(data.interpolate(coarse), leaks).cells + walls.to_cells(rung.missed())
    return rung.remainder(lifted, leaks + changes)


class _Rung:
    """The interpolant of some degree that stands for g, with g's facet fluxes."""

    def __init__(self, data: WallValues, degree: int) -> None:
        self._data, self._degree = data, degree
        self._target = data.with_fluxes(data.interpolate(degree))
        self._skeleton = Skeleton(data.boundary.cells, degree)

    def missed(self) -> np.ndarray:
        """A generous weight (F,) for what it leaves of g."""
        cells, walls = self._data.boundary.cells, self._data.boundary.walls
        heights = cells.determinants[walls.owners] / walls.determinants
        norms, narrow = self._data.misses(self._target, self._degree)
        return np.maximum(norms * np.sqrt(_THINNEST / heights), _NARROW * narrow)

    def remainder(self, lower: np.ndarray, changes: np.ndarray) -> Remainder:
        """The field that lifts its difference from another interpolant."""
        cells, walls, skeleton = self._skeleton.cells, self._data.boundary.walls, self._skeleton
        values = skeleton.spread(walls, self._target - padded(lower, self._target.shape[1]))
        if cells.dim == 3:
            _extend_into_faces(skeleton, values, ~walls.mask[skeleton.near])
        touched = values.any(axis=(1, 2))
        rows, values, norms = skeleton.near[touched], values[touched], np.zeros(len(cells.volumes))
        operators = CellGradients(cells.jacobians[rows], split_tables(cells.dim, self._degree))
        for chunk, part in operators.chunks():
            gradient = part.boundary_gradient(values[chunk])
            norms[rows[chunk]] = np.sqrt(np.einsum("nmij,nmij->n", gradient, gradient))
        return Remainder(norms, changes, self._degree, rows, values)


def _leaks(data: WallValues) -> np.ndarray:
    """The cell norms (n,) of a Poiseuille flow that carries the fluxes' error through each piece.

    Its channel has the piece's volume V, and the width w = 2V / surface in every direction.
    """
    cells, pieces = data.boundary.cells, data.boundary.cells.pieces
    if not data.flux_errors.any():
        return np.zeros(len(cells.volumes))
    surface = Facets(cells, cells.exterior)
    areas = pieces.sums(surface.determinants, surface.owners) / (cells.dim - 1)
    slopes = data.flux_errors / (2 * pieces.sums(cells.volumes) / areas) ** cells.dim
    return slopes[pieces.labels] * np.sqrt(12 * cells.volumes)


def _extend_into_faces(skeleton: Skeleton, values: np.ndarray, faces: np.ndarray) -> None:
    """In place, fill the chosen faces (near, 4) from the values (near, N, 3) on their edges."""
    for nodes, chosen in zip(skeleton.on_facet, faces.T, strict=True):
        part = np.ix_(np.flatnonzero(chosen), nodes)
        values[part] = _face_extension(skeleton.degree) @ values[part]


@cache
def _face_extension(degree: int) -> np.ndarray:
    """Keeps a face's edge nodes, and fills the rest with mean zero and the least gradient."""
    weights = polynomials.boundary_nodes(3, degree)
    weights = weights[weights[:, 0] == 0, 1:]
    inner = weights.all(axis=1)
    basis = np.linalg.inv(polynomials.legendre(degree, weights[:, 1:] / degree).T)
    frame = np.linalg.inv(regular_jacobian(2)).T
    slopes = (
        np.tensordot(frame, polynomials.derivatives(2, degree), 1).reshape(-1, len(basis)) @ basis
    )
    rows = np.vstack([slopes[:, inner].T @ slopes, basis[:1]])
    system = np.column_stack([rows[:, inner], np.append(basis[0, inner], 0.0)])
    extension = np.diag(~inner).astype(float)
    extension[np.ix_(inner, ~inner)] = -np.linalg.solve(system, rows[:, ~inner])[:-1]
    return extension
