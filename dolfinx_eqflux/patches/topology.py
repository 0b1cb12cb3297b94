"""Complete vertex patches on a distributed mesh. A vertex's owner solves its patch."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.compat import sharing_ranks
from dolfinx_eqflux.patches.halo import Halo
from dolfinx_eqflux.patches.numbering import number_entities
from dolfinx_eqflux.patches.store import FactorStore

__all__ = ["Patches", "build_patches", "facet_masks"]


@dataclass(frozen=True)
class Patches:
    """This rank's patches, over its local cells: the owned ones, then the halo.

    A member is a cell as part of one patch. Patch p has the members offsets[p]:offsets[p + 1].

    Attributes:
        vertices: (local cells, d + 1), as in ``Simplices``; so are ``jacobians``.
        wall: (local cells, d + 1), whether the facet opposite each vertex is a wall.
        offsets: (patches + 1,).
        cells: (members,), each member's local cell.
        corners: (members,), which of the cell's sorted vertices is the patch's.
        on_wall: (patches,), whether the patch's vertex is on a wall.
        store: The memory in which all problems on these patches keep their factors.
    """

    halo: Halo
    num_owned: int
    vertices: np.ndarray
    jacobians: np.ndarray
    wall: np.ndarray
    offsets: np.ndarray
    cells: np.ndarray
    corners: np.ndarray
    on_wall: np.ndarray
    store: FactorStore

    @property
    def member_patches(self) -> np.ndarray:
        """Each member's patch."""
        return np.repeat(np.arange(len(self.on_wall)), np.diff(self.offsets))

    def with_walls(self, walls: np.ndarray) -> "Patches":
        """The same patches, for fields that vanish on other facets (n, d + 1). Collective."""
        wall = self.halo.forward(walls)
        touches = (wall.sum(axis=1, keepdims=True) > wall)[self.cells, self.corners]
        on_wall = np.bincount(self.member_patches, touches, len(self.on_wall)) > 0
        return replace(self, wall=wall, on_wall=on_wall)

    def entity_numbers(self, masks: np.ndarray) -> np.ndarray:
        """Number the entities around each patch's vertex; see ``number_entities``."""
        return number_entities(
            self.offsets, self.cells, self.corners, self.vertices, self.wall, masks
        )


def facet_masks(dim: int) -> np.ndarray:
    """The masks of a member's inner facets; facet j is opposite the j-th of its other vertices."""
    return 2**dim - 1 - 2 ** np.arange(dim)


def build_patches(
    cells: Simplices, walls: np.ndarray, crowded: bool = False, both: bool = False
) -> Patches:
    """Fetch the cells that complete the patches of the owned vertices.

    ``walls`` (n, d + 1) marks the facets on which test functions vanish. ``crowded`` says that more
    than one pair will be built, so that a large mesh has less room for factors. ``both`` asks for
    room for those of the stress and of the lifting at once.
    """
    comm, vertex_map = cells.msh.comm, cells.msh.topology.index_map(0)
    num_vertices, width = vertex_map.size_local, cells.dim + 1
    owners = np.concatenate([np.full(num_vertices, comm.rank), vertex_map.owners])
    cell_owners = owners[cells.local_vertices]
    shared = {
        int(rank): np.flatnonzero((cell_owners == rank).any(axis=1))
        for rank in np.unique(vertex_map.owners)
    }
    sharers, offsets = sharing_ranks(vertex_map)
    sources = np.unique(sharers[: offsets[num_vertices]]).tolist()
    halo = Halo(comm, len(cell_owners), shared, sources)

    vertices = halo.forward(cells.vertices)
    patch_of = vertices.ravel() - vertex_map.local_range[0]
    members = np.flatnonzero((patch_of >= 0) & (patch_of < num_vertices))
    members = members[np.argsort(patch_of[members], kind="stable")]
    sizes = np.bincount(patch_of[members], minlength=num_vertices)
    return Patches(
        halo,
        len(cell_owners),
        vertices,
        halo.forward(cells.jacobians),
        np.zeros(vertices.shape, dtype=bool),
        np.concatenate([[0], np.cumsum(sizes)]),
        members // width,
        members % width,
        np.zeros(num_vertices, dtype=bool),
        FactorStore(len(vertices), cells.dim, comm.size, crowded, both),
    ).with_walls(walls)
