"""The stress from small hybridised problems on vertex patches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_eqflux.equilibration.hybrid import HybridCells
from dolfinx_eqflux.equilibration.residual import deviator, hat_residuals, patch_residuals
from dolfinx_eqflux.patches.balance import balance, imbalance
from dolfinx_eqflux.patches.kernels import kernel
from dolfinx_eqflux.patches.solver import PRIVATE, PatchSolver
from dolfinx_eqflux.patches.sweeps import minimise
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["LocalStress", "equilibrate_locally"]

# A residual on the hat functions is left alone below this share of the stress term.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class LocalStress:
    """The result of the local design.

    Attributes:
        stress: (n, modes, d, d), the equilibrated stress over nu.
        flipped: Whether -p_h fits the equations better than p_h.
        correction: ‖∇w‖ of the Poisson correction; zero for a Galerkin solution.
    """

    stress: np.ndarray
    flipped: bool
    correction: float


def equilibrate_locally(
    problem: Problem,
    patches: Patches,
    sweeps: int | None,
    petsc_options: dict[str, Any] | None = None,
) -> LocalStress:
    """The paper's local stress, improved by sweeps."""
    cells, load = problem.cells, problem.load
    solver = _StressPatches(patches, problem.order)
    hybrid, gradient = solver.owned, problem.gradient[:, : load.shape[1]]

    def defects(pressure: np.ndarray) -> np.ndarray:
        sums = patches.gather(hat_residuals(hybrid, load, gradient, pressure))
        return np.where(patches.on_wall[:, None], 0.0, sums)

    size, flipped_size = (
        imbalance(cells, patches, defects(sign * problem.pressure)) for sign in (1, -1)
    )
    flipped = flipped_size < size / 2
    pressure, size = (-problem.pressure, flipped_size) if flipped else (problem.pressure, size)

    gap = solver.solve(patch_residuals(hybrid, load, gradient, pressure))
    correction = 0.0
    if size > _NEGLIGIBLE * problem.norm(gap):
        # Patch problems need a residual that vanishes on the hats. Adding ∇w to ∇u_h gives one.
        shift = np.zeros_like(gradient)
        shift[:, 0] = balance(cells, patches, defects(pressure), patches.on_wall, petsc_options)
        shift *= hybrid.tables.hats[:, 0].sum()
        correction = problem.norm(cells.norms(shift))
        gap = solver.solve(patch_residuals(hybrid, load, gradient + shift, pressure))
        gap += deviator(shift) * hybrid.roots[..., None]

    gap = minimise(gap, solver.project, problem.comm, sweeps)
    return LocalStress(deviator(gradient) + gap / hybrid.roots[..., None], flipped, correction)


class _StressPatches:
    """The patch problems (Gx, Gy) = r(y) over the hybrid test functions.

    A member's dofs are its cell's, reordered: the bubbles and the facet opposite the patch's
    vertex come first, since no other member shares them.
    """

    def __init__(self, patches: Patches, order: int) -> None:
        self._patches = patches
        self._local = HybridCells(patches.jacobians, order)
        self.owned = HybridCells(patches.jacobians[: patches.num_owned], order)
        dim, tables = self.owned.dim, self.owned.tables
        bubbles = np.arange(tables.num_bubbles)
        facets = self.owned.by_facet(np.arange(tables.velocity.shape[1])).reshape(dim + 1, -1)
        self._orders = np.array(
            [np.r_[bubbles, facets[i], np.delete(facets, i, 0).ravel()] for i in range(dim + 1)]
        )
        private = len(bubbles) + facets.shape[1]
        self._outer = slice(len(bubbles), private)
        # The outer facet is free, unless both it and the patch's vertex are on a wall.
        self._closed = patches.member_on_wall & patches.wall[patches.cells, patches.corners]
        entities = np.r_[
            np.full(private, PRIVATE), np.repeat(2**dim - 1 - 2 ** np.arange(dim), facets.shape[1])
        ]
        # Constants have no gradient; the mean of w on one facet fixes them.
        pinned = np.isin(np.arange(len(entities)), private + np.arange(dim))
        self._solver = PatchSolver(patches, entities, self._blocks, pinned)

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """Σ_V Gx^V on the owned cells, for residuals (n, d + 1 or 1, dofs) by vertex."""
        patches = self._patches
        members = (patches.cells, patches.corners, self._orders)
        loads = _to_members(patches.halo.forward(residuals), *members)
        loads[self._closed, self._outer] = 0.0
        sums = _to_cells(self._solver.solve(loads), *members, len(patches.vertices))
        return deviator(self.owned.gradient(patches.halo.reverse(sums)))

    def project(self, gap: np.ndarray) -> np.ndarray:
        """Sum, over the patches, the part of ``gap`` that is orthogonal to all their tests."""
        return (self.owned.dim + 1) * gap - self.solve(self.owned.test_tensor(gap)[:, None])

    def _blocks(self, members: slice) -> tuple[np.ndarray, np.ndarray]:
        cells, corners = self._patches.cells[members], self._patches.corners[members]
        distinct, index = np.unique(cells, return_inverse=True)
        matrices = _reorder(self._local.stiffness(distinct), index, corners, self._orders)
        fluxes = np.zeros((len(distinct), 1, self._orders.shape[1]))
        self._local.by_facet(fluxes)[:, 0, :, 0] = self._local.normals[distinct]
        fluxes = _to_members(fluxes, index, corners, self._orders)
        closed, outer = self._closed[members], self._outer
        matrices[closed, outer] = matrices[closed, :, outer] = fluxes[closed, outer] = 0.0
        matrices[closed, outer, outer] = np.eye(outer.stop - outer.start)
        return matrices, fluxes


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
def _to_cells(
    values: np.ndarray, cells: np.ndarray, corners: np.ndarray, orders: np.ndarray, count: int
) -> np.ndarray:
    """Sum (members, dofs) into (count, dofs)."""
    result = np.zeros((count, orders.shape[1]))
    for member in range(len(cells)):
        cell, corner = cells[member], corners[member]
        for j in range(orders.shape[1]):
            result[cell, np.uint64(orders[corner, j])] += values[member, j]
    return result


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
