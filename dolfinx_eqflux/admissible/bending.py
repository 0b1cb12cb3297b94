"""Carries a lifting from the straight cells onto the curved ones. docs/curved.md has the proof.

There det A div z = cof A : ∇ẑ for the pull-back ẑ. Facet bubbles restore each cell's net flux, and
a Piola-mapped bubble removes the rest of the divergence.
"""

from dataclasses import replace

import numpy as np

from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.points import rule_of
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import (
    boundary_nodes,
    facet_interpolation,
    num_modes,
)

__all__ = ["FluxGains", "add_bubbles", "cofactor_degree"]

# By dimension, the highest degree of a bubble. What it leaves of the divergence is a defect.
_HIGHEST = {2: 16, 3: 9}


def cofactor_degree(cells: Simplices) -> int:
    """The degree of cof A."""
    return (cells.dim - 1) * (cells.geometry_degree - 1)


class FluxGains:
    """What the curved facets of some cells (ascending) add to a field's flux. Collective."""

    def __init__(self, cells: Simplices, rows: np.ndarray, degree: int) -> None:
        mask = np.zeros_like(cells.exterior)
        mask[rows] = True
        self._facets, self._count = Facets(cells, mask), len(rows)
        self._on_facet, self._fit = facet_interpolation(cells.dim, degree)
        weights = boundary_nodes(cells.dim, degree)[self._on_facet[0], 1:] / degree
        self._bubble = weights.prod(axis=1)[:, None] * self._facets.normals[:, None]

    def of(self, values: np.ndarray) -> np.ndarray:
        """The true outflows less the straight ones (rows, d + 1), for nodal values (rows, N, d)."""
        facets = self._facets
        traces = self._fit @ values[:, self._on_facet].reshape(self._bubble.shape)
        gains = facets.fluxes(traces) - (facets.integrals(traces) * facets.normals).sum(axis=1)
        return gains.reshape(self._count, len(self._on_facet))

    def bubbles(self, gains: np.ndarray) -> np.ndarray:
        """The nodal values (rows, N, d) of normal facet bubbles with these true outflows."""
        sizes = gains.ravel() / self._facets.fluxes(self._fit @ self._bubble)
        parts = (sizes[:, None, None] * self._bubble).reshape(*gains.shape, *self._bubble.shape[1:])
        values = np.zeros((self._count, self._on_facet.max() + 1, self._bubble.shape[2]))
        for facet, nodes in enumerate(self._on_facet):
            values[:, nodes] += parts[:, facet]
        return values


def add_bubbles(field: SplitField, sources: np.ndarray | None) -> SplitField:
    """The field with det A div = ``sources`` (curved rows, modes), but for cell means."""
    cells, rows = field.cells, field.curved_rows
    degree = min(field.degree + cofactor_degree(cells), _HIGHEST[cells.dim])
    modes = num_modes(cells.dim, degree - 1)
    bubbles = np.empty((len(rows), (cells.dim + 1) * modes))
    rule = rule_of(cells.dim, degree + field.degree + cofactor_degree(cells) - 2, split=True)
    for points in rule.on(cells, rows):
        at = rows.searchsorted(points.rows)
        missing = -np.einsum("nqii->nq", field.gradients(points)) * points.dilations
        if sources is not None:
            missing += points.values(sources[at])
        bubbles[at] = points.split_project(missing, modes)
    return replace(field, bubble_degree=degree, bubbles=bubbles)
