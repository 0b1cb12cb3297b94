"""The independent solver: a batch of patches as one block-diagonal system in PETSc."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import scipy.sparse

from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.refinement import Solve
from dolfinx_eqflux.patches.unknowns import Unknowns, basis_matrix
from dolfinx_eqflux.petsc import LU, Solvers, sparse_matrix

__all__ = ["assembled_solver"]

# No patch is singular, so no small pivot may be taken for zero.
_OPTIONS = LU | {"mat_mumps_icntl_24": 0}


@contextmanager
def assembled_solver(
    unknowns: Unknowns, operators: CellGradients, solvers: Solvers
) -> Iterator[Solve]:
    """Factorise [K Cᵀ; C 0] with pivoting, and yield the solve. ``operators`` are the members'."""
    space, each = operators.space, np.arange(len(unknowns.cells))
    numbers, frames, _ = unknowns.basis(space.num_bubbles, len(space.outflow))
    basis, constrained = basis_matrix(numbers, frames), unknowns.constrained

    def by_member(blocks: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.bsr_array((blocks, each, np.arange(len(each) + 1))).tocsr() @ basis

    stiffness = basis.T @ by_member(operators.stiffness(each))
    fluxes = by_member(operators.outflow(each)[:, None])[constrained]
    # Scale to a unit diagonal and unit constraints, so that sizes and weights do not steer pivots.
    scales = 1 / np.sqrt(np.abs(stiffness.diagonal()))
    scales = np.r_[scales, 1 / np.sqrt(fluxes.power(2) @ scales**2)]
    system = scipy.sparse.block_array([[stiffness, fluxes.T], [fluxes, None]], format="coo")
    diagonal = np.arange(len(scales))  # PETSc wants every diagonal entry, even if it is zero.
    values = np.r_[system.data * scales[system.row] * scales[system.col], 0.0 * diagonal]
    rows, columns = np.r_[system.row, diagonal], np.r_[system.col, diagonal]
    matrix = sparse_matrix(MPI.COMM_SELF, len(scales), rows, columns, values)

    with solvers.linear(matrix, "the patches", _OPTIONS) as linear:

        def solve(loads: np.ndarray, outflows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            result = scales * linear(scales * np.r_[basis.T @ loads.ravel(), outflows[constrained]])
            multipliers = np.zeros(len(each))
            multipliers[constrained] = result[basis.shape[1] :]
            return (basis @ result[: basis.shape[1]]).reshape(loads.shape), multipliers

        yield solve
