"""The unknowns of patch problems: which dofs the members share, and which directions are held."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dolfinx_eqflux.elements.polynomials import normals
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.numbering import number_tiles, redundant_members
from dolfinx_eqflux.patches.simd import TILE
from dolfinx_eqflux.patches.topology import Patches, facet_masks

__all__ = ["OUTER", "Layout", "Unknowns", "basis_matrix", "find_unknowns"]

OUTER = -1

# A facet lets no flux pass if less than this share of its normal is a free direction.
_SEALED = 1e-5


@dataclass(frozen=True)
class Layout:
    """A member's dofs besides the bubbles, as numbers among its cell's.

    Attributes:
        outer: (d + 1, outer dofs), for each corner.
        shared: (d + 1, shared dofs), by entity.
        runs: (runs + 1,). A run is up to six of the shared dofs of one entity.
    """

    outer: np.ndarray
    shared: np.ndarray
    runs: np.ndarray


@dataclass(frozen=True)
class Unknowns:
    """The shared unknowns of some patches. They stand in rows of six, in the order of elimination.

    Attributes:
        offsets: (patches + 1,), each patch's members; so are ``cells`` and ``corners``.
        firsts: (patches + 1,), each patch's rows.
        closed: (members,), whether the outer facet is held at zero. Otherwise it is private to
            the member, and so is the multiplier of the net flux.
        slots: (members, runs + 1), the first unknown of each run, then the multiplier; -1 if it
            is zero or private. A closed member without one has its flux implied by the others'.
        held: (rows,), each row's place in ``projectors``, or -1 if all directions are free.
        projectors: (any, 6, 6), onto the free directions.
    """

    layout: Layout
    offsets: np.ndarray
    firsts: np.ndarray
    cells: np.ndarray
    corners: np.ndarray
    closed: np.ndarray
    slots: np.ndarray
    held: np.ndarray
    projectors: np.ndarray

    @property
    def constrained(self) -> np.ndarray:
        """(members,), whether the net flux is a constraint of its own."""
        return ~self.closed | (self.slots[:, -1] >= 0)

    @property
    def member_patches(self) -> np.ndarray:
        """Each member's patch."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def part(self, first: int, last: int) -> "Unknowns":
        """Those of a range of the patches, numbered from zero."""
        offsets, firsts = self.offsets[first : last + 1], self.firsts[first : last + 1]
        members = slice(offsets[0], offsets[-1])
        return Unknowns(
            self.layout,
            offsets - offsets[0],
            firsts - firsts[0],
            self.cells[members],
            self.corners[members],
            self.closed[members],
            np.maximum(self.slots[members] - int(firsts[0]) * TILE, -1),
            self.held[firsts[0] : firsts[-1]],
            self.projectors,
        )

    def basis(self, num_bubbles: int, num_dofs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The free unknowns one by one, with each patch's together and its private ones first.

        Returns:
            ``numbers`` (members, dofs), each dof's unknown or -1; ``frames`` (members, dofs,
            dofs), orthogonal, from those unknowns to the cell's dofs; and for each unknown a
            label, which it shares with the others of its row or of its member's private ones.
        """
        layout, dim = self.layout, len(self.layout.shared) - 1
        members, patches = np.arange(len(self.cells))[:, None], self.member_patches[:, None]
        run_of = np.repeat(np.arange(len(layout.runs) - 1), np.diff(layout.runs))
        heads, shared = self.slots[:, run_of], layout.shared[self.corners]
        places = np.where(heads < 0, 0, heads + np.arange(len(run_of)) - layout.runs[run_of])

        count = TILE // dim
        projectors = np.vstack([self.projectors, np.eye(TILE)[None]])[np.r_[self.held, -1]]
        blocks = np.einsum("rvavb->rvab", projectors.reshape(-1, count, dim, count, dim))
        shares, axes = np.linalg.eigh(blocks.reshape(-1, dim, dim))
        frames = np.tile(np.eye(num_dofs), (len(members), 1, 1))
        vectors = shared.reshape(len(members), -1, dim)
        frames[members[..., None, None], vectors[..., None], vectors[..., None, :]] = axes[
            places[:, ::dim] // dim
        ]

        labels = members + self.firsts[patches] + np.zeros(num_dofs, int)
        within, used = np.indices(labels.shape)[1], np.zeros(labels.shape, bool)
        labels[members, shared] = places // TILE + self.offsets[patches + 1]
        within[members, shared] = places % TILE
        used[:, :num_bubbles] = True
        used[members, layout.outer[self.corners]] = ~self.closed[:, None]
        used[members, shared] = (heads >= 0) & (shares.ravel()[places] > 0.5)
        numbers, width = np.full(labels.shape, -1), max(TILE, num_dofs)
        keys, numbers[used] = np.unique((labels * width + within)[used], return_inverse=True)
        return numbers, frames, keys // width


def basis_matrix(numbers: np.ndarray, frames: np.ndarray) -> scipy.sparse.csr_array:
    """(members dofs, unknowns), from the results of ``Unknowns.basis``."""
    members, dofs, columns = np.nonzero(frames * (numbers >= 0)[:, None])
    places = (members * numbers.shape[1] + dofs, numbers[members, columns])
    shape = (numbers.size, numbers.max() + 1)
    return scipy.sparse.csr_array((frames[members, dofs, columns], places), shape)


def find_unknowns(
    patches: Patches,
    operators: CellGradients,
    orders: np.ndarray,
    entities: np.ndarray,
    freedom: np.ndarray | None,
    floating: np.ndarray | None,
) -> Unknowns:
    """Those of all patches. The arguments are those of ``PatchProblems``, on the local cells."""
    dim, cells, corners = operators.dim, patches.cells, patches.corners
    masks, lengths = np.unique(entities[entities != OUTER], return_counts=True)
    within = np.concatenate([np.arange(length) for length in lengths])
    layout = Layout(
        orders[:, entities == OUTER],
        np.hstack([orders[:, entities == mask] for mask in masks]),
        np.r_[np.flatnonzero(within % TILE == 0), len(within)],
    )
    entity_of = np.repeat(np.arange(len(masks)), -(-lengths // TILE))
    numbers, member_patches = patches.entity_numbers(masks), patches.member_patches
    rows, counts = number_tiles(patches.offsets, numbers, entity_of)
    closed = patches.on_wall[member_patches] & patches.wall[cells, corners]
    closed |= layout.outer.size == 0

    # The members that hold some direction, and the projectors on their runs.
    holding, blocks = np.zeros(0, int), np.zeros((0, len(entity_of), TILE, TILE))
    if freedom is not None:
        holding = np.flatnonzero((freedom != np.eye(dim)).any(axis=(1, 2, 3))[cells])
        vectors = (layout.shared[corners[holding], ::dim] - operators.space.num_bubbles) // dim
        blocks = _run_projectors(layout, freedom[cells[holding, None], vectors])

    # Which constraints are redundant follows from the facets. No pivot could tell on flat cells.
    columns = np.searchsorted(masks, facet_masks(dim))
    facets = numbers[:, columns] - (patches.offsets[member_patches] * len(masks))[:, None]
    opposite = np.arange(dim) + (np.arange(dim) >= corners[holding, None])
    outward = normals(dim)[opposite] @ operators.inverses[cells[holding]]
    passing = blocks[:, np.searchsorted(entity_of, columns), :dim, :dim] @ outward[..., None]
    sealed = (passing**2).sum(axis=(2, 3)) < _SEALED**2 * (outward**2).sum(axis=2)
    facets[holding] = np.where(sealed, -1, facets[holding])
    softness = (operators.determinants / operators.weights)[cells]
    facets = np.ascontiguousarray(np.maximum(facets, -1))
    shares_one = closed & ~redundant_members(patches.offsets, facets, ~closed, softness)

    # The shared multipliers follow all else in their patch.
    before = np.r_[0, np.cumsum(shares_one)]
    firsts = np.r_[0, np.cumsum(counts - (-np.diff(before[patches.offsets]) // TILE))]
    slots = np.empty((len(cells), len(entity_of) + 1), np.int32)
    slots[:, :-1] = np.where(rows < 0, -1, (rows + firsts[member_patches, None]) * TILE)
    tails = (firsts[:-1] + counts) * TILE - before[patches.offsets[:-1]]
    slots[:, -1] = np.where(shares_one, tails[member_patches] + before[:-1], -1)

    held, heads = np.full(firsts[-1], -1, np.int32), slots[holding, :-1]
    matters = (heads >= 0) & (blocks != np.eye(TILE)).any(axis=(2, 3))
    held[heads[matters] // TILE], projectors = np.arange(matters.sum()), blocks[matters]
    if floating is not None:
        projectors = _pin(slots[patches.offsets[:-1], 0] // TILE, floating, held, projectors)
    return Unknowns(
        layout, patches.offsets, firsts, cells, corners, closed, slots, held, projectors
    )


def _run_projectors(layout: Layout, freedom: np.ndarray) -> np.ndarray:
    """(n, runs, 6, 6), from the projectors (n, shared vectors, d, d)."""
    dim, runs = freedom.shape[-1], layout.runs
    blocks = np.tile(np.eye(TILE), (len(freedom), len(runs) - 1, 1, 1))
    for run in range(len(runs) - 1):
        for at in range(0, runs[run + 1] - runs[run], dim):
            blocks[:, run, at : at + dim, at : at + dim] = freedom[:, (runs[run] + at) // dim]
    return blocks


def _pin(
    rows: np.ndarray, floating: np.ndarray, held: np.ndarray, projectors: np.ndarray
) -> np.ndarray:
    """Hold the floating directions of the first vector in each patch's given row.

    ``held`` is updated, and the longer table of projectors returned.
    """
    dim, floats = floating.shape[1], floating.any(axis=(1, 2)) & (rows >= 0)
    rows, floating = rows[floats], floating[floats]
    usual = (held[rows] < 0) & (floating == np.eye(dim)).all(axis=(1, 2))
    added = np.vstack([projectors, np.eye(TILE)[None]])[np.r_[-1, held[rows[~usual]]]]
    added[:, :dim, :dim] -= np.vstack([np.eye(dim)[None], floating[~usual]])
    held[rows] = len(projectors) + np.cumsum(~usual) * ~usual
    return np.vstack([projectors, added])
