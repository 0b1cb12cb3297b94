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
        entities: As for ``PatchSolver``; so is ``pinned``.
        pinned: See ``entities``.

    Private dofs beyond the bubbles belong to the facet opposite the patch's vertex. They are free,
    unless both that facet and the vertex are on a wall.
    """

    def __init__(
        self,
        patches: Patches,
        space: GradientTables,
        orders: np.ndarray,
        entities: np.ndarray,
        pinned: np.ndarray | None = None,
    ) -> None:
        self._patches = patches
        self._owned = CellGradients(patches.jacobians[: patches.num_owned], space)
        self._orders = orders
        self._outer = outer = slice(space.num_bubbles, np.count_nonzero(entities == PRIVATE))
        self._closed = patches.member_on_wall & patches.wall[patches.cells, patches.corners]
        local, all_closed = CellGradients(patches.jacobians, space), self._closed

        # No method: a reference cycle would keep the factors until the next garbage collection.
        def blocks(members: slice) -> tuple[np.ndarray, np.ndarray]:
            cells, index = np.unique(patches.cells[members], return_inverse=True)
            corners, closed = patches.corners[members], all_closed[members]
            matrices = _reorder(local.stiffness(cells), index, corners, orders)
            fluxes = _to_members(local.outflow(cells)[:, None], index, corners, orders)
            matrices[closed, outer] = matrices[closed, :, outer] = fluxes[closed, outer] = 0.0
            matrices[closed, outer, outer] = np.eye(outer.stop - outer.start)
            return matrices, fluxes

        self._solver = PatchSolver(patches, entities, blocks, pinned)

    def solve(self, residuals: np.ndarray, fluxes: np.ndarray | None = None) -> np.ndarray:
        """Σ_V Gx^V on the owned cells, for loads (n, d + 1 or 1, dofs) and fluxes (n, d + 1)."""
        patches = self._patches
        members = (patches.cells, patches.corners, self._orders)
        loads = _to_members(patches.halo.forward(residuals), *members)
        loads[self._closed, self._outer] = 0.0
        if fluxes is not None:
            fluxes = patches.halo.forward(fluxes)[patches.cells, patches.corners]
        sums = np.zeros((len(patches.vertices), residuals.shape[2]))
        _add_to_cells(self._solver.solve(loads, fluxes), *members, sums)
        return self._owned.gradient(patches.halo.reverse(sums))

    def project(self, tensors: np.ndarray) -> np.ndarray:
        """The sum of the orthogonal projections of ``tensors`` onto each patch's gradients."""
        return self.solve(self._owned.test_tensor(tensors)[:, None])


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
