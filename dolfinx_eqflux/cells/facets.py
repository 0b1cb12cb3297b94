"""Sets of boundary facets. A facet's frame has its vertices in sorted order."""

import numpy as np

from dolfinx_eqflux.cells.simplices import Simplices, other_vertices
from dolfinx_eqflux.elements.polynomials import (
    constant_mode,
    derivatives,
    legendre,
    quadrature,
    traces,
)

__all__ = ["Facets"]

# What is left of a cell's displacement on a straight facet, relative to the cell's size.
_TRACE_ROUND_OFF = 1e-13


class Facets:
    """The F facets that a mask (n, d + 1) selects.

    Attributes:
        owners: (F,), each facet's cell.
        corners: (F,), the cell's sorted vertex opposite it.
        exists: Whether any rank has one.
        vertices: The index (F, d) of its vertices in the cells' arrays (n, d + 1).
        coordinates: (F, d, d), of its vertices.
        determinants: (F,), its measure over that of the reference facet.
        normals: (F, d), outward and of unit length.
        curved: (F,), whether the true facet is displaced from the straight one, which all of the
            above describe.
        warped: (F,), whether it leaves its plane; the flat end of a round pipe does not.
        displacement: (curved facets, facet modes, d), the trace of the cell's.
    """

    def __init__(self, cells: Simplices, mask: np.ndarray) -> None:
        self.cells, self.mask = cells, mask
        self.exists: bool = cells.msh.comm.allreduce(int(mask.sum())) > 0
        self.owners, self.corners = np.nonzero(mask)
        self.vertices = self.owners[:, None], other_vertices(cells.dim)[self.corners]
        self.coordinates = cells.coordinates[self.vertices]
        scaled = cells.normals(self.owners)[np.arange(len(self)), self.corners]
        self.determinants = np.linalg.norm(scaled, axis=1)
        self.normals = scaled / self.determinants[:, None]
        self.curved = np.isin(self.owners, cells.curved)
        owners, corners = self.owners[self.curved], self.corners[self.curved]
        bulges = cells.displacement[cells.curved.searchsorted(owners)]
        bulges = traces(cells.dim, cells.geometry_degree)[corners] @ bulges
        bent = np.abs(bulges).max(axis=(1, 2)) > _TRACE_ROUND_OFF * cells.diameters[owners]
        self.curved[self.curved], self.displacement = bent, bulges[bent]
        heights = np.abs(self.displacement @ self.normals[self.curved, :, None]).max(axis=(1, 2))
        self.warped = self.curved.copy()
        self.warped[self.curved] = heights > _TRACE_ROUND_OFF * cells.diameters[owners[bent]]

    def __len__(self) -> int:
        return len(self.owners)

    def integrals(self, coefficients: np.ndarray) -> np.ndarray:
        """The integrals (F, d) of vectors with Legendre coefficients (F, modes, d)."""
        return coefficients[:, 0] * self.determinants[:, None] / constant_mode(self.cells.dim - 1)

    def fluxes(self, coefficients: np.ndarray) -> np.ndarray:
        """The integrals (F,) of their normal parts over the true facets."""
        fluxes = (self.integrals(coefficients) * self.normals).sum(axis=1)
        if self.curved.any():
            dim = self.cells.dim - 1
            degree = dim * (self.cells.geometry_degree - 1)
            points, weights = quadrature(dim, 2 * degree)
            moments = legendre(degree, points) * weights @ self._curved_areas(points)
            modes = min(moments.shape[1], coefficients.shape[1])
            products = moments[:, :modes] * coefficients[self.curved, :modes]
            fluxes[self.curved] = products.sum(axis=(1, 2))
        return fluxes

    def areas(self, points: np.ndarray) -> np.ndarray:
        """The true outward normal times the surface element (F, Q, d), at points (Q, d - 1)."""
        areas = np.repeat((self.normals * self.determinants[:, None])[:, None], len(points), axis=1)
        if self.curved.any():
            areas[self.curved] = self._curved_areas(points)
        return areas

    def _curved_areas(self, points: np.ndarray) -> np.ndarray:
        degree, corners = self.cells.geometry_degree, self.coordinates[self.curved]
        slopes = legendre(degree, points).T @ derivatives(self.cells.dim - 1, degree)
        edges = (corners[:, 1:] - corners[:, :1]).transpose(1, 0, 2)
        outward = np.sign((_cross(edges) * self.normals[self.curved]).sum(axis=1))
        tangents = edges[:, :, None] + slopes[:, None] @ self.displacement
        return outward[:, None, None] * _cross(tangents)

    def normal_parts(self, vectors: np.ndarray) -> np.ndarray:
        """(v·n) n for vectors (F, ..., d)."""
        return vectors @ self.normals[:, :, None] * self.normals[:, None]

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """The L² norms (F,) of vectors with Legendre coefficients (F, modes, d)."""
        return np.sqrt(self.determinants * (coefficients**2).sum(axis=(1, 2)))

    def touched_vertices(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Whether each of the rank's vertices lies on one of the chosen facets, on any rank."""
        corners = self.cells.local_vertices[self.vertices][chosen]
        return self.cells.sums(0, corners, np.ones(corners.shape)) > 0

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Add values (F, ...) up on the facets' cells: (n, ...)."""
        sums = np.zeros((len(self.mask), *values.shape[1:]))
        np.add.at(sums, self.owners, values)
        return sums


def _cross(tangents: np.ndarray) -> np.ndarray:
    """From d - 1 vectors (d - 1, ..., d), the normal (..., d) whose length is their measure."""
    return tangents[0, ..., ::-1] * [1, -1] if len(tangents) == 1 else np.cross(*tangents)
