"""Least-gradient problems on vertex patches, from cell data to cell data."""

import numpy as np

from dolfinx_eqflux.patches.gradients import CellGradients, GradientTables
from dolfinx_eqflux.patches.kernels import kernel
from dolfinx_eqflux.patches.solver import PRIVATE, PatchSolver
from dolfinx_eqflux.patches.topology import Patches

__all__ = ["PatchProblems"]


class PatchProblems:
    """On each patch, find x with given net fluxes and (Gx, Gy) = r(y) for all y without any.

    Args:
        patches: The patches.
        space: The fields x and y.
        orders: (d + 1, member dofs), for each vertex the cell's dofs that its patch uses.
        entities: As for ``PatchSolver``.
        freedom: (n, nodes, d, d), projectors onto the free directions of each vector among a
            cell's dofs, where slip facets hold some.
        floating: (patches, d, d), projectors onto the constants among the fields. The first
            shared vector of a patch's first member is held at zero in those directions.

    Private dofs beyond the bubbles belong to the facet opposite the patch's vertex. They are free,
    unless both that facet and the vertex are on a wall.
    """

    def __init__(
        self,
        patches: Patches,
        space: GradientTables,
        orders: np.ndarray,
        entities: np.ndarray,
        freedom: np.ndarray | None = None,
        floating: np.ndarray | None = None,
    ) -> None:
        self._patches, self._orders = patches, orders
        self._owned = CellGradients(patches.jacobians[: patches.num_owned], space)
        local, private = CellGradients(patches.jacobians, space), int((entities == PRIVATE).sum())
        self._held = held = _HeldDirections(patches, space.num_bubbles, private, orders, freedom)
        pinned = slice(private, private + local.dim)

        # No method: a reference cycle would keep the factors until the next garbage collection.
        def blocks(members: slice) -> tuple[np.ndarray, np.ndarray]:
            cells, index = np.unique(patches.cells[members], return_inverse=True)
            corners = patches.corners[members]
            matrices = _reorder(local.stiffness(cells), index, corners, orders)
            fluxes = _to_members(local.outflow(cells)[:, None], index, corners, orders)
            sizes = matrices[:, private, private].copy()
            held.restrict_blocks(members, matrices, fluxes, sizes)
            if floating is not None:
                own = slice(*np.searchsorted(patches.offsets, [members.start, members.stop]))
                firsts = patches.offsets[own] - members.start
                matrices[firsts, pinned, pinned] += sizes[firsts, None, None] * floating[own]
            return matrices, fluxes

        self._solver = PatchSolver(patches, entities, blocks)

    def solve(self, residuals: np.ndarray, fluxes: np.ndarray | None = None) -> np.ndarray:
        """Σ_V Gx^V on the owned cells, for loads (n, d + 1 or 1, dofs) and fluxes (n, d + 1)."""
        patches = self._patches
        members = (patches.cells, patches.corners, self._orders)
        loads = self._held.restrict(_to_members(patches.halo.forward(residuals), *members))
        if fluxes is not None:
            fluxes = patches.halo.forward(fluxes)[patches.cells, patches.corners]
        sums = np.zeros((len(patches.vertices), residuals.shape[2]))
        _add_to_cells(self._held.restrict(self._solver.solve(loads, fluxes)), *members, sums)
        return self._owned.gradient(patches.halo.reverse(sums))

    def project(self, tensors: np.ndarray) -> np.ndarray:
        """The sum of the orthogonal projections of ``tensors`` onto each patch's gradients."""
        return self.solve(self._owned.test_tensor(tensors)[:, None])


