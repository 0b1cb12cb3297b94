"""Sets of boundary facets. A facet's frame has its vertices in sorted order."""

import numpy as np

from dolfinx_eqflux.cells.simplices import Simplices, other_vertices
from dolfinx_eqflux.elements.polynomials import (
    constant_mode,
)

__all__ = ["Facets"]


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

    def __len__(self) -> int:
        return len(self.owners)

    def integrals(self, coefficients: np.ndarray) -> np.ndarray:
        """The integrals (F, d) of vectors with Legendre coefficients (F, modes, d)."""
        return coefficients[:, 0] * self.determinants[:, None] / constant_mode(self.cells.dim - 1)

    def fluxes(self, coefficients: np.ndarray) -> np.ndarray:
        """The integrals (F,) of their normal parts."""
        return (self.integrals(coefficients) * self.normals).sum(axis=1)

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
