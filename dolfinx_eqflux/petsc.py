"""Linear solves whose PETSc objects live for one block, so that no call leaks any."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from dolfinx_eqflux.checks import check_choice
from dolfinx_eqflux.data_types import PetscOptions

__all__ = ["CHOLESKY", "Solvers"]

_PREFIX = "eqflux_"
_MUMPS = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 300,  # MUMPS underestimates its workspace for small systems.
}
CHOLESKY = _MUMPS | {"pc_type": "cholesky"}
# Two steps of iterative refinement keep a large pressure's round-off out of the velocity. MUMPS's
# own is off in parallel. ICNTL(24) detects spurious pressure modes.
_LU = _MUMPS | {"pc_type": "lu", "mat_mumps_icntl_24": 1}
_REFINEMENTS = 2


@dataclass(frozen=True)
class Solvers:
    """Every solve of one call, under the user's ``petsc_options`` and ``patch_solver``."""

    options: PetscOptions | None = None
    patch_solver: str = "auto"

    def __post_init__(self) -> None:
        check_choice("patch_solver", self.patch_solver, ("auto", "kernel", "petsc"))
        if self.options is not None and not isinstance(self.options, Mapping):
            raise TypeError(f"petsc_options must be a dict or None, not {self.options!r}.")

    @contextmanager
    def linear(
        self, matrix: PETSc.Mat, name: str, defaults: dict[str, Any]
    ) -> Iterator[Callable[..., np.ndarray]]:
        """Yield a function from the owned part of a load to that of the solution.

        The matrix is destroyed afterwards. The user's options go on top of the ``defaults``.
        Failure to converge raises a ``RuntimeError`` that gives the ``name`` of the problem.
        """
        with ExitStack() as stack:
            solver = PETSc.KSP().create(matrix.comm)
            solution, load = matrix.createVecs()
            for petsc_object in (matrix, solver, solution, load):
                stack.callback(petsc_object.destroy)
            solver.setOperators(matrix)
            solver.setOptionsPrefix(_PREFIX)
            matrix.setOptionsPrefix(_PREFIX)
            chosen = defaults | dict(self.options or {})
            if chosen["pc_type"] not in ("lu", "cholesky"):
                if chosen.get("pc_factor_mat_solver_type") == "mumps":
                    del chosen["pc_factor_mat_solver_type"]  # It has no incomplete factorisation.
                # One application of an inexact preconditioner would pass for convergence.
                if chosen["ksp_type"] == "preonly":
                    chosen["ksp_type"] = "gmres"
            database = PETSc.Options(_PREFIX)
            for key, value in chosen.items():
                database.setValue(key, value)
                stack.callback(database.delValue, key)
            solver.setFromOptions()

            def solve(values: np.ndarray, refinements: int = 0) -> np.ndarray:
                load.array[:] = values
                solver.solve(load, solution)
                if (reason := solver.getConvergedReason()) <= 0 or not np.isfinite(solution.norm()):
                    raise RuntimeError(
                        f"The solve for {name} did not converge (PETSc reason {reason}); "
                        "check the data and petsc_options."
                    )
                result = np.array(solution.array_r)
                if chosen["ksp_type"] == "preonly":
                    for _ in range(refinements):
                        solution.array[:] = result
                        matrix.mult(solution, load)
                        result += solve(values - load.array_r)
                return result

            yield solve

    def solve_forms(
        self,
        bilinear: ufl.Form,
        loads: list[ufl.Form],
        zero_dofs: np.ndarray,
        name: str,
        held_directions: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> list[fem.Function]:
        """Solve for each load with one factorisation.

        ``zero_dofs`` are held at zero. They include ghosts, and in a blocked space count blocks.
        So are ``held_directions``: owned dofs (nodes, d), and projectors (nodes, d, d).
        """
        space = bilinear.arguments()[0].ufl_function_space()
        owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        held = fem.dirichletbc(fem.Function(space), np.sort(zero_dofs).astype(np.int32))
        matrix = assemble_matrix(fem.form(bilinear), bcs=[held])
        matrix.assemble()
        nodes, projectors = held_directions or (np.zeros((0, 1), dtype=int), np.zeros((0, 1, 1)))
        if held_directions is not None:
            matrix = _restricted(matrix, nodes, projectors)

        def restrict(values: np.ndarray) -> np.ndarray:
            values[nodes] -= (projectors @ values[nodes][..., None])[..., 0]
            return values

        solutions = [fem.Function(space) for _ in loads]
        with self.linear(matrix, name, _LU) as solve:
            for solution, load in zip(solutions, loads, strict=True):
                vector = fem.assemble_vector(fem.form(load))
                vector.scatter_reverse(la.InsertMode.add)
                held.set(vector.array)
                solution.x.array[:owned] = restrict(
                    solve(restrict(vector.array[:owned]), _REFINEMENTS)
                )
                held.set(solution.x.array)
                solution.x.scatter_forward()
        return solutions


def _restricted(matrix: PETSc.Mat, nodes: np.ndarray, projectors: np.ndarray) -> PETSc.Mat:
    """PAP + sH, with H the projector onto the held directions and P = 1 - H. A is destroyed."""
    (owned, total), first = matrix.getSizes()[0], matrix.getOwnershipRange()[0]
    rows, columns = np.broadcast_arrays(nodes[:, :, None], first + nodes[:, None])
    held = scipy.sparse.csr_array(
        (projectors.ravel(), (rows.ravel(), columns.ravel())), (owned, total)
    )

    def distributed(local: scipy.sparse.csr_array) -> PETSc.Mat:
        csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
        return PETSc.Mat().createAIJ([(owned, total)] * 2, csr=csr, comm=matrix.comm)

    free = distributed(scipy.sparse.eye_array(owned, total, k=first, format="csr") - held)
    penalty, diagonal = distributed(held), matrix.getDiagonal()
    result = matrix.ptap(free)
    # Wall rows have a unit diagonal, so the typical size is taken from the held rows themselves.
    sizes = diagonal.array_r[nodes].ravel()
    comm = matrix.comm.tompi4py()
    result.axpy(comm.allreduce(sizes.sum()) / max(1, comm.allreduce(len(sizes))), penalty)
    for petsc_object in (matrix, free, penalty, diagonal):
        petsc_object.destroy()
    return result