class _HeldDirections:
    """The projectors P onto the free dofs, for the few members that have others."""

    def __init__(
        self,
        patches: Patches,
        bubbles: int,
        private: int,
        orders: np.ndarray,
        freedom: np.ndarray | None,
    ) -> None:
        dim = patches.jacobians.shape[1]
        self._bubbles, outer, eye = bubbles, (private - bubbles) // dim, np.eye(dim)
        nodes = (orders[:, bubbles::dim] - bubbles) // dim
        closed = patches.member_on_wall & patches.wall[patches.cells, patches.corners] & (outer > 0)
        if freedom is None:
            self._members = np.flatnonzero(closed)
            self._projectors = np.tile(eye, (len(self._members), nodes.shape[1], 1, 1))
        else:
            freedom = patches.halo.forward(freedom)
            slips = (freedom != eye).any(axis=(1, 2, 3))
            self._members = np.flatnonzero(closed | slips[patches.cells])
            cells, corners = patches.cells[self._members], patches.corners[self._members]
            self._projectors = freedom[cells[:, None], nodes[corners]]
        self._projectors[:, :outer] = eye * ~closed[self._members, None, None, None]

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        """x ← Px, in place, for all members' vectors (members, dofs)."""
        vectors[self._members] = self._apply(slice(None), vectors[self._members, :, None])[..., 0]
        return vectors

    def restrict_blocks(
        self, members: slice, matrices: np.ndarray, fluxes: np.ndarray, sizes: np.ndarray
    ) -> None:
        """K ← PKP + size (1 - P) and c ← Pc, in place, for a slice of members."""
        held = slice(*np.searchsorted(self._members, [members.start, members.stop]))
        rows = self._members[held] - members.start
        if len(rows) == 0:
            return
        diagonal = sizes[rows, None, None] * np.diag(np.arange(matrices.shape[1]) >= self._bubbles)
        halved = self._apply(held, matrices[rows] - diagonal)
        matrices[rows] = self._apply(held, halved.mT) + diagonal
        before = fluxes[rows]
        after = self._apply(held, before[..., None])[..., 0]
        # Round-off must not pass for a constraint.
        fluxes[rows] = after * (np.abs(after) > 1e-13 * np.abs(before).max(axis=1, keepdims=True))

    def _apply(self, held: slice, columns: np.ndarray) -> np.ndarray:
        result, projectors = columns.copy(), self._projectors[held]
        vectors = result[:, self._bubbles :]
        by_node = vectors.reshape(*projectors.shape[:3], columns.shape[2])
        vectors[:] = (projectors @ by_node).reshape(vectors.shape)
        return result


@kernel
def _to_members(
    values: np.ndarray, cells: np.ndarray, corners: np.ndarray, orders: np.ndarray
) -> np.ndarray:
    """From (cells, d + 1 or 1, dofs) to (members, dofs)."""
    result = np.empty((len(cells), orders.shape[1]))
    for member in range(len(cells)):
        cell, corner = cells[member], corners[member]
        row = corner % values.shape[1]
        for j in range(orders.shape[1]):
            result[member, j] = values[cell, row, np.uint64(orders[corner, j])]
    return result


@kernel
def _add_to_cells(
    values: np.ndarray, cells: np.ndarray, corners: np.ndarray, orders: np.ndarray, sums: np.ndarray
) -> None:
    """Add (members, dofs) to ``sums`` (cells, dofs)."""
    for member in range(len(cells)):
        cell, corner = cells[member], corners[member]
        for j in range(orders.shape[1]):
            sums[cell, np.uint64(orders[corner, j])] += values[member, j]


@kernel
def _reorder(
    matrices: np.ndarray, cells: np.ndarray, corners: np.ndarray, orders: np.ndarray
) -> np.ndarray:
    """From (cells, dofs, dofs) to (members, dofs, dofs)."""
    size = orders.shape[1]
    result = np.empty((len(cells), size, size))
    for member in range(len(cells)):
        cell, corner = cells[member], corners[member]
        for i in range(size):
            row = np.uint64(orders[corner, i])
            for j in range(size):
                result[member, i, j] = matrices[cell, row, np.uint64(orders[corner, j])]
    return result
