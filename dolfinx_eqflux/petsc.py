"""PETSc objects that live for one block, so that no call leaks memory, options or communicators."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

__all__ = ["positive_solver"]

_PREFIX = "eqflux_positive_"


@contextmanager
def positive_solver(
    matrix: PETSc.Mat, name: str, options: dict[str, Any]
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Yield a function from the owned part of a load to that of the solution.

    The matrix must be symmetric positive definite, and is destroyed afterwards. Failure to
    converge raises a ``RuntimeError`` that gives the ``name`` of the problem.
    """
    with ExitStack() as stack:
        solver = PETSc.KSP().create(matrix.comm)
        solution, load = matrix.createVecs()
        for petsc_object in (matrix, solver, solution, load):
            stack.callback(petsc_object.destroy)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        solver.setOperators(matrix)
        solver.setOptionsPrefix(_PREFIX)
        database = PETSc.Options(_PREFIX)
        for key, value in options.items():
            database.setValue(key, value)
            stack.callback(database.delValue, key)
        solver.setFromOptions()

        def solve(values: np.ndarray) -> np.ndarray:
            load.array[:] = values
            solver.solve(load, solution)
            if (reason := solver.getConvergedReason()) <= 0:
                raise RuntimeError(
                    f"The solve for {name} did not converge (PETSc reason {reason}); "
                    "change petsc_options."
                )
            return np.array(solution.array_r)

        yield solve
