"""Linear solves whose PETSc objects live for one block, so that no call leaks any."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from dolfinx_eqflux.checks import check_choice
from dolfinx_eqflux.compat import set_entries
from dolfinx_eqflux.data_types import PetscOptions

__all__ = ["CHOLESKY", "LU", "REFINEMENTS", "ConvergenceError", "Solvers", "sparse_matrix"]

_PREFIX = "eqflux_"
_PACKAGE = "pc_factor_mat_solver_type"
_MUMPS = {
    "ksp_type": "preonly",
    _PACKAGE: "mumps",
    "mat_mumps_icntl_14": 300,  # MUMPS underestimates its workspace for small systems.
}
CHOLESKY = _MUMPS | {"pc_type": "cholesky"}
# ICNTL(24) detects spurious pressure modes.
LU = _MUMPS | {"pc_type": "lu", "mat_mumps_icntl_24": 1}
# Two steps of iterative refinement keep a large pressure's round-off out of the velocity. MUMPS's
# own is off in parallel.
REFINEMENTS = 2


class ConvergenceError(RuntimeError):
    """A linear solve failed, on every rank."""


def sparse_matrix(
    comm: MPI.Comm,
    owned: int,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    block_size: int = 1,
) -> PETSc.Mat:
    """The square matrix with ``owned`` rows on this rank. Collective.

    The entries have global indices, may lie in any rank's rows, and add up where they repeat.
    """
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(owned, PETSc.DETERMINE)] * 2, block_size)
    matrix.setType("aij")
    # PETSc may overwrite the indices, so it gets copies.
    indices = (np.array(part, dtype=PETSc.IntType).ravel() for part in (rows, columns))
    set_entries(matrix, next(indices), next(indices), values.ravel())
    return matrix


@dataclass(frozen=True)
class Solvers:
    """Every solve of one call, under the user's ``petsc_options`` and ``patch_solver``."""

    options: PetscOptions | None = None
    patch_solver: str = "auto"

    def __post_init__(self) -> None:
        check_choice("patch_solver", self.patch_solver, ("auto", "kernel", "petsc"))
        if self.options is not None and not isinstance(self.options, Mapping):
            raise TypeError(f"petsc_options must be a dict or None, not {self.options!r}.")

    def chosen(self) -> dict[str, Any]:
        """The user's options: ``petsc_options`` on top of the ``-eqflux_`` ones in PETSc's own."""
        database = PETSc.Options(_PREFIX)
        found = {key: database.getString(key) for key in database.getAll() if key in database}
        return found | dict(self.options or {})

    @contextmanager
    def linear(
        self,
        matrix: PETSc.Mat,
        name: str,
        defaults: dict[str, Any],
        prepare: Callable[[PETSc.PC], None] | None = None,
    ) -> Iterator[Callable[..., np.ndarray]]:
        """Yield a function from the owned part of a load to that of the solution.

        Its other arguments are the steps of iterative refinement after a direct solve, the factor
        by which an iterative one reduces the residual, and a solution to improve on. The user's
        options go on top of that factor and of the ``defaults``. Failure raises a
        ``ConvergenceError`` that gives the ``name`` of the problem. ``prepare`` finishes the
        preconditioner. The matrix is destroyed afterwards.
        """
        with ExitStack() as stack:
            solver = PETSc.KSP().create(matrix.comm)
            solution, load = matrix.createVecs()
            for petsc_object in (matrix, solver, solution, load):
                stack.callback(petsc_object.destroy)
            solver.setOperators(matrix)
            solver.setOptionsPrefix(_PREFIX)
            matrix.setOptionsPrefix(_PREFIX)
            given = self.chosen()
            chosen = _completed(defaults, given)
            with _in_database(chosen):
                solver.setFromOptions()
                if chosen["pc_type"] == "python":
                    solver.pc.setPythonContext(_GatheredFactors(matrix))
                if prepare is not None:
                    prepare(solver.pc)

            def solve(
                values: np.ndarray,
                refinements: int = 0,
                tolerance: float | None = None,
                start: np.ndarray | None = None,
            ) -> np.ndarray:
                load.array[:] = values
                if start is not None:
                    solution.array[:] = start
                    matrix.mult(solution, load)
                    load.array[:] = values - load.array_r
                if tolerance is not None and "ksp_rtol" not in given:
                    solver.setTolerances(rtol=tolerance)
                # PETSc reads some options only as it factorises.
                with _in_database(chosen):
                    solver.solve(load, solution)
                if (reason := solver.getConvergedReason()) <= 0 or not np.isfinite(solution.norm()):
                    raise ConvergenceError(
                        f"The solve for {name} did not converge (PETSc reason {reason}); "
                        "check the data and petsc_options."
                    )
                result = solution.array_r + (0.0 if start is None else start)
                if refinements and chosen["ksp_type"] == "preonly":
                    return solve(values, refinements - 1, start=result)
                return result

            yield solve

    def solve_forms(
        self, bilinear: ufl.Form, loads: list[ufl.Form], zero_dofs: np.ndarray, name: str
    ) -> list[fem.Function]:
        """Solve for each load with one factorisation.

        ``zero_dofs`` are held at zero. They include ghosts, and in a blocked space count blocks.
        """
        space = bilinear.arguments()[0].ufl_function_space()
        owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        held = fem.dirichletbc(fem.Function(space), np.sort(zero_dofs).astype(np.int32))
        matrix = assemble_matrix(fem.form(bilinear), bcs=[held])
        matrix.assemble()
        solutions = [fem.Function(space) for _ in loads]
        with self.linear(matrix, name, LU) as solve:
            for solution, load in zip(solutions, loads, strict=True):
                vector = fem.assemble_vector(fem.form(load))
                vector.scatter_reverse(la.InsertMode.add)
                held.set(vector.array)
                solution.x.array[:owned] = solve(vector.array[:owned], REFINEMENTS)
                held.set(solution.x.array)
                solution.x.scatter_forward()
        return solutions


