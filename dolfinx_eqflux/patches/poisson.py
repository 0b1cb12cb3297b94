"""Poisson problems for piecewise linear fields: the global part of each correction."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.petsc import CHOLESKY, ConvergenceError, Solvers, sparse_matrix

__all__ = ["LinearFields"]

# By dimension, a factorisation is the faster up to about this many unknowns.
_MOST_DIRECT = {2: 30_000, 3: 6_000}
# At those sizes, a better ordering than the minimum degree costs more than it saves.
_DIRECT = CHOLESKY | {"mat_mumps_icntl_7": 0}
_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11, "ksp_max_it": 2000}


class LinearFields:
    """Fields with c components and a basis function φ at each vertex.

    Args:
        cells: The owned cells.
        freedom: (local nodes, c, c), projectors onto the values that a field may take.
        floating: (pieces, c, c), the projectors onto the constant fields among them.
        on_facets: Put the nodes on the facets instead: Crouzeix-Raviart fields.
        weights: (n,), of (∇w, ∇φ) in the product a(w, φ); by default one.
        masses: (n,), of (w, φ), for nodes at the vertices; by default zero.
    """

    def __init__(
        self,
        cells: Simplices,
        freedom: np.ndarray,
        floating: np.ndarray,
        on_facets: bool = False,
        weights: np.ndarray | None = None,
        masses: np.ndarray | None = None,
    ) -> None:
        self._cells, self._freedom, self._floating = cells, freedom, floating
        self._weights, self._drags = weights, masses
        self._dim = cells.dim - 1 if on_facets else 0
        self._nodes = cells.facets if on_facets else cells.local_vertices
        self._slope = cells.dim if on_facets else -1
        self._map = cells.msh.topology.index_map(self._dim)
        self._masses = self._sum(np.repeat(cells.volumes[:, None], cells.dim + 1, axis=1))
        self._masses /= cells.dim + 1

    def total(self, parts: np.ndarray) -> np.ndarray:
        """A load on the owned nodes' free directions, from the cells' parts (n, d + 1, c)."""
        return np.einsum("nab,nb->na", self._freedom[: len(self._masses)], self._sum(parts))

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        """The L² product of two loads' lumped densities."""
        return self._cells.msh.comm.allreduce(float(np.vdot(a, b / self._masses[:, None])))

    def norm(self, load: np.ndarray) -> float:
        """The L² norm of a load's lumped density."""
        return float(np.sqrt(self.inner(load, load)))

    def piece_products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """``inner`` on each piece of the mesh: (pieces,)."""
        return self._piece_sums((a * b).sum(axis=1, keepdims=True) / self._masses[:, None])[:, 0]

    def solve(self, load: np.ndarray, name: str, solvers: Solvers) -> np.ndarray:
        """The gradient (n, c, d) of ``field``."""
        return self.field(load, name, solvers).mT @ self._slopes()

    def field(self, load: np.ndarray, name: str, solvers: Solvers) -> np.ndarray:
        """w at the cells' nodes (n, d + 1, c), where a(w, φ) is the load less its floating mean."""
        cells, comm, owned = self._cells, self._cells.msh.comm, len(load)
        pieces, firsts, freedom = cells.pieces, cells.pieces.firsts, self._freedom
        if self._floating.any():
            means = np.einsum("pab,pb->pa", self._floating, self._piece_sums(load))
            means /= pieces.sums(cells.volumes)[:, None]
            shares = means[pieces.labels] * cells.volumes[:, None] / (cells.dim + 1)
            load = load - self._sum(np.repeat(shares[:, None], cells.dim + 1, axis=1))
            pinned = self._floating[pieces.labels[firsts]]
            freedom = freedom - cells.sums(self._dim, self._nodes[firsts, 0], pinned)
        numbers = self._map.local_to_global(np.arange(len(freedom), dtype=np.int32))
        load = np.einsum("nab,nb->na", freedom[:owned], load)

        # Without slip the components decouple, and share one scalar matrix.
        count = load.shape[1]
        mixes = (freedom != freedom[:, :1, :1] * np.eye(count)).any()
        size = count if comm.allreduce(bool(mixes), op=MPI.LOR) else 1
        slopes = self._slopes()
        stiffness = slopes @ slopes.mT
        if self._weights is not None:
            stiffness *= self._weights[:, None, None]
        if self._drags is not None:
            mass = (1 + np.eye(cells.dim + 1)) / ((cells.dim + 1) * (cells.dim + 2))
            stiffness += self._drags[:, None, None] * mass
        stiffness *= cells.volumes[:, None, None]
        vector = cells.entity_vector(self._dim, count)
        w = vector.array.reshape(-1, count)

        def solve_by(defaults: dict[str, Any]) -> None:
            matrix = self._matrix(stiffness, freedom[:, :size, :size], numbers)
            with solvers.linear(matrix, name, defaults) as solve:
                for first in range(0, count, size):
                    part = slice(first, first + size)
                    w[:owned, part] = solve(load[:, part].ravel(), 1).reshape(-1, size)

        large = self._map.size_global * size > _MOST_DIRECT[cells.dim]
        try:
            solve_by(_MULTIGRID if large else _DIRECT)
        except ConvergenceError:
            # Multigrid can stall on flat cells. A solver that the user chose is not replaced.
            if not large or solvers.options:
                raise
            solve_by(CHOLESKY)
        vector.scatter_forward()
        return np.einsum("nab,nb->na", freedom, w)[self._nodes]

    def _slopes(self) -> np.ndarray:
        return self._slope * self._cells.normals() / self._cells.determinants[:, None, None]

    def _piece_sums(self, load: np.ndarray) -> np.ndarray:
        """Each cell takes its share of its nodes' values, so that a piece can add them up."""
        cells = self._cells
        density = cells.sums(self._dim, np.arange(len(load)), load / self._masses[:, None])
        return cells.pieces.sums(density[self._nodes].mean(axis=1) * cells.volumes[:, None])

    def _sum(self, parts: np.ndarray) -> np.ndarray:
        return self._cells.sums(self._dim, self._nodes, parts)[: self._map.size_local]

    def _matrix(self, stiffness: np.ndarray, freedom: np.ndarray, numbers: np.ndarray) -> PETSc.Mat:
        """The blocks k_ij P_i P_j, plus k_ii (1 - P_i) for the held directions."""
        size, free, each = freedom.shape[1], freedom[self._nodes], range(self._cells.dim + 1)
        blocks = stiffness[..., None, None] * np.einsum("niab,njbc->nijac", free, free)
        blocks[:, each, each] = stiffness[:, each, each, None, None] * np.eye(size)
        dofs = (numbers[self._nodes][..., None] * size + np.arange(size)).astype(PETSc.IntType)
        rows, columns = np.broadcast_arrays(dofs[:, :, None, :, None], dofs[:, None, :, None])
        used, comm = blocks != 0, self._cells.msh.comm
        owned = self._map.size_local * size
        matrix = sparse_matrix(comm, owned, rows[used], columns[used], blocks[used], size)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix
