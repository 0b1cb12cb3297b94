"""The load on curved cells, pulled back to the straight ones. docs/curved.md says what is kept."""

from dataclasses import replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.approximation import Approximation, approximate
from dolfinx_eqflux.cells.enclosures.parts import Region
from dolfinx_eqflux.cells.facet_data import FacetData
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import num_modes, padded, rotations

__all__ = ["CurvedLoad"]


class CurvedLoad:
    """Pulls data back through the maps from the straight cells onto the true ones. Collective."""

    def __init__(self, cells: Simplices) -> None:
        self._cells = cells
        displacement = np.zeros((len(cells.volumes), *cells.displacement.shape[1:]))
        displacement[cells.curved] = cells.displacement
        field = cells.to_function(displacement, cells.geometry_degree)
        self._bending = ufl.Identity(cells.dim) + ufl.grad(field)

    def traction(self, data: FacetData) -> FacetData:
        """t, times the ratio of the surface elements on the facets of curved cells."""
        facets, cells = data.facets, self._cells
        area = ufl.cofac(self._bending) * ufl.FacetNormal(cells.msh)
        curved, pieces = np.isin(facets.owners, cells.curved), []
        for expr, chosen in data.pieces:
            for part, rows in ((expr, ~curved), (ufl.sqrt(ufl.dot(area, area)) * expr, curved)):
                mask = np.zeros_like(facets.mask)
                mask[facets.mask] = chosen & rows
                if cells.msh.comm.allreduce(int(mask.sum())):
                    pieces.append((part, mask))
        return FacetData(data.name, facets, pieces)

    def force(self, f: Expr, degree: int, rule: int) -> Approximation:
        """The projection of det A f on the curved cells."""
        region = Region.of_cells(self._cells, straight=False)
        return approximate(region, ufl.det(self._bending) * f, degree, rule)

    def force_with_torque(
        self, f: Expr, degree: int, rule: int, openings: Facets, left: np.ndarray
    ) -> Approximation:
        """That, changed as little as it can be so that each cell keeps its true torque.

        Args:
            f: The force.
            degree: The projection's, at least one.
            rule: The least degree of the quadrature.
            openings: The facets with a traction.
            left: (facets, modes, d), the part of it that the stress will not balance.
        """
        cells, rows = self._cells, self._cells.curved
        found = self.force(f, max(degree, cells.geometry_degree), rule)
        modes, kept = found.coefficients.shape[1], num_modes(cells.dim, degree)
        turns = self._turns(modes)
        dropped = found.coefficients.copy()
        dropped[:, :kept] = 0.0
        torques = np.einsum("nima,nma->ni", turns, dropped)

        bent = np.isin(openings.owners, rows)
        owners, top = openings.owners[bent], polynomials.degree_of(cells.dim, modes)
        traces = polynomials.traces(cells.dim, top)[openings.corners[bent]]
        pulls = padded(left[bent], traces.shape[1])[:, : traces.shape[1]]
        pulls = pulls * (openings.determinants[bent] / cells.determinants[owners])[:, None, None]
        at = rows.searchsorted(owners)
        np.add.at(torques, at, np.einsum("fima,fma->fi", turns[at], traces.mT @ pulls))

        low = turns[:, :, :kept]
        amounts = np.linalg.solve(np.einsum("nima,njma->nij", low, low), torques[..., None])
        change = np.einsum("ni,nima->nma", amounts[..., 0], low)
        sizes = np.sqrt(
            cells.determinants[rows] * sum((a**2).sum(axis=(1, 2)) for a in (dropped, change))
        )
        return replace(
            found,
            coefficients=found.coefficients[:, :kept] + change,
            sampled=np.hypot(found.sampled, sizes),
            rests=np.hypot(found.rests, sizes),
        )

    def _turns(self, modes: int) -> np.ndarray:
        """The true cells' rotations, pulled back and with no mean: (curved, c, modes, d)."""
        cells, dim = self._cells, self._cells.dim
        corners = cells.coordinates[cells.curved]
        places = padded(cells.displacement, modes)
        places[:, : dim + 1] += polynomials.hat_coefficients(dim).T @ (corners - corners[:, :1])
        places[:, 0] = 0.0
        return np.einsum("iab,nmb->nima", rotations(dim), places)
