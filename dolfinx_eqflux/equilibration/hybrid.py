"""The hybrid test functions of the equilibrium, and their weak gradient.

A test function is a vector w in P_k on each facet, and a vector v in P_k on each cell with the
same normal component and constant divergence. A cell's dofs are its divergence-free bubbles,
then w's Legendre coefficients by facet, mode and Cartesian component. The weak gradient G in P_k
is given by (G, τ) = (τn, w) - (div τ, v). A stress is nt-continuous and in equilibrium exactly
if (stress, G) = (f, v) for all test functions with no net flux out of any cell.

Tensors here are Legendre coefficients times √det J, so that their L² norm is Euclidean.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg

from dolfinx_eqflux.patches.kernels import kernel
from dolfinx_eqflux.problem.simplices import adjugates
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import hats, legendre

__all__ = ["HybridCells", "hybrid_tables"]


@dataclass(frozen=True)
class HybridTables:
    """Operators on the reference cell, which has N modes, and M on each facet.

    Attributes:
        num_bubbles: The number of leading dofs that belong to the cell alone.
        normals: (d + 1, d), outward, of length |F| over the reference facet's.
        derivatives: (d, N, N).
        traces: (d + 1, M, N).
        velocity: (N d, dofs), gives v.
        gradient: (N d d, dofs), gives G.
        stiffness: (pairs², dofs²), (G, G) for each pair of entries of JᵀJ and of its inverse.
        hats: (d + 1, N), the coefficients of each φ_V.
        bubble_projectors: (d + 1, N, N), interpolation of φ_V times a mode.
        facet_hats: (d + 1, d + 1, M, M), by vertex and facet: projection of φ_V times a mode.
    """

    num_bubbles: int
    normals: np.ndarray
    derivatives: np.ndarray
    traces: np.ndarray
    velocity: np.ndarray
    gradient: np.ndarray
    stiffness: np.ndarray
    hats: np.ndarray
    bubble_projectors: np.ndarray
    facet_hats: np.ndarray


@cache
def hybrid_tables(dim: int, order: int) -> HybridTables:
    """The reference operators of a dimension and an order."""
    eye, normals = np.eye(dim), polynomials.normals(dim)
    derivatives, traces = polynomials.derivatives(dim, order), polynomials.traces(dim, order)
    nodes = polynomials.lattice(dim, order)
    at_nodes = legendre(order, nodes).T
    projectors = np.linalg.solve(at_nodes, hats(nodes).T[..., None] * at_nodes)
    points, weights = polynomials.quadrature(dim - 1, 2 * order + 1)
    on_facet = legendre(order, points)
    hats_on_facets = np.array([hats(x) for x in polynomials.facet_points(points)])
    facet_hats = np.einsum("fqv,mq,nq->vfmn", hats_on_facets, on_facet * weights, on_facet)
    points, weights = polynomials.quadrature(dim, order + 1)
    moments = legendre(order, points) * weights

    modes, facet_rows = len(moments), traces.shape[0] * traces.shape[1]
    lower_modes = polynomials.num_modes(dim, order - 1)
    conditions = np.vstack(
        [
            np.einsum("fmn,fa->fmna", traces, normals).reshape(facet_rows, -1),
            derivatives[:, 1:lower_modes].transpose(1, 2, 0).reshape(-1, modes * dim),
        ]
    )
    normal_parts = scipy.linalg.block_diag(*np.repeat(normals, traces.shape[1], axis=0))
    bubbles = scipy.linalg.null_space(conditions, rcond=1e-10)
    velocity = np.hstack([bubbles, np.linalg.pinv(conditions)[:, :facet_rows] @ normal_parts])
    gradient = -np.einsum("bnm,nax->mabx", derivatives, velocity.reshape(modes, dim, -1))
    gradient[..., bubbles.shape[1] :] += np.einsum(
        "fb,fum,ac->mabfuc", normals, traces, eye
    ).reshape(modes, dim, dim, -1)

    pairs = np.zeros((dim * (dim + 1) // 2, dim, dim))
    for pair, i, j in zip(pairs, *np.triu_indices(dim), strict=True):
        pair[i, j] = pair[j, i] = 1
    stiffness = np.einsum("pac,qbd,mabx,mcdy->pqxy", pairs, pairs, gradient, gradient, optimize=True)
    return HybridTables(
        bubbles.shape[1],
        normals,
        derivatives,
        traces,
        velocity,
        gradient.reshape(modes * dim * dim, -1),
        stiffness.reshape(len(pairs) ** 2, -1),
        (moments @ hats(points)).T,
        projectors,
        facet_hats,
    )


@kernel
def sandwich(
    left: np.ndarray, tensors: np.ndarray, right: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """left[c] @ tensors[c, m] @ right[c]. Only the length d of ``shape`` matters: as part of the
    type, it lets the compiler unroll the loops."""
    dim = len(shape)
    result = np.empty_like(tensors)
    for cell in range(tensors.shape[0]):
        for mode in range(tensors.shape[1]):
            for i in range(dim):
                for j in range(dim):
                    total = 0.0
                    for a in range(dim):
                        for b in range(dim):
                            total += left[cell, i, a] * tensors[cell, mode, a, b] * right[cell, b, j]
                    result[cell, mode, i, j] = total
    return result


@kernel
def _map_facet_dofs(dofs: np.ndarray, maps: np.ndarray, first: int, shape: tuple[int, ...]) -> None:
    """In place, w ← w @ maps[c] for each vector w in dofs[c, row, first:]; d = len(shape)."""
    dim = len(shape)
    w = np.empty(dim)
    for cell in range(dofs.shape[0]):
        for row in range(dofs.shape[1]):
            for at in range(first, dofs.shape[2], dim):
                for a in range(dim):
                    w[a] = dofs[cell, row, np.uint64(at + a)]
                for b in range(dim):
                    total = 0.0
                    for a in range(dim):
                        total += w[a] * maps[cell, a, b]
                    dofs[cell, row, np.uint64(at + b)] = total


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices.transpose(0, 2, 1))


class HybridCells:
    """The operators on cells with given Jacobians: v = J ṽ, w = J w̃ and G = J G̃ J⁻¹."""

    def __init__(self, jacobians: np.ndarray, order: int) -> None:
        self.jacobians, self.dim = jacobians, jacobians.shape[1]
        self.tables = hybrid_tables(self.dim, order)
        adjugate, signed = adjugates(jacobians)
        self.inverses = adjugate / signed[:, None, None]
        self.determinants = np.abs(signed)
        self.roots = np.sqrt(self.determinants)[:, None, None]
        self.normals = self.tables.normals @ self.inverses * self.roots**2
        self._shape = (0,) * self.dim

    def gradient(self, dofs: np.ndarray) -> np.ndarray:
        """The weak gradient (n, N, d, d) of dofs (n, dofs)."""
        mapped = self._mapped(dofs[:, None].copy(), _transposed(self.inverses))[:, 0]
        reference = (mapped @ self.tables.gradient.T).reshape(
            len(dofs), self.tables.hats.shape[1], self.dim, self.dim
        )
        return sandwich(self.jacobians * self.roots, reference, self.inverses, self._shape)

    def test_tensor(self, tensors: np.ndarray) -> np.ndarray:
        """(tensors, G) for each dof: the transpose of ``gradient``."""
        reference = sandwich(
            _transposed(self.jacobians) * self.roots,
            np.ascontiguousarray(tensors),
            _transposed(self.inverses),
            self._shape,
        )
        flat = reference.reshape(len(tensors), len(self.tables.gradient))
        return self._mapped((flat @ self.tables.gradient)[:, None], self.inverses)[:, 0]

    def test_vector(self, vectors: np.ndarray, operators: np.ndarray) -> np.ndarray:
        """(vectors, Bv) for each of the operators B (count, N, N): (n, count, dofs)."""
        velocity = self.tables.velocity
        table = np.einsum(
            "cmn,nax->macx", operators, velocity.reshape(operators.shape[1], self.dim, -1)
        ).reshape(len(velocity), -1)
        reference = (vectors @ (self.jacobians * self.roots**2)).reshape(-1, len(velocity))
        tested = (reference @ table).reshape(len(vectors), len(operators), velocity.shape[1])
        return self._mapped(tested, self.inverses)

    def stiffness(self, cells: np.ndarray) -> np.ndarray:
        """(G, G) on some cells: (cells, dofs, dofs)."""
        jacobians, inverses = self.jacobians[cells], self.inverses[cells]
        i, j = np.triu_indices(self.dim)
        metric = (_transposed(jacobians) @ jacobians)[:, i, j] * self.determinants[cells, None]
        inverse_metric = (inverses @ _transposed(inverses))[:, i, j]
        weights = (metric[:, :, None] * inverse_metric[:, None]).reshape(len(cells), -1)
        size = self.tables.velocity.shape[1]
        reference = (weights @ self.tables.stiffness).reshape(-1, size, size)
        return self._mapped(_transposed(self._mapped(reference, inverses)), inverses)

    def by_facet(self, dofs: np.ndarray) -> np.ndarray:
        """A view (..., d + 1, M, d) of the facet dofs in (..., dofs)."""
        shape = (*dofs.shape[:-1], *self.tables.traces.shape[:2], self.dim)
        return dofs[..., self.tables.num_bubbles :].reshape(shape)

    def _mapped(self, dofs: np.ndarray, maps: np.ndarray) -> np.ndarray:
        _map_facet_dofs(dofs, maps, self.tables.num_bubbles, self._shape)
        return dofs
