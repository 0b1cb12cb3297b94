"""Quadrature on the cells' true shapes, for fields that are polynomials on them or on their splits.

A curved cell is the image of its straight simplex under a map with the gradient A. A field on it
is given by its pull-back to that simplex.
"""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.simplices import Simplices, adjugates
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import children, degree_of, hats, legendre

__all__ = ["Points", "Rule", "differentiate", "points_by_degree", "rule_of", "true_volumes"]

# Cells are taken in chunks of about this many points: few enough to stay in cache, and enough
# to hide what it costs to start sampling an expression.
_CHUNK = 2**15


class Rule:
    """A rule of some degree on the reference cell, or on each child of its barycentric split."""

    def __init__(self, dim: int, degree: int, split: bool) -> None:
        self.dim, self.split = dim, split
        self._plain, weights = polynomials.quadrature(dim, max(degree, 1))
        if (weights < 0).any():  # Squares must have integrals that are not negative.
            self._plain, weights = polynomials.quadrature(dim, degree + 1)
        self.points, self.weights = self._plain, weights
        if split:
            self.points = (hats(self._plain) @ children(dim)).reshape(-1, dim)
            self.weights = np.tile(weights, dim + 1) / (dim + 1)
        self._tables: dict[tuple[int, bool], np.ndarray] = {}

    def basis(self, modes: int, split: bool = False) -> np.ndarray:
        """(points, modes) for a cell's basis; or (a child's points, its modes) for the split's."""
        if (modes, split) not in self._tables:
            degree = degree_of(self.dim, modes)
            table = legendre(degree, self._plain if split else self.points).T
            self._tables[modes, split] = table * (np.sqrt(self.dim + 1) if split else 1.0)
        return self._tables[modes, split]

    def on(self, cells: Simplices, rows: np.ndarray) -> Iterator["Points"]:
        """The points on ascending cells, in chunks that are all straight or all curved."""
        step, bent = max(4, _CHUNK // len(self.points)), np.isin(rows, cells.curved)
        for chosen, curved in ((rows[~bent], False), (rows[bent], True)):
            for start in range(0, len(chosen), step):
                yield Points(cells, self, chosen[start : start + step], curved)


@cache
def rule_of(dim: int, degree: int, split: bool = False) -> Rule:
    """The rule, with the tables that it has built so far."""
    return Rule(dim, degree, split)


def points_by_degree(
    cells: Simplices, rows: np.ndarray, degrees: np.ndarray, split: bool = False
) -> Iterator["Points"]:
    """The points on ascending cells, each of which has a rule of its own degree."""
    for degree in np.unique(degrees).tolist():
        yield from rule_of(cells.dim, degree, split).on(cells, rows[degrees == degree])


class Points:
    """A rule's Q points on some cells. Values have the shape (rows, Q, ...)."""

    def __init__(self, cells: Simplices, rule: Rule, rows: np.ndarray, curved: bool) -> None:
        self.cells, self.rule, self.rows, self.curved = cells, rule, rows, curved

    @cached_property
    def weights(self) -> np.ndarray:
        """(rows, Q), for integrals over the true cells."""
        weights = np.outer(self.cells.determinants[self.rows], self.rule.weights)
        return weights * self.dilations if self.curved else weights

    @cached_property
    def maps(self) -> np.ndarray:
        """A on curved cells: (rows, Q, d, d)."""
        return np.eye(self.cells.dim) + self.values(self._bending)

    @cached_property
    def map_slopes(self) -> np.ndarray:
        """∂A/∂y, along the straight cell's coordinates: (rows, Q, d, d, d)."""
        return self.values(differentiate(self._bending, self.cells.inverses[self.rows]))

    @property
    def cofactors(self) -> np.ndarray:
        """det A · A⁻ᵀ: (rows, Q, d, d)."""
        return self._adjugates[0].mT

    @property
    def dilations(self) -> np.ndarray:
        """det A: (rows, Q)."""
        return self._adjugates[1]

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """From Legendre coefficients (rows, modes, ...) on these cells."""
        count, modes, *shape = coefficients.shape
        values = self.rule.basis(modes) @ coefficients.reshape(count, modes, -1)
        return values.reshape(count, -1, *shape)

    def split_values(self, coefficients: np.ndarray) -> np.ndarray:
        """From coefficients (rows, modes of each child in turn, ...) on these cells' splits."""
        count, modes, *shape = coefficients.shape
        modes //= self.cells.dim + 1
        by_child = coefficients.reshape(count * (self.cells.dim + 1), modes, -1)
        return (self.rule.basis(modes, split=True) @ by_child).reshape(count, -1, *shape)

    def sample(self, sampler: Sampler) -> np.ndarray:
        """The values of a UFL expression."""
        return sampler.at(self.rows, self.rule.points)

    def true_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """From gradients (rows, Q, d, d) along the straight cell's coordinates."""
        if not self.curved:
            return gradients
        return gradients @ self.cofactors.mT / self.dilations[..., None, None]

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """Over each cell: (rows, ...)."""
        return np.einsum("nq,nq...->n...", self.weights, values)

    def products(
        self, a: np.ndarray, b: np.ndarray, weight: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """∫ weight a·b over each cell, (rows,), with a weight (rows, Q or 1)."""
        a, b = (values.reshape(*self.weights.shape, -1) for values in (a, b))
        return np.einsum("nq,nq->n", np.einsum("nqi,nqi->nq", a, b), self.weights * weight)

    def project(self, values: np.ndarray, modes: int) -> np.ndarray:
        """The Legendre coefficients (rows, modes, ...) of the pull-back's projection."""
        moments = self.rule.basis(modes).T * self.rule.weights
        flat = moments @ values.reshape(*values.shape[:2], -1)
        return flat.reshape(len(values), modes, *values.shape[2:])

    def split_project(self, values: np.ndarray, modes: int) -> np.ndarray:
        """The same with ``modes`` on each child: (rows, (d + 1) modes, ...)."""
        basis = self.rule.basis(modes, split=True)
        by_child = values.reshape(len(values) * (self.cells.dim + 1), len(basis), -1)
        flat = (basis.T * self.rule.weights[: len(basis)]) @ by_child
        return flat.reshape(len(values), -1, *values.shape[2:])

    @cached_property
    def _bending(self) -> np.ndarray:
        cells = self.cells
        displacement = cells.displacement[cells.curved.searchsorted(self.rows)]
        return differentiate(displacement, cells.inverses[self.rows])

    @cached_property
    def _adjugates(self) -> tuple[np.ndarray, np.ndarray]:
        adjugate, determinant = adjugates(self.maps.reshape(-1, *self.maps.shape[2:]))
        return adjugate.reshape(self.maps.shape), determinant.reshape(self.maps.shape[:2])


def differentiate(coefficients: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """From Legendre coefficients (n, modes, ...) to the gradient's: (n, fewer modes, ..., d)."""
    (count, modes, *shape), dim = coefficients.shape, inverses.shape[-1]
    size = int(np.prod(shape))
    table = _gradient_table(dim, modes, size)
    reference = coefficients.reshape(count, modes * size) @ table
    lower = table.shape[1] // (size * dim)
    return (reference.reshape(count, lower * size, dim) @ inverses).reshape(
        count, lower, *shape, dim
    )


@cache
def _gradient_table(dim: int, modes: int, size: int) -> np.ndarray:
    degree = degree_of(dim, modes)
    partials = polynomials.derivatives(dim, degree)[
        :, : polynomials.num_modes(dim, max(degree - 1, 0))
    ]
    return np.einsum("bmn,ac->namcb", partials, np.eye(size)).reshape(modes * size, -1)


def true_volumes(cells: Simplices) -> np.ndarray:
    """The volumes (n,) of the cells as they are curved."""
    volumes = cells.volumes.copy()
    for points in rule_of(cells.dim, cells.dim * (cells.geometry_degree - 1)).on(
        cells, cells.curved
    ):
        volumes[points.rows] = points.weights.sum(axis=1)
    return volumes
