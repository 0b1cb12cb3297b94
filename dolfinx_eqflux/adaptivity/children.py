"""One step of DOLFINx's refinement, and where each new cell lies in its parent."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem, mesh

from dolfinx_eqflux.adaptivity.transfer import Route, tag_table, tags_from_table
from dolfinx_eqflux.cells.connections import cell_entities
from dolfinx_eqflux.cells.maps import CellMaps, coordinate_element
from dolfinx_eqflux.cells.splitting import mesh_with_nodes, straight_mesh
from dolfinx_eqflux.compat import cell_partitioner, geometry_dofmap
from dolfinx_eqflux.elements.polynomials import hats

__all__ = ["Children"]

# A basis function this small at a point vanishes there, which keeps flat walls exactly flat.
_ZERO = 1e-14


class Children:
    """The m local cells of a refined mesh, ghosts included. Making them is collective.

    Attributes:
        source: The mesh of the parents.
        msh: The refined mesh, whose cells tile their parents exactly.
        coordinates: (m, d + 1, d), the vertices that the children of straight parents would have.
    """

    def __init__(self, source: mesh.Mesh, marked: np.ndarray) -> None:
        self.source, comm, dim = source, source.comm, source.topology.dim
        cell_map, element = source.topology.index_map(dim), coordinate_element(source)
        corners = _vertices(source)
        self._parent_corners = corners[: cell_map.size_local]
        # DOLFINx refines only a first-order geometry.
        straight = source if element.degree == 1 else straight_mesh(comm, source.topology, corners)
        self.msh, parents, facets = mesh.refine(
            straight,
            np.unique(cell_entities(source, 1)[marked]),
            cell_partitioner(mesh.GhostMode.shared_facet),
            mesh.RefinementOption.parent_cell_and_facet,
        )
        self.coordinates = _vertices(self.msh)
        # The parents are listed for the children as they were before the partitioning, which is
        # why DOLFINx's transfer_meshtag cannot be used. A facet inside its parent cell gets -1.
        route = Route(comm, len(parents), self.msh.topology.original_cell_index)
        self._facets = route.fetch(facets.reshape(-1, dim + 1))
        numbers = route.fetch(parents.astype(np.int64) + cell_map.local_range[0])
        self._route = Route(comm, cell_map.size_local, numbers)
        if element.degree > 1:
            self.msh = self._curved_mesh()

    def inherit(self, values: np.ndarray) -> np.ndarray:
        """From values (owned parents, ...) to those of each child's parent. Collective."""
        return self._route.fetch(values)

    def parents_of(self, chosen: np.ndarray) -> np.ndarray:
        """The owned parents of the children that a mask (m,) selects on any rank. Collective."""
        return np.flatnonzero(self._route.deliver(chosen.astype(np.int32)))

    def table(self, tags: mesh.MeshTags) -> np.ndarray:
        """The children's ``tag_table``, for tags of the parents or of their facets. Collective."""
        table = self.inherit(tag_table(self.source, tags))
        if tags.dim < self.source.topology.dim:
            table = np.take_along_axis(table, self._facets[..., None], 1)
            table[self._facets < 0] = 0
        return table

    def tags(self, tags: mesh.MeshTags) -> mesh.MeshTags:
        """Those tags on the refined mesh. Collective."""
        return tags_from_table(self.msh, self.table(tags), tags)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each vertex's barycentric coordinates in the parent (m, d + 1, d + 1). Collective."""
        # Every vertex is a parent's own or the midpoint of an edge: take the nearest of those.
        corners, eye = self.inherit(self._parent_corners), np.eye(self.coordinates.shape[1])
        tails, heads = np.triu_indices(len(eye))
        choices = (eye[tails] + eye[heads]) / 2
        places = choices @ corners
        nearest = [
            ((places - vertex[:, None]) ** 2).sum(axis=2).argmin(axis=1)
            for vertex in self.coordinates.transpose(1, 0, 2)
        ]
        return choices[np.transpose(nearest)]

    def evaluate(
        self, element: basix.finite_element.FiniteElement, dofs: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """The parents' polynomials (owned parents, N, w) at the children's points: (m, Q, w)."""
        dofs, weights = self.inherit(dofs), self.weights
        digits = (2 * weights).astype(np.int64).reshape(-1, weights.shape[1] ** 2)
        kinds = digits @ 3 ** np.arange(digits.shape[1])
        order = np.argsort(kinds)
        values = np.empty((len(dofs), len(points), dofs.shape[2]), dtype=dofs.dtype)
        for rows in np.split(order, np.unique(kinds[order], return_index=True)[1])[1:]:
            table = element.tabulate(0, hats(points) @ weights[rows[0], :, 1:])[0, :, :, 0]
            values[rows] = table * (np.abs(table) > _ZERO) @ dofs[rows]
        return values

    def _curved_mesh(self) -> mesh.Mesh:
        element, maps = self.source.ufl_domain().ufl_coordinate_element(), CellMaps(self.source)
        dofmap, points = fem.functionspace(self.msh, element).dofmap, maps.element.points
        nodes = np.empty(
            (dofmap.index_map.size_local + dofmap.index_map.num_ghosts, points.shape[1])
        )
        bulges = self.evaluate(maps.element, maps.bulges, points)
        nodes[dofmap.list] = hats(points) @ self.coordinates + bulges
        return mesh_with_nodes(
            self.msh.comm, self.msh.topology, element, dofmap.index_map, dofmap.list, nodes
        )


def _vertices(msh: mesh.Mesh) -> np.ndarray:
    dim = msh.topology.dim
    return msh.geometry.x[:, :dim][geometry_dofmap(msh)[:, : dim + 1]]
