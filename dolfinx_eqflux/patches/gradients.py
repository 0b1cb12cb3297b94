"""Gradients of vector fields on affine cells, from tables on the reference cell.

The stress and the lifting both minimise the norm of such a gradient. A field's dofs on a cell are
its divergence-free bubbles, then Cartesian vectors on the cell's boundary. Fields map as v = Jṽ,
so gradients map as J G̃ J⁻¹. Tensors are coefficients in an orthonormal reference basis, times
√det J, so that their L² norm is Euclidean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_eqflux.patches.kernels import kernel
from dolfinx_eqflux.problem.simplices import adjugates

__all__ = ["CellGradients", "GradientTables"]


@dataclass(frozen=True)
class GradientTables:
    """A space of fields with constant divergence on the reference cell.

    Attributes:
        num_bubbles: The number of leading dofs that belong to the cell alone.
        gradient: (modes, d, d, dofs).
        outflow: (dofs,), the integral of the divergence; exactly zero on the bubbles.
    """

    num_bubbles: int
    gradient: np.ndarray
    outflow: np.ndarray

    @cached_property
    def stiffness(self) -> np.ndarray:
        """(G, G) for each pair of entries of JᵀJ and of its inverse: (pairs², dofs²)."""
        products = np.tensordot(self.gradient, self.gradient, (0, 0))
        dim = len(products)
        pairs = np.zeros((dim * (dim + 1) // 2, dim, dim))
        for pair, i, j in zip(pairs, *np.triu_indices(dim), strict=True):
            pair[i, j] = pair[j, i] = 1
        table = np.einsum("pac,qbd,abxcdy->pqxy", pairs, pairs, products, optimize=True)
        return table.reshape(len(pairs) ** 2, -1)


class CellGradients:
    """The operators of a space on cells with the given Jacobians."""

    def __init__(self, jacobians: np.ndarray, space: GradientTables) -> None:
        self.jacobians, self.dim, self.space = jacobians, jacobians.shape[1], space
        adjugate, signed = adjugates(jacobians)
        self.inverses = adjugate / signed[:, None, None]
        self.determinants = np.abs(signed)
        self.roots = np.sqrt(self.determinants)[:, None, None]
        self._shape = (0,) * self.dim
        self._table = space.gradient.reshape(-1, len(space.outflow))

    def push(self, reference: np.ndarray) -> np.ndarray:
        """Map reference gradients (n, modes d d) to the cells: (n, modes, d, d)."""
        tensors = reference.reshape(len(reference), *self.space.gradient.shape[:3])
        return _sandwich(self.jacobians * self.roots, tensors, self.inverses, self._shape)

    def gradient(self, dofs: np.ndarray) -> np.ndarray:
        """The gradient (n, modes, d, d) of dofs (n, dofs)."""
        mapped = self._mapped(dofs[:, None].copy(), _transposed(self.inverses))[:, 0]
        return self.push(mapped @ self._table.T)

    def boundary_gradient(self, values: np.ndarray) -> np.ndarray:
        """The gradient of the field with these vectors (n, nodes, d) and no bubbles."""
        mapped = (values @ self.inverses.mT).reshape(len(values), -1)
        return self.push(mapped @ self._table[:, self.space.num_bubbles :].T)

    def test_tensor(self, tensors: np.ndarray) -> np.ndarray:
        """(tensors, G) for each dof: the transpose of ``gradient``."""
        reference = _sandwich(
            _transposed(self.jacobians) * self.roots,
            np.ascontiguousarray(tensors),
            _transposed(self.inverses),
            self._shape,
        )
        flat = reference.reshape(len(tensors), len(self._table))
        return self._mapped((flat @ self._table)[:, None], self.inverses)[:, 0]

    def outflow(self, cells: np.ndarray) -> np.ndarray:
        """The net flux of each dof out of some cells: (cells, dofs)."""
        reference = self.determinants[cells, None, None] * self.space.outflow
        return self._mapped(reference, self.inverses[cells])[:, 0]

    def stiffness(self, cells: np.ndarray) -> np.ndarray:
        """(G, G) on some cells: (cells, dofs, dofs)."""
        jacobians, inverses = self.jacobians[cells], self.inverses[cells]
        i, j = np.triu_indices(self.dim)
        metric = (_transposed(jacobians) @ jacobians)[:, i, j] * self.determinants[cells, None]
        inverse_metric = (inverses @ _transposed(inverses))[:, i, j]
        weights = (metric[:, :, None] * inverse_metric[:, None]).reshape(len(cells), -1)
        size = len(self.space.outflow)
        reference = (weights @ self.space.stiffness).reshape(-1, size, size)
        return self._mapped(_transposed(self._mapped(reference, inverses)), inverses)

    def _mapped(self, dofs: np.ndarray, maps: np.ndarray) -> np.ndarray:
        _map_vectors(dofs, maps, self.space.num_bubbles, self._shape)
        return dofs


@kernel
def _sandwich(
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
                            total += (
                                left[cell, i, a] * tensors[cell, mode, a, b] * right[cell, b, j]
                            )
                    result[cell, mode, i, j] = total
    return result


@kernel
def _map_vectors(dofs: np.ndarray, maps: np.ndarray, first: int, shape: tuple[int, ...]) -> None:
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
