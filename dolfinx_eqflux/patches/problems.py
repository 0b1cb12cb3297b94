"""Least-gradient problems on vertex patches, from cell data to cell data.

No factor is kept. In 3D they would take a megabyte for each vertex, and one that is used while it
is still in the processor's cache costs little more than one fetched from memory.
"""

import itertools

import numpy as np

from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.kernels import Cells, Layout, Members, solve_patches
from dolfinx_eqflux.patches.numbering import number_tiles
from dolfinx_eqflux.patches.tiles import TILE
from dolfinx_eqflux.patches.topology import Patches

__all__ = ["OUTER", "PatchProblems"]

OUTER = -1

# By dimension, the members' matrices are formed in chunks of about this size.
_CHUNK_BYTES = {2: 2**20, 3: 2**23}
# A cell's fields have squared gradients of about this many times their squares over h².
_MODAL = 100


class PatchProblems:
    """On each patch, find x with given net fluxes and energy(x, y) = r(y) for all y without any.

    Args:
        patches: The patches.
        operators: The fields x and y on the owned cells, and their energy.
        orders: (d + 1, m), for each vertex the dofs that its patch uses besides the bubbles.
        entities: (m,), the entity of each: the patch's vertex and those of the d
            others that this bit mask selects. Members share an entity's dofs in their order, and
            those in a wall are zero. ``OUTER`` is the facet opposite the vertex. It is free,
            unless both it and the vertex are on a wall.
        freedom: (n, vectors, d, d), projectors onto the free directions of each vector among a
            cell's dofs, where slip facets hold some.
        floating: (patches, d, d), projectors onto the constants among the fields. One vector of
            each patch is held at zero in those directions.
    """

    def __init__(
        self,
        patches: Patches,
        operators: CellGradients,
        orders: np.ndarray,
        entities: np.ndarray,
        freedom: np.ndarray | None = None,
        floating: np.ndarray | None = None,
    ) -> None:
        self._patches, dim = patches, patches.jacobians.shape[1]
        space, forward = operators.space, patches.halo.forward
        masses = None if operators.masses is None else forward(operators.masses)
        self._local = local = CellGradients(
            patches.jacobians, space, forward(operators.weights), masses
        )
        self._stiffnesses = local.weights
        if masses is not None:
            self._stiffnesses = local.weights + masses * local.determinants ** (2 / dim) / _MODAL
        self._freedom = (
            np.empty((0, 0, dim, dim)) if freedom is None else patches.halo.forward(freedom)
        )
        self._floating = (
            np.zeros((len(patches.on_wall), dim, dim)) if floating is None else floating
        )

        self._layout, masks, entity_of = _tile(space.num_bubbles, orders, entities)
        closed = patches.member_on_wall & patches.wall[patches.cells, patches.corners]
        private = ~closed[:, None] | (np.arange(self._layout.num_private) >= self._layout.num_outer)
        self._rows = number_tiles(
            patches.offsets, patches.entity_numbers(masks), entity_of, private
        )

        stiffness = np.pad(local.energy_table, ((0, 0), (0, 1), (0, 1)))  # Padding reads index -1.
        a, b = np.triu_indices(self._layout.dofs.shape[1])
        self._tables = [
            np.ascontiguousarray(stiffness[:, dofs[a, :, None], dofs[b, None]]).reshape(
                len(stiffness), -1
            )
            for dofs in self._layout.dofs
        ]
        step = max(1, _CHUNK_BYTES[dim] // self._tables[0][0].nbytes)
        cuts = np.searchsorted(patches.offsets, np.arange(0, patches.offsets[-1], step))
        self._cuts = np.unique([*cuts, len(patches.on_wall)]).astype(np.int64)

    def solve(self, residuals: np.ndarray, fluxes: np.ndarray | None = None) -> np.ndarray:
        """Σ_V x^V on the owned cells (n, dofs), for loads (n, d + 1 or 1, dofs).

        The ``fluxes`` (n, d + 1) are each member's net outflow; by default zero.
        """
        patches, local, halo = self._patches, self._local, self._patches.halo
        cells = Cells(
            local.inverses,
            local.determinants,
            self._stiffnesses,
            local.space.outflow,
            self._freedom,
            halo.forward(residuals),
            np.empty((0, 0)) if fluxes is None else halo.forward(fluxes),
            np.zeros((len(patches.vertices), residuals.shape[2])),
        )
        longest = np.diff(patches.offsets[self._cuts]).max(initial=0)
        matrices = np.empty((longest, self._tables[0].shape[1]))
        for first, last in itertools.pairwise(self._cuts):
            solve_patches(self._layout, cells, self._members(first, last, matrices))
        return halo.reverse(cells.sums)

    def _members(self, first: int, last: int, matrices: np.ndarray) -> Members:
        """The members of a range of patches, with their matrices written into ``matrices``."""
        patches = self._patches
        chunk = slice(patches.offsets[first], patches.offsets[last])
        cells, corners = patches.cells[chunk], patches.corners[chunk]
        places, end = np.empty_like(cells), 0
        for corner, table in enumerate(self._tables):
            chosen = np.flatnonzero(corners == corner)
            start, end = end, end + len(chosen)
            places[chosen] = np.arange(start, end)
            np.matmul(self._local.factors[cells[chosen]], table, out=matrices[start:end])
        return Members(
            patches.offsets[first : last + 1] - chunk.start,
            cells,
            corners,
            self._rows[chunk],
            self._floating[first:last],
            matrices.reshape(len(matrices), -1, TILE, TILE),
            places,
        )


def _tile(
    bubbles: int, orders: np.ndarray, entities: np.ndarray
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The layout; the shared entities' masks; and which of them each shared tile belongs to."""

    def tiled(dofs: np.ndarray, spare: int = 0) -> np.ndarray:
        padding = spare + -(dofs.shape[1] + spare) % TILE
        return np.pad(dofs, ((0, 0), (0, padding)), constant_values=-1).reshape(len(dofs), -1, TILE)

    outer, masks = tiled(orders[:, entities == OUTER]), np.unique(entities[entities != OUTER])
    inner = tiled(np.tile(np.arange(bubbles), (len(orders), 1)), spare=int(outer.size > 0))
    shared = [tiled(orders[:, entities == mask]) for mask in masks]
    dofs = np.concatenate([outer, inner, *shared], axis=1).astype(np.int64)
    entity_of = np.repeat(np.arange(len(masks)), [part.shape[1] for part in shared])
    return Layout(dofs, outer.shape[1], outer.shape[1] + inner.shape[1], bubbles), masks, entity_of
