"""The boundary term: a divergence-free field for what a low degree leaves of the Dirichlet data."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from dolfinx_eqflux.admissible.split import split_tables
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


@dataclass(frozen=True)
class Remainder:
    """Cell norms (n,) of a gradient.

    Attributes:
        cells: Of the field that lifts the remainder.
        changes: Of its change between the two interpolants, plus what the finer one misses.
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
    data: WallValues, lifted: np.ndarray, degree: int, scale: float = 0.0
) -> Remainder:
    """Lift g less its interpolant ``lifted`` of a degree, which has the same facet fluxes."""
    cells, walls, exact = data.boundary.cells, data.boundary.walls, data.boundary.velocity.degree
    norms = np.zeros((2, len(cells.volumes)))
    if exact is not None and exact <= degree:
        return Remainder(*norms)
    fine, coarse = (j + max(0, degree - 4) for j in _DEGREES[cells.dim])
    fine = min(fine, exact or fine)
    is_exact = fine == exact
    target = data.with_fluxes(data.interpolate(fine))
    lower = [lifted] if is_exact else [lifted, data.interpolate(coarse)]

    skeleton, tables = Skeleton(cells, fine), split_tables(cells.dim, fine)
    touched = np.flatnonzero(skeleton.touches(walls).any(axis=1))
    owners = skeleton.near[touched]
    operators = CellGradients(cells.jacobians[owners], tables)
    fields = []
    for row, interpolant in zip(norms, lower, strict=False):
        values = skeleton.spread(walls, target - padded(interpolant, target.shape[1]))
        if cells.dim == 3:
            _extend_into_faces(skeleton, values, ~walls.mask[skeleton.near])
        fields.append(values[touched])
        for chunk, part in operators.chunks():
            gradient = part.boundary_gradient(values[touched[chunk]])
            row[owners[chunk]] = np.sqrt((gradient**2).sum(axis=(1, 2, 3)))
    if not is_exact:
        heights = cells.determinants[walls.owners] / walls.determinants
        norms[1] += walls.to_cells(data.misses(target, fine) * np.sqrt(_THINNEST / heights))
    return Remainder(norms[0], norms[1], fine, owners, fields[0])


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
