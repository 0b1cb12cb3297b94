"""The global stress on very flat cells, from a system that keeps the stress as an unknown.

The positive definite system GᵀG has a condition number of about the aspect ratio's fourth power.
With the correction τ = Gx, a multiplier λ of each cell's net flux Cx, and y = εx,

    ετ - Gy = 0,    Gᵀτ + Cᵀλ = r,    Cy = 0

has only about its square, if ε is near G's least singular value and the factorisation pivots.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.equilibration.aim import Aim
from dolfinx_eqflux.equilibration.galerkin import Hats
from dolfinx_eqflux.equilibration.residual import Equilibrium, deviator
from dolfinx_eqflux.equilibration.weak_gradient import HybridCells
from dolfinx_eqflux.petsc import LU, ConvergenceError, sparse_matrix

__all__ = ["equilibrate_pivoted"]

# The rows are scaled here, and no pivot is zero. Each must be near the largest of its column, and
# those that have to wait take much room.
_OPTIONS = LU | {
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_24": 0,
    "mat_mumps_cntl_1": 0.1,
    "mat_mumps_icntl_14": 3000,
}
_PASSES, _REFINEMENTS = 2, 3
# Up to this condition number of the cells' Jacobians, the positive definite system is accurate.
_FLAT = 5e3
# ε is this over the square of that number. A smaller one only delays more pivots.
_SOFTNESS = 1e4
# By dimension: with more entries of G than this on a rank, the factors would take several GiB.
_MOST_ENTRIES = {2: 5_000_000, 3: 2_000_000}


def equilibrate_pivoted(hats: Hats, aim: Aim) -> Equilibrium | None:
    """The equilibrium nearest to the aim. Collective.

    Returns:
        ``None`` if no cell is flat enough to need this, or if the system is too large or fails.
    """
    problem, cells = hats.problem, hats.problem.cells
    hybrid = HybridCells(cells.jacobians, problem.order, hats.weights, hats.masses)
    norms = [np.linalg.norm(a, axis=(1, 2)) for a in (cells.jacobians, cells.inverses)]
    ratio = problem.comm.allreduce(float((norms[0] * norms[1]).max(initial=1.0)), op=MPI.MAX)
    entries = problem.comm.allreduce(len(cells.volumes) * hybrid.tables.matrix.size, op=MPI.MAX)
    if ratio < _FLAT or entries > _MOST_ENTRIES[cells.dim]:
        return None

    system = _System(hats, hybrid)
    load, state = hybrid.test_load(aim), hybrid.pack(deviator(aim.stress), None)
    matrix = system.matrix(_SOFTNESS / ratio**2)
    try:
        with problem.solvers.linear(matrix, "the global stress", _OPTIONS) as solve:
            # The second pass removes the first residual's round-off, which is that of the aim.
            for _ in range(_PASSES):
                solution = solve(system.vector(load - hybrid.test_state(state)), _REFINEMENTS)
                state += system.correction(solution)
    except ConvergenceError:
        return None
    stress, drift = hybrid.unpack(state)
    return Equilibrium(deviator(stress), drift)


class _System:
    """A rank's unknowns are its facets' dofs, and then each cell's τ, λ and bubbles.

    The dofs are restricted to their free directions, and scaled so that G's columns have about
    unit length. Making one is collective.
    """

    def __init__(self, hats: Hats, hybrid: HybridCells) -> None:
        cells, boundary = hats.problem.cells, hats.problem.boundary
        self._cells: Simplices = cells
        self._hybrid, self._bubbles, root = hybrid, hybrid.tables.num_bubbles, hybrid.root()
        self._owned = cells.msh.topology.index_map(cells.dim - 1).size_local
        firsts, labels = cells.pieces.firsts, cells.pieces.labels[cells.pieces.firsts]

        # In each piece, the mean on one facet fixes the constants.
        squares = self._on_facets((hybrid.by_facet(root) ** 2).sum(axis=(1, 4)))
        self._free = np.repeat(boundary.facet_freedom[:, None], squares.shape[1], axis=1)
        self._free[:, 0] -= cells.sums(
            cells.dim - 1, cells.facets[firsts, 0], hats.floating[labels]
        )
        self._maps = (self._free / np.sqrt(squares)[..., None, None])[cells.facets]
        self._lengths = np.linalg.norm(root[..., : self._bubbles], axis=1, keepdims=True)

        # In a closed piece, one cell's net flux follows from the others'.
        fluxes = self._scaled(hybrid.outflow(np.arange(len(root)))[:, None])
        fluxes[firsts[boundary.closed[labels]]] = 0.0
        lengths = np.linalg.norm(fluxes, axis=2, keepdims=True)
        self._implied = lengths[:, 0, 0] == 0
        self._rows = np.hstack([self._scaled(root), fluxes / np.where(lengths > 0, lengths, 1.0)])
        self._shape = len(root), self._rows.shape[1] + self._bubbles

    def matrix(self, softness: float) -> PETSc.Mat:
        """The symmetric matrix, for ε = ``softness``. Collective."""
        cells, owned, (count, height, width) = self._cells, self._owned, self._rows.shape
        size = (width - self._bubbles) // (cells.dim + 1)
        total = owned * size + count * self._shape[1]
        start = cells.msh.comm.scan(total) - total
        heads = cells.sums(cells.dim - 1, np.arange(owned), start + size * np.arange(float(owned)))
        on_facets = heads.astype(np.int64)[:, None] + np.arange(size)
        own = start + np.arange(owned * size, total).reshape(self._shape)
        outer = on_facets[cells.facets].reshape(count, width - self._bubbles)
        rows, dofs = own[:, :height, None], np.hstack([own[:, height:], outer])[:, None]

        diagonal = np.zeros(self._shape)
        diagonal[:, : height - 1], diagonal[:, height - 1] = -softness, self._implied
        vectors = on_facets[:owned].reshape(self._free[:owned].shape[:3])
        blocks = [
            (rows, dofs, self._rows),
            (dofs, rows, self._rows),
            (own, own, diagonal),
            (vectors[..., None], vectors[..., None, :], np.eye(cells.dim) - self._free[:owned]),
        ]
        parts = [[array.ravel() for array in np.broadcast_arrays(*block)] for block in blocks]
        i, j, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse_matrix(cells.msh.comm, total, i, j, values)

    def vector(self, residual: np.ndarray) -> np.ndarray:
        """The owned right-hand side, from the cells' residuals (n, dofs). Collective."""
        scaled, inside = self._scaled(residual[:, None])[:, 0], np.zeros(self._shape)
        inside[:, self._rows.shape[1] :] = scaled[:, : self._bubbles]
        outside = self._on_facets(self._hybrid.by_facet(scaled))[: self._owned]
        return np.r_[outside.ravel(), inside.ravel()]

    def correction(self, solution: np.ndarray) -> np.ndarray:
        """τ, as a state."""
        inside = solution[len(solution) - self._shape[0] * self._shape[1] :].reshape(self._shape)
        return inside[:, : self._rows.shape[1] - 1]

    def _on_facets(self, values: np.ndarray) -> np.ndarray:
        return self._cells.sums(self._cells.dim - 1, self._cells.facets, values)

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        """Rows (n, any, dofs) on the scaled dofs; they are overwritten."""
        vectors = self._hybrid.by_facet(rows)
        vectors[...] = np.einsum("nrfua,nfuab->nrfub", vectors, self._maps)
        rows[..., : self._bubbles] /= self._lengths
        return rows
