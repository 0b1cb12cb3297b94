"""The maps from the reference cell onto the user's cells, of any shape and degree."""

import basix
import numpy as np
from dolfinx import mesh

from dolfinx_eqflux.cells.connections import cell_entities, flagged
from dolfinx_eqflux.cells.folds import chunks
from dolfinx_eqflux.compat import geometry_dofmap
from dolfinx_eqflux.elements.polynomials import hats, simplex

__all__ = ["CellMaps", "coordinate_element", "lagrange"]

# An offset is round-off below these shares of the cell's size and of its distance from the origin.
_OF_SIZE, _OF_DISTANCE = 1e-12, 1e-14


def coordinate_element(msh: mesh.Mesh) -> basix.finite_element.FiniteElement:
    """The element of the mesh's geometry."""
    return msh.ufl_domain().ufl_coordinate_element().basix_element


def lagrange(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    """A Lagrange element whose points on a facet are the same from both sides."""
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
    )


class CellMaps:
    """The owned cells' maps, each the sum of a multilinear map through its vertices and a bulge.

    Attributes:
        element: That of the geometry, with N points.
        reference: (V, d), the vertices of the reference cell.
        is_simplex: Whether the cells are triangles or tetrahedra.
        nodes: (n, N, d), the images of the points. The vertices come first.
        bulges: (n, N, d), the nodes less the multilinear map; exactly zero if that is round-off.
        bulged: (n,), whether a cell has a bulge.
        bent: (n,), whether its map is not affine.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        self.element, dim = coordinate_element(msh), msh.topology.dim
        self.reference = basix.geometry(msh.basix_cell())
        self.is_simplex = len(self.reference) == dim + 1
        self._linear = lagrange(msh.basix_cell(), 1)
        owned = msh.topology.index_map(dim).size_local
        self.nodes = msh.geometry.x[:, :dim][geometry_dofmap(msh)[:owned]]
        offsets = self.nodes - self.nodes[:, :1]
        self._noise = _OF_SIZE * np.abs(offsets).max(axis=(1, 2))
        self._noise += _OF_DISTANCE * np.abs(self.nodes[:, 0]).max(axis=1)
        weights = _values(self._linear, self.element.points)
        self.bulges = self.denoised(offsets - weights @ offsets[:, : len(self.reference)])
        self.bulged = self.bulges.any(axis=(1, 2))
        axes = offsets[:, np.flatnonzero(self.reference.sum(axis=1) == 1)]
        self.bent = self.denoised(offsets - self.element.points @ axes).any(axis=(1, 2))

    def denoised(self, offsets: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The vectors (cells, m, d), with zero for those that are round-off."""
        return offsets * (np.abs(offsets).max(axis=2) > self._noise[cells, None])[..., None]

    def corners(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The images (cells, m, d) of vertices, and of midpoints of edges (cells, m, d)."""
        if self.is_simplex:
            weights = np.concatenate([1 - points.sum(axis=2, keepdims=True), points], axis=2)
        else:
            weights = np.prod(1 - np.abs(points[:, :, None] - self.reference), axis=3)
        images = weights @ self.nodes[cells, : len(self.reference)]
        off = (weights.max(axis=2) < 1) & self.bulged[cells, None]
        images[off] += self._bulges_at(cells[np.nonzero(off)[0]], points[off][:, None])[:, 0]
        return images

    def displacements(
        self, msh: mesh.Mesh, cells: np.ndarray, corners: np.ndarray
    ) -> tuple[basix.finite_element.FiniteElement, np.ndarray, np.ndarray]:
        """How simplices must be displaced to follow their cells' curved facets. Collective.

        Args:
            msh: The mesh of these maps.
            cells: (m,), the cell that each simplex lies in.
            corners: (m, d + 1, d), its vertices on the reference cell.

        Returns:
            A Lagrange element of the simplex, with P points; the simplices that are displaced;
            and by how much at those points: (simplices, P, d).
        """
        dim, curved, twists = corners.shape[2], self.bulged, None
        degree = self.element.embedded_superdegree if msh.comm.allreduce(int(curved.sum())) else 1
        if not self.is_simplex:
            facets, twists = self._curved_facets(msh)
            # A face of degree q in each variable has the total degree 2 q.
            curved, degree = facets.any(axis=1), (dim - 1) * degree
        element = lagrange(simplex(dim), degree)
        rows, weights = np.flatnonzero(curved[cells]), hats(element.points)
        values = np.zeros((len(rows), *element.points.shape))
        for chunk in chunks(len(rows), element.dim * self.element.dim):
            parents, ends = cells[rows[chunk]], corners[rows[chunk]]
            bulges = self._bulges_at(parents, weights @ ends)
            values[chunk] = bulges - weights @ bulges[:, : dim + 1]
            if twists is not None:
                values[chunk] += self._twisted(twists[parents], ends, weights)
        moved = self.denoised(values, cells[rows]).any(axis=(1, 2))
        return element, rows[moved], values[moved]

    def _bulges_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return _values(self.element, points) @ self.bulges[cells]

    def _curved_facets(self, msh: mesh.Mesh) -> tuple[np.ndarray, np.ndarray | None]:
        """Which facets (n, facets) are curved or warped, and in 3D their twists (n, 6, 3)."""
        dim = self.reference.shape[1]
        closures = np.array(self.element.entity_closure_dofs[dim - 1])
        facets = cell_entities(msh, dim - 1)[: len(self.nodes)]

        def agreed(chosen: np.ndarray) -> np.ndarray:
            """Both cells must take the same view of a facet that is at the edge of round-off."""
            return flagged(msh.topology.index_map(dim - 1), facets[chosen])[facets]

        curved = agreed(self.bulges.any(axis=2)[:, closures].any(axis=2))
        if dim == 2:
            return curved, None
        a, b, c, d = (self.nodes[:, column] for column in closures.T[:4])
        twists, normals = (a - b) - (c - d), np.cross(d - a, c - b)
        offsets = np.concatenate([twists[:, :, None], self.bulges[:, closures]], axis=2)
        heights = np.abs(offsets @ normals[..., None]).max(axis=(2, 3))
        # On a flat face the twist only slides points along it, even if its edges are curved.
        warped = agreed(heights > self._noise[:, None] * np.linalg.norm(normals, axis=2))
        return curved | warped, twists * warped[..., None]

    def _twisted(self, twists: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The quadratic (m, P, 3) that is the bilinear less the affine map on each twisted face.

        A face's term t ξ_i ξ_j leaves -t Δξ_i Δξ_j λ_a λ_b along an edge from a to b. It fades
        towards the opposite face, and so vanishes on all of the others.
        """
        tails, heads = np.triu_indices(4, 1)
        spans = corners[:, heads] - corners[:, tails]
        middles = corners[:, tails] + spans / 2
        shares = np.empty((*spans.shape[:2], 6))
        for face, vertices in enumerate(basix.topology(self.element.cell_type)[2]):
            along = np.ptp(self.reference[vertices], axis=0) > 0
            distances = np.abs(middles - self.reference[vertices[0]])[..., ~along].sum(axis=2)
            shares[..., face] = spans[..., along].prod(axis=2) * (distances - 1)
        return weights[:, tails] * weights[:, heads] @ (shares @ twists)


def _values(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """The basis (..., N) at points (..., d)."""
    if not points.size:
        return np.zeros((*points.shape[:-1], element.dim))
    table = element.tabulate(0, np.ascontiguousarray(points).reshape(-1, points.shape[-1]))
    return table.reshape(*points.shape[:-1], element.dim)
