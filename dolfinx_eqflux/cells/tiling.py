"""The simplices that tile a mesh which is not itself fit for patches, and their true shapes."""

import weakref
from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from dolfinx_eqflux.cells.connections import Connections, cell_entities, other_vertices
from dolfinx_eqflux.cells.folds import adjugates, bernstein, orientations
from dolfinx_eqflux.cells.inversion import InverseMaps
from dolfinx_eqflux.cells.maps import CellMaps, coordinate_element
from dolfinx_eqflux.cells.pinches import halve_edges, parted_labels, pinched_edges
from dolfinx_eqflux.cells.splitting import Split, create_mesh, split_cells
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.elements.polynomials import hats, legendre, num_modes, simplex

__all__ = ["Tiling", "tile"]

# A derived mesh holds communicators, of which MPI has few, so all estimates on a mesh share one.
_KNOWN: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Tiling:
    """A mesh of straight simplices, and how they lie in the cells of ``source``.

    ``Simplices`` describes the attributes, but for these.

    Attributes:
        corners: (n, d + 1, d), the sorted vertices on the parent's reference cell.
        bent: (n,), whether the way from the simplex to that cell is not affine.
        inverse: The inverse of the parents' maps, if it is needed.
        hull: (points, d), whose convex hull holds the rank's curved cells.
    """

    def __init__(self, source: mesh.Mesh, maps: CellMaps, split: Split, cells: Connections) -> None:
        comm, dim = source.comm, cells.dim
        self.msh, self.parents = cells.msh, split.parents
        self.corners = np.take_along_axis(split.corners, cells.order[..., None], 1)
        self.coordinates = maps.corners(self.parents, self.corners)
        self.parent_facets = _parent_facets(source, self.parents, self.corners)
        self.affine = not comm.allreduce(int(maps.bent.sum()))
        self.bent = maps.bent[self.parents] & (not maps.is_simplex)
        self.inverse = InverseMaps(maps) if self.bent.any() else None

        element, self.curved, values = maps.displacements(source, self.parents, self.corners)
        self.has_curved: bool = comm.allreduce(len(self.curved)) > 0
        self.geometry_degree = 1
        self.displacement, self.hull = np.zeros((0, dim + 1, dim)), np.zeros((0, dim))
        if self.has_curved:
            full = np.linalg.inv(legendre(element.degree, element.points).T) @ values
            # The true degree is often lower, as on an extruded mesh, and every degree costs.
            used = maps.denoised(full, self.parents[self.curved]).any(axis=(0, 2))
            degrees = range(2, element.degree)
            needed = 2 + sum(bool(used[num_modes(dim, j) :].any()) for j in degrees)
            self.geometry_degree = comm.allreduce(needed, op=MPI.MAX)
            self.displacement = full[:, : num_modes(dim, self.geometry_degree)].copy()
            nodes = hats(element.points) @ self.coordinates[self.curved] + values
            points, coefficients = bernstein(element.cell_type, element.degree)
            controls = coefficients @ element.tabulate(0, points)[0, :, :, 0] @ nodes
            self.hull = controls.reshape(-1, dim)
            self._check(comm, maps, orientations(element, nodes))

    def _check(self, comm: MPI.Comm, maps: CellMaps, signs: np.ndarray) -> None:
        """Maps that agree on facets and share their parent's orientation tile it exactly."""

        def turn(corners: np.ndarray) -> np.ndarray:
            return np.sign(adjugates(corners[:, 1:] - corners[:, :1])[1])

        centre = maps.reference.mean(axis=0, keepdims=True)
        nodes = maps.nodes[self.parents] - maps.nodes[self.parents, :1]
        slopes = maps.element.tabulate(1, centre)[1:, 0, :, 0] @ nodes
        wanted = np.sign(adjugates(slopes)[1]) * turn(self.corners)
        wrong = turn(self.coordinates) != wanted
        wrong[self.curved] |= signs != wanted[self.curved]
        found, place = worst_place(comm, wrong, self.coordinates.mean(axis=1))
        if found:
            raise ValueError(
                f"The mesh's cell near {place} is too curved or too warped for its thickness: the "
                "simplices through its vertices fold. Use shorter cells there."
            )


def tile(source: mesh.Mesh) -> Tiling | None:
    """The tiling of a checked mesh, or ``None`` if its own cells serve. Collective."""
    nodes, tiling = _KNOWN.get(source, (None, None))
    same = source in _KNOWN and (nodes is None or np.array_equal(nodes, source.geometry.x))
    if source.comm.allreduce(same, op=MPI.LAND):
        return tiling
    simplices = source.basix_cell() == simplex(source.topology.dim)
    linear = simplices and coordinate_element(source).degree == 1
    plain = linear or (simplices and not source.comm.allreduce(int(CellMaps(source).bulged.sum())))
    if plain:
        cells = Connections(source)
        plain = parted_labels(cells) is None and pinched_edges(cells) is None
    tiling = None if plain else _derive(source)
    # Moving the nodes of a first-order mesh of simplices neither curves nor pinches it.
    _KNOWN[source] = (None if plain and linear else source.geometry.x.copy(), tiling)
    return tiling


def _derive(source: mesh.Mesh) -> Tiling:
    maps = CellMaps(source)

    def parted(split: Split) -> tuple[Split, Connections]:
        cells = Connections(create_mesh(source.comm, maps, split))
        if (labels := parted_labels(cells)) is not None:
            split = replace(split, labels=labels)
            cells = Connections(create_mesh(source.comm, maps, split))
        return split, cells

    split, cells = parted(split_cells(source, maps))
    if (pinched := pinched_edges(cells)) is not None:
        split, cells = parted(halve_edges(cells, maps, split, pinched))
    return Tiling(source, maps, split, cells)


def _parent_facets(source: mesh.Mesh, parents: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The facet of ``source`` (n, d + 1) that holds all vertices of each facet, or -1."""
    cell, dim = source.basix_cell(), source.topology.dim
    normals = basix.cell.facet_outward_normals(cell)
    anchors = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[dim - 1]]]
    on = np.isclose(corners @ normals.T, (anchors * normals).sum(axis=1))
    inside = on[:, other_vertices(dim)].all(axis=2)
    facets = cell_entities(source, dim - 1)[parents[:, None], inside.argmax(axis=2)]
    source.topology.create_connectivity(dim - 1, dim)
    return np.where(inside.any(axis=2), facets, -1).astype(np.int32)
