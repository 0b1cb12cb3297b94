"""A batch of patches: which solver each one gets, and how often its solution is refined."""

from functools import partial

import numpy as np

from dolfinx_eqflux.cells.jit import kernel
from dolfinx_eqflux.patches.assembled import assembled_solver
from dolfinx_eqflux.patches.cholesky import Cholesky, Form
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.orthogonal import Orthogonal
from dolfinx_eqflux.patches.refinement import ACCURATE, Solve, refined, trial
from dolfinx_eqflux.patches.unknowns import Unknowns
from dolfinx_eqflux.petsc import Solvers

__all__ = ["Batch"]

# If no pivot is a smaller share of its diagonal entry, Cholesky's method is accurate as it is.
_SOUND_PIVOT = 1e-6
# The same for factors that are rounded to single precision, with one step of refinement.
_SINGLE_PIVOT = 1e-3
# With more dofs than this in a cell, a step of refinement costs far less than new factors.
_MANY_DOFS = 40
# Single precision holds the factors if volumes and weights together span fewer powers of ten.
_SINGLE_DECADES = 24


class Batch:
    """Some patches, which are solved together.

    Args:
        unknowns: Their unknowns.
        forms: As ``Cholesky`` takes them; so are the ``coefficients``.
        operators: On all local cells.
        solvers: The user's choice.

    Attributes:
        size: The number of entries in the factors.
        may_round: Whether factors in single precision are better than none.
        error: The largest relative error that a trial has found.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        forms: dict[bool, Form],
        operators: CellGradients,
        coefficients: np.ndarray,
        solvers: Solvers,
    ) -> None:
        self._unknowns, self._operators, self._solvers = unknowns, operators, solvers
        self._cholesky, self._coefficients = Cholesky(unknowns, forms), coefficients
        self.size, self.error = self._cholesky.size, 0.0
        self.may_round = len(operators.space.outflow) > _MANY_DOFS and _in_range(
            operators.part(unknowns.cells)
        )
        self._memory: np.ndarray | None = None
        self._kept = False
        # The first solve finds the steps of refinement, and the members that Cholesky fails on.
        self._steps: int | None = None
        self._failed = np.zeros(len(unknowns.cells), dtype=bool)
        self._recovery: Orthogonal | None = None
        self._recovery_steps: int | None = None

    @property
    def wastes_memory(self) -> bool:
        """Whether it was given memory in single precision, which has proved too coarse."""
        return self._memory is not None and self._memory.dtype == np.float32 and not self.may_round

    def keep_in(self, memory: np.ndarray | None) -> None:
        """Keep the next factors in this array, of either precision, or nowhere."""
        self._memory, self._kept = memory, False

    def release_recovery(self, room: int) -> int:
        """Drop the QR factors unless they fit into this many bytes; return those that they take."""
        if self._recovery is not None and self._recovery.nbytes > room:
            self._recovery = None
        return 0 if self._recovery is None else self._recovery.nbytes

    def add_solutions(
        self, loads: np.ndarray, fluxes: np.ndarray | None, sums: np.ndarray, scratch: np.ndarray
    ) -> None:
        """Add the patches' solutions to ``sums``; see ``PatchProblems.solve`` for the shapes."""
        cells, corners = self._unknowns.cells, self._unknowns.corners
        sources = cells if loads.shape[1] == 1 else cells * loads.shape[1] + corners
        loads = loads.reshape(-1, loads.shape[2])
        outflows = np.zeros(len(cells)) if fluxes is None else fluxes[cells, corners]
        if self._solvers.patch_solver == "petsc":
            x = self._solve_assembled(loads[sources], outflows)
        elif self._failed.all():
            x = self._recover(loads[sources], outflows)
        else:
            factors = self._factors(scratch)
            steps = (self._steps or 0) + (factors.dtype == np.float32)
            if not (steps or self._failed.any()):
                self._cholesky.add_solutions(factors, loads, sources, outflows, sums, cells)
                return
            solve, loads = partial(self._cholesky.solve, factors), loads[sources]
            with np.errstate(all="ignore"):  # A failed patch has NaNs, which stay in it.
                x = refined(solve, self._operators.part(cells), loads, outflows, steps)
            if self._failed.any():
                x[self._failed] = self._recover(loads[self._failed], outflows[self._failed])
        _add_rows(sums, cells, x)

    def _factors(self, scratch: np.ndarray) -> np.ndarray:
        """The kept factors, or new ones. The first are tried if a pivot is small."""
        memory = self._memory
        if memory is not None and self._kept:
            return memory
        factors = memory if memory is not None and memory.dtype == np.float64 else scratch
        pivot = self._cholesky.factorise(factors, self._coefficients, self._operators.inverses)
        if self._steps is None:
            self._steps = 0
            if pivot < _SOUND_PIVOT:
                steps, errors = self._try(partial(self._cholesky.solve, factors))
                if self._solvers.patch_solver == "auto":
                    self._failed = errors > ACCURATE
                self._steps = int(steps[~self._failed].max(initial=0))
                self.error = errors[~self._failed].max(initial=0.0)
        self._kept = factors is memory
        self.may_round &= pivot >= _SINGLE_PIVOT
        if memory is not None and factors is scratch and self.may_round:
            try:
                with np.errstate(over="raise"):
                    memory[:], self._kept = factors[: self.size], True
            except FloatingPointError:
                self.may_round = False
        return factors

    def _recover(self, loads: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """The dofs of the failed members."""
        operators = self._operators.part(self._unknowns.cells[self._failed])
        if self._recovery is None:
            self._recovery = Orthogonal(self._unknowns, self._failed, operators)
        if self._recovery_steps is None:
            steps, errors = self._try(self._recovery.solve, self._failed)
            self._recovery_steps, self.error = int(steps.max()), max(self.error, errors.max())
        return refined(self._recovery.solve, operators, loads, fluxes, self._recovery_steps)

    def _solve_assembled(self, loads: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        operators = self._operators.part(self._unknowns.cells)
        with assembled_solver(self._unknowns, operators, self._solvers) as solve:
            if self._steps is None:
                steps, errors = self._try(solve)
                self._steps, self.error = int(steps.max()), errors.max()
            return refined(solve, operators, loads, fluxes, self._steps)

    def _try(
        self, solve: Solve, members: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        operators = self._operators.part(self._unknowns.cells[members])
        with np.errstate(all="ignore"):
            return trial(solve, operators, self._unknowns.member_patches[members])


def _in_range(operators: CellGradients) -> bool:
    decades = np.abs(np.log10([operators.determinants, operators.weights])).sum(axis=0)
    return bool(decades.max() < _SINGLE_DECADES)


@kernel
def _add_rows(sums: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """sums[rows] += values, where rows may repeat."""
    for i in range(len(rows)):
        for j in range(values.shape[1]):
            sums[rows[i], j] += values[i, j]
