"""Continuous vector fields on the barycentric splits, and their values on the true cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_eqflux.admissible.split import bubble_tables, split_tables
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.jit import kernel
from dolfinx_eqflux.cells.points import Points
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import facet_interpolation
from dolfinx_eqflux.patches.gradients import CellGradients, GradientTables

__all__ = ["SplitField"]


@dataclass(frozen=True)
class SplitField:
    """A field that is a polynomial on each child, plus on curved cells a Piola-mapped bubble.

    Attributes:
        cells: The owned cells.
        degree: That of the polynomials.
        rows: The ascending cells outside which it is zero.
        dofs: (rows, dofs), in the ``whole`` space of ``split_tables``.
        bubble_degree: That of the bubbles, or zero if there are none.
        bubbles: (curved rows, modes), the divergence of each before it is mapped.
    """

    cells: Simplices
    degree: int
    rows: np.ndarray
    dofs: np.ndarray
    bubble_degree: int = 0
    bubbles: np.ndarray | None = None

    @cached_property
    def curved_rows(self) -> np.ndarray:
        """The curved cells among ``rows``."""
        return np.intersect1d(self.rows, self.cells.curved)

    def gradients(self, points: Points) -> np.ndarray:
        """(rows, Q, d, d), at the points of a split rule."""
        slopes = np.ascontiguousarray(_slopes(points, *self._polynomial(points)))
        if points.curved and self.bubbles is not None:
            bubble = self._bubble(points)
            fields = slopes, _values(points, *bubble), _slopes(points, *bubble)
            geometry = points.maps, points.map_slopes, points.cofactors.mT, points.dilations
            _add_mapped(*map(np.ascontiguousarray, (*fields, *geometry)))
        return points.true_gradients(slopes)

    def values(self, points: Points) -> np.ndarray:
        """(rows, Q, d), likewise."""
        values = _values(points, *self._polynomial(points))
        if points.curved and self.bubbles is not None:
            bubble = _values(points, *self._bubble(points)) / points.dilations[..., None]
            values += np.einsum("nqij,nqj->nqi", points.maps, bubble)
        return values

    def scaled_gradients(self, rows: np.ndarray) -> np.ndarray:
        """On some straight cells, (rows, modes, d, d), whose Euclidean norm is that in L²."""
        tables = split_tables(self.cells.dim, self.degree).whole
        operators = CellGradients(self.cells.jacobians[rows], tables)
        return operators.gradient(_rows_of(self.dofs, self.rows, rows))

    def traces(self, facets: Facets) -> np.ndarray:
        """Its Legendre coefficients (F, modes, d) on some facets. The bubbles have none."""
        dim, tables = self.cells.dim, split_tables(self.cells.dim, self.degree).whole
        on_facet, fit = facet_interpolation(dim, self.degree)
        values = _rows_of(self.dofs, self.rows, facets.owners)[:, tables.num_bubbles :]
        values = values.reshape(len(facets), values.shape[1] // dim, dim)
        return fit @ values[np.arange(len(facets))[:, None], on_facet[facets.corners]]

    def plus(self, other: "SplitField | None", factors: np.ndarray | None = None) -> "SplitField":
        """The sum with a field of the same kind, which is first scaled by factors (n,) if given."""
        if other is None:
            return self
        scales = np.ones((len(self.cells.volumes), 1)) if factors is None else factors[:, None]
        bubbles = self.bubbles
        if bubbles is not None and other.bubbles is not None:
            bubbles = bubbles + scales[self.curved_rows] * other.bubbles
        return replace(self, dofs=self.dofs + scales[self.rows] * other.dofs, bubbles=bubbles)

    def _polynomial(self, points: Points) -> tuple[GradientTables, np.ndarray]:
        dofs = _rows_of(self.dofs, self.rows, points.rows)
        return split_tables(self.cells.dim, self.degree).whole, dofs

    def _bubble(self, points: Points) -> tuple[GradientTables, np.ndarray]:
        assert self.bubbles is not None
        dofs = _rows_of(self.bubbles, self.curved_rows, points.rows)
        return bubble_tables(self.cells.dim, self.bubble_degree), dofs


@kernel
def _add_mapped(
    total: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    maps: np.ndarray,
    bends: np.ndarray,
    adjugates: np.ndarray,
    dilations: np.ndarray,
) -> None:
    """Add the gradient of A b / det A, by the product rule, from b's values and slopes."""
    dim = values.shape[2]
    for n, q in np.ndindex(dilations.shape):
        inverse = 1 / dilations[n, q]
        for k in range(dim):
            growth = 0.0
            for i in range(dim):
                for j in range(dim):
                    growth += adjugates[n, q, j, i] * bends[n, q, i, j, k] * inverse
            for i in range(dim):
                change = 0.0
                for j in range(dim):
                    change += maps[n, q, i, j] * (slopes[n, q, j, k] - values[n, q, j] * growth)
                    change += bends[n, q, i, j, k] * values[n, q, j]
                total[n, q, i, k] += change * inverse


def _rows_of(array: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """From an array on the ascending ``rows``, one on the wanted cells; zero on any others."""
    places = rows.searchsorted(wanted)
    present = places < len(rows)
    present[present] = rows[places[present]] == wanted[present]
    if present.all():
        return array[places]
    result = np.zeros((len(wanted), array.shape[1]))
    result[present] = array[places[present]]
    return result


def _slopes(points: Points, tables: GradientTables, dofs: np.ndarray) -> np.ndarray:
    # With these weights, the operators give plain coefficients.
    weights = 1 / points.cells.determinants[points.rows]
    operators = CellGradients(points.cells.jacobians[points.rows], tables, weights)
    return points.split_values(operators.gradient(dofs))


def _values(points: Points, tables: GradientTables, dofs: np.ndarray) -> np.ndarray:
    operators = CellGradients(points.cells.jacobians[points.rows], tables)
    return points.split_values(operators.values(dofs))