def _completed(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The user's options, with those of the defaults that suit them and this PETSc."""
    chosen = defaults | given
    ours = chosen.get(_PACKAGE) == "mumps" and _PACKAGE not in given
    if chosen["pc_type"] not in ("lu", "cholesky"):
        if chosen.get(_PACKAGE) == "mumps":
            del chosen[_PACKAGE]  # It has no incomplete factorisation.
        # One application of an inexact preconditioner would pass for convergence.
        if chosen["ksp_type"] == "preonly":
            chosen["ksp_type"] = "gmres"
    elif ours and not _has_package("mumps"):
        if _has_package("superlu_dist"):
            pivots = {"mat_superlu_dist_replacetinypivot": True}
            return pivots | chosen | {"pc_type": "lu", _PACKAGE: "superlu_dist"}
        return chosen | {"pc_type": "python"}
    return chosen


def _has_package(name: str) -> bool:
    return PETSc.Sys.hasExternalPackage(name)


@contextmanager
def _in_database(options: dict[str, Any]) -> Iterator[None]:
    """Lend the options to PETSc's database, and leave that as it was."""
    database = PETSc.Options(_PREFIX)
    with ExitStack() as stack:
        for key, value in options.items():
            if key in database:
                stack.callback(database.setValue, key, database.getString(key) or None)
            else:
                stack.callback(database.delValue, key)
            database.setValue(key, value)
        yield


class _GatheredFactors:
    """SciPy's LU factors on rank 0: the last resort, since PETSc's own LU does not pivot."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._comm, self._cuts = matrix.comm.tompi4py(), matrix.getOwnershipRanges()[1:-1]
        self._factors = None
        rows = scipy.sparse.csr_array(
            matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1])
        )
        if parts := self._comm.gather(rows):
            with suppress(RuntimeError):  # A singular matrix is reported on all ranks, as NaN.
                self._factors = scipy.sparse.linalg.splu(scipy.sparse.vstack(parts, format="csc"))

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if parts := self._comm.gather(load.array_r):
            whole = np.concatenate(parts)
            whole = whole * np.nan if self._factors is None else self._factors.solve(whole)
            parts = np.split(whole, self._cuts)
        solution.array[:] = self._comm.scatter(parts)
