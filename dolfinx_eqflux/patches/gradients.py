"""Gradients of vector fields on affine cells, from tables on the reference cell.

The stress and the lifting both minimise the norm of such a gradient. A field's dofs on a cell are
its divergence-free bubbles, then Cartesian vectors on the cell's boundary. Fields map as v = Jṽ,
so gradients map as J G̃ J⁻¹. Tensors are coefficients in an orthonormal reference basis, times
the root of det J and of the cell's weight, so that their weighted L² norm is Euclidean.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dolfinx_eqflux.cells.simplices import adjugates
from dolfinx_eqflux.patches.maps import map_gradients, map_vectors
from dolfinx_eqflux.patches.simd import BLOCK, packed

__all__ = ["CellGradients", "GradientTables"]

# Cells are worked on in chunks whose tensors have this many numbers. Those stay in cache, and the
# arrays in between are never fresh pages from the system.
_CHUNK = 2**16
_NO_TABLE = np.empty((0, 0, BLOCK))


@dataclass(frozen=True)
class GradientTables:
    """A space of fields with constant divergence on the reference cell.

    Attributes:
        num_bubbles: The number of leading dofs that belong to the cell alone.
        gradient: (modes, d, d, dofs).
        outflow: (dofs,), the integral of the divergence; exactly zero on the bubbles.
        values: (value modes, d, dofs), in an orthonormal basis.
    """

    num_bubbles: int
    gradient: np.ndarray
    outflow: np.ndarray
    values: np.ndarray

    @cached_property
    def matrix(self) -> np.ndarray:
        """``gradient`` as (modes d d, dofs)."""
        return self.gradient.reshape(-1, len(self.outflow))

    @cached_property
    def forward(self) -> np.ndarray:
        """``matrix``, packed for the kernels."""
        return packed(self.matrix)

    @cached_property
    def backward(self) -> np.ndarray:
        """Its transpose, likewise."""
        return packed(self.matrix.T)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """(G, G) for each pair of entries of JᵀJ and of its inverse: (pairs², dofs, dofs)."""
        products = np.tensordot(self.gradient, self.gradient, (0, 0))
        pairs = _pairs(len(products))
        table = np.einsum("pac,qbd,abxcdy->pqxy", pairs, pairs, products, optimize=True)
        return table.reshape(-1, *table.shape[2:])

    @cached_property
    def mass(self) -> np.ndarray:
        """(v, v) for each pair of entries of JᵀJ: (pairs, dofs, dofs)."""
        products = np.tensordot(self.values, self.values, (0, 0))
        return np.einsum("pac,axcy->pxy", _pairs(len(products)), products)


class CellGradients:
    """The operators of a space on cells with the given Jacobians. Each array has a row a cell.

    The energy of a field v is weights ‖Gv‖² + masses ‖v‖²; by default they are one and zero.
    """

    def __init__(
        self,
        jacobians: np.ndarray,
        space: GradientTables,
        weights: np.ndarray | None = None,
        masses: np.ndarray | None = None,
    ) -> None:
        self.jacobians, self.dim, self.space = jacobians, jacobians.shape[1], space
        adjugate, signed = adjugates(jacobians)
        self.inverses = adjugate / signed[:, None, None]
        self.determinants = np.abs(signed)
        self.weights = np.ones(len(signed)) if weights is None else weights
        self.masses = masses
        self.roots = np.sqrt(self.determinants * self.weights)[:, None, None]

    def part(self, rows: slice | np.ndarray) -> Self:
        """The operators on some of the cells. On a range, they share this one's arrays."""
        part = object.__new__(type(self))
        for name, value in vars(self).items():
            setattr(part, name, value[rows] if type(value) is np.ndarray else value)
        return part

    def chunks(self) -> Iterator[tuple[slice, Self]]:
        """Ranges of cells that fit the cache, and the operators on each."""
        step = max(32, _CHUNK // len(self.space.matrix))
        for start in range(0, len(self.jacobians), step):
            rows = slice(start, start + step)
            yield rows, self.part(rows)

    @property
    def factors(self) -> np.ndarray:
        """(n, terms): times ``energy_table``, they give the energy's matrix on reference dofs."""
        i, j = np.triu_indices(self.dim)
        # With the cells on the last axis, NumPy's inner loops are long.
        columns, rows = self.jacobians.T.copy(), self.inverses.transpose(1, 2, 0).copy()
        metric = np.einsum("pan,pan->pn", columns[i], columns[j]) * self.determinants
        inverse = np.einsum("pan,pan->pn", rows[i], rows[j]) * self.weights
        factors = (metric[:, None] * inverse).reshape(len(i) ** 2, -1)
        return (factors if self.masses is None else np.vstack([factors, metric * self.masses])).T

    @property
    def energy_table(self) -> np.ndarray:
        """(terms, dofs, dofs)."""
        space = self.space
        return space.stiffness if self.masses is None else np.vstack([space.stiffness, space.mass])

    def gradient(self, dofs: np.ndarray) -> np.ndarray:
        """The gradient (n, modes, d, d) of dofs (n, dofs)."""
        return self._through(dofs, self.space.gradient.shape[:3], self.space.forward, _NO_TABLE)

    def values(self, dofs: np.ndarray) -> np.ndarray:
        """The plain coefficients (n, value modes, d) of the field itself."""
        return np.tensordot(self._reference(dofs), self.space.values, (1, 2)) @ self.jacobians.mT

    def test_values(self, vectors: np.ndarray) -> np.ndarray:
        """(vectors, v) for each dof, from plain coefficients (n, value modes, d)."""
        reference = vectors @ (self.jacobians * self.determinants[:, None, None])
        tested = np.tensordot(reference, self.space.values, 2)
        return self._mapped(tested[:, None], self.inverses)[:, 0]

    def apply(self, dofs: np.ndarray) -> np.ndarray:
        """Each cell's matrix of the energy times its dofs (n, dofs)."""
        result = self._through(dofs, dofs.shape[1:], self.space.forward, self.space.backward)
        if self.masses is not None:
            for rows, part in self.chunks():
                result[rows] += self.masses[rows, None] * part.test_values(part.values(dofs[rows]))
        return result

    def boundary_gradient(self, values: np.ndarray) -> np.ndarray:
        """The gradient of the field with these vectors (n, nodes, d) and no bubbles."""
        dofs = np.zeros((len(values), len(self.space.outflow)))
        dofs[:, self.space.num_bubbles :] = values.reshape(len(values), values.shape[1] * self.dim)
        return self.gradient(dofs)

    def test_tensor(self, tensors: np.ndarray) -> np.ndarray:
        """(tensors, G) for each dof: the transpose of ``gradient``."""
        return self._through(tensors, self.space.outflow.shape, _NO_TABLE, self.space.backward)

    def outflow(self, cells: np.ndarray) -> np.ndarray:
        """The net flux of each dof out of some cells: (cells, dofs)."""
        reference = self.determinants[cells, None, None] * self.space.outflow
        return self._mapped(reference, self.inverses[cells])[:, 0]

    def stiffness(self, cells: np.ndarray) -> np.ndarray:
        """The energy's matrix on some cells: (cells, dofs, dofs)."""
        inverses = self.inverses[cells]
        reference = np.tensordot(self.part(cells).factors, self.energy_table, 1)
        return self._mapped(self._mapped(reference, inverses).mT, inverses)

    def root(self) -> np.ndarray:
        """(n, rows, dofs), whose Gram matrix is the energy's. See ``Orthogonal`` for its use."""
        gradient = np.einsum(
            "nia,mabx,nbj->nmijx",
            self.jacobians * self.roots,
            self.space.gradient,
            self.inverses,
            optimize=["einsum_path", (0, 2), (0, 1)],
        )
        parts = [gradient]
        if self.masses is not None:
            scales = np.sqrt(self.masses * self.determinants)[:, None, None]
            parts.append((self.jacobians * scales)[:, None] @ self.space.values)
        rows = [
            part.reshape(len(part), math.prod(part.shape[1:-1]), part.shape[-1]) for part in parts
        ]
        return self._mapped(np.hstack(rows), self.inverses)

    def _through(
        self, source: np.ndarray, shape: tuple[int, ...], forward: np.ndarray, backward: np.ndarray
    ) -> np.ndarray:
        """The result (n, *shape) of ``map_gradients``, which checks no shapes itself."""
        count, width = len(self.jacobians), (forward if len(forward) else backward).shape[1]
        rows = np.ascontiguousarray(source, dtype=float).reshape(count, width)
        result = np.empty((count, math.prod(shape)))
        geometry = tuple(map(np.ascontiguousarray, (self.jacobians, self.inverses, self.roots)))
        map_gradients(rows, result, forward, backward, self.space.num_bubbles, geometry)
        return result.reshape(count, *shape)

    def _reference(self, dofs: np.ndarray) -> np.ndarray:
        return self._mapped(dofs[:, None].copy(), self.inverses.mT)[:, 0]

    def _mapped(self, dofs: np.ndarray, maps: np.ndarray) -> np.ndarray:
        dofs = np.ascontiguousarray(dofs)
        map_vectors(dofs, np.ascontiguousarray(maps), self.space.num_bubbles)
        return dofs


def _pairs(dim: int) -> np.ndarray:
    """The basis (pairs, d, d) in which a symmetric matrix's coefficients are its upper entries."""
    pairs = np.zeros((dim * (dim + 1) // 2, dim, dim))
    for pair, i, j in zip(pairs, *np.triu_indices(dim), strict=True):
        pair[i, j] = pair[j, i] = 1
    return pairs
