"""Least-energy problems on vertex patches, from cell data to cell data.

Patches are solved in batches that fit the processor's cache. The first solve factorises them, and
later ones reuse the factors of as many batches as the memory budget holds.
"""

import itertools

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux.patches.batch import Batch
from dolfinx_eqflux.patches.cholesky import member_form
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.patches.unknowns import OUTER, find_unknowns
from dolfinx_eqflux.petsc import Solvers

__all__ = ["OUTER", "PatchProblems"]

# By dimension, the matrices of a batch's members take about this many bytes together.
_CHUNK_BYTES = {2: 2**22, 3: 2**23}
# The QR factors of flat patches may take one part in this many of the budget, on top of it.
_RECOVERY_PARTS = 2
# The memory is shared out anew if this share of the batches cannot use single precision after all.
_WASTE = 0.25
# A solver that the user chose is refused if it leaves a larger relative error.
_USABLE = 1e-6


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
            cell's dofs, where conditions hold some.
        floating: (patches, d, d), projectors onto the constants among the fields. One vector of
            each patch is held at zero in those directions, unless a mass term holds them.
        solvers: The choice of ``patch_solver``, and the options for PETSc.
    """

    def __init__(
        self,
        patches: Patches,
        operators: CellGradients,
        orders: np.ndarray,
        entities: np.ndarray,
        freedom: np.ndarray | None = None,
        floating: np.ndarray | None = None,
        solvers: Solvers | None = None,
    ) -> None:
        self._patches, self._solvers = patches, solvers or Solvers()
        space, forward = operators.space, patches.halo.forward
        masses = None if operators.masses is None else forward(operators.masses)
        local = CellGradients(patches.jacobians, space, forward(operators.weights), masses)
        if floating is not None and masses is not None:
            massive = np.bincount(patches.member_patches, masses[patches.cells], len(floating))
            floating = floating * (massive == 0)[:, None, None]
        freedom = None if freedom is None else forward(freedom)
        unknowns = find_unknowns(patches, local, orders, entities, freedom, floating)

        self._budget = patches.store.budget(len(space.outflow))
        kinds = [closed for closed in (False, True) if (unknowns.closed == closed).any()]
        forms = {closed: member_form(local, unknowns.layout, closed) for closed in kinds}
        coefficients = np.ascontiguousarray(np.column_stack([local.factors, local.determinants]))
        step = max(1, _CHUNK_BYTES[local.dim] // 8 // (space.num_bubbles + len(entities)) ** 2)
        cuts = np.searchsorted(patches.offsets, np.arange(0, patches.offsets[-1], step))
        self._batches = [
            Batch(unknowns.part(first, last), forms, local, coefficients, self._solvers)
            for first, last in itertools.pairwise(np.unique([*cuts, len(patches.on_wall)]))
        ]

    def solve(self, residuals: np.ndarray, fluxes: np.ndarray | None = None) -> np.ndarray:
        """Σ_V x^V on the owned cells (n, dofs), for loads (n, d + 1 or 1, dofs). Collective.

        The ``fluxes`` (n, d + 1) are each member's net outflow; by default zero.
        """
        halo, choice = self._patches.halo, self._solvers.patch_solver
        loads = halo.forward(residuals)
        fluxes = None if fluxes is None else halo.forward(fluxes)
        sums = np.zeros((len(loads), loads.shape[2]))
        wasteful = sum(batch.wastes_memory for batch in self._batches) > _WASTE * len(self._batches)
        if choice != "petsc" and (wasteful or not self._patches.store.holds(self)):
            self._share_memory()
        scratch = np.empty(max((batch.size for batch in self._batches), default=0))
        failure, room = "", self._budget // _RECOVERY_PARTS
        try:
            for batch in self._batches:
                batch.add_solutions(loads, fluxes, sums, scratch)
                room -= batch.release_recovery(room)
        except RuntimeError as error:  # PETSc's, which must reach all ranks.
            if choice != "petsc":
                raise
            failure = str(error)
        if choice != "auto":
            self._check(failure)
        return halo.reverse(sums)

    def error(self) -> float:
        """The largest relative error of any patch, as found by the first solve. Collective.

        It is measured in the energy's norm where pivots were small, and is zero if none were.
        On flat cells, round-off alone makes it about 10⁻¹⁶ times the squared aspect ratio.
        """
        local = max((batch.error for batch in self._batches), default=0.0)
        return float(self._patches.halo.comm.allreduce(local, op=MPI.MAX))

    def release(self) -> None:
        """Give up the kept factors. The store calls this when it needs their memory."""
        for batch in self._batches:
            batch.keep_in(None)

    def _check(self, failure: str) -> None:
        """Raise on all ranks if the solver that the user chose has failed on any."""
        failure = self._patches.halo.comm.allreduce(failure, op=MPI.MAX)
        if failure or self.error() > _USABLE:
            raise RuntimeError(
                f"patch_solver={self._solvers.patch_solver!r} cannot solve some patches "
                "accurately, as happens on very flat cells or with loose petsc_options. "
                f'Use patch_solver="auto". {failure}'.strip()
            )

    def _share_memory(self) -> None:
        """Give batches room for their factors, in single precision if that keeps more of them."""
        sizes = np.array([batch.size for batch in self._batches], int)
        widths = np.array([4 if batch.may_round else 8 for batch in self._batches], int)
        widths[np.cumsum(widths * sizes) > self._budget] = 0
        spare = self._budget - widths @ sizes
        widths[np.cumsum((8 - widths) * sizes) <= spare] = 8
        self.release()
        ends = np.r_[0, np.cumsum(widths * sizes)]
        block = self._patches.store.lend(self, int(ends[-1]), self._budget)
        for batch, width, start, end in zip(self._batches, widths, ends, ends[1:], strict=False):
            batch.keep_in(block[start:end].view(f"f{width}") if width else None)
