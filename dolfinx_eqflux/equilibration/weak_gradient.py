"""The hybrid test functions of the equilibrium, and their weak gradient.

A test function is a vector w in P_k on each facet, and a vector v in P_k on each cell with the
same normal component and constant divergence. A cell's dofs are its divergence-free bubbles,
then w's Legendre coefficients by facet, mode and Cartesian component. The weak gradient G in P_k
is given by (G, τ) = (τn, w) - (div τ, v). A stress is nt-continuous and in equilibrium exactly
if (stress, G) = (f, v) + (t, w) for all test functions with no net flux out of any cell.
w is zero on walls, and tangential on slip facets.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.linalg

from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import hats, legendre
from dolfinx_eqflux.equilibration.aim import Aim
from dolfinx_eqflux.patches.gradients import CellGradients, GradientTables

__all__ = ["HybridCells"]


@dataclass(frozen=True)
class HybridTables(GradientTables):
    """Operators on the reference cell, which has N modes, and M on each facet.

    The ``values`` are those of π_(k-1) v, so that a mass term leaves no oscillation.

    Attributes:
        derivatives: (d, N, N).
        traces: (d + 1, M, N).
        velocity: (N d, dofs), gives v.
        bubble_projectors: (d + 1, N, N), interpolation of φ_V times a mode.
        facet_hats: (d + 1, d + 1, M, M), by vertex and facet: projection of φ_V times a mode.
    """

    derivatives: np.ndarray
    traces: np.ndarray
    velocity: np.ndarray
    bubble_projectors: np.ndarray
    facet_hats: np.ndarray

    @cached_property
    def bubble_velocities(self) -> np.ndarray:
        """(N d, d + 1, dofs), gives Bv for each vertex's bubble projector B."""
        corners, modes, _ = self.bubble_projectors.shape
        velocity = self.velocity.reshape(modes, -1, len(self.outflow))
        table = np.einsum("cmn,nax->macx", self.bubble_projectors, velocity)
        return table.reshape(len(self.velocity), corners, -1)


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

    outflow = np.einsum("m,maax->x", moments.sum(axis=1), gradient)
    outflow[: bubbles.shape[1]] = 0.0
    return HybridTables(
        bubbles.shape[1],
        gradient,
        outflow,
        velocity.reshape(modes, dim, -1)[:lower_modes],
        derivatives,
        traces,
        velocity,
        projectors,
        facet_hats,
    )


class HybridCells(CellGradients):
    """The hybrid test functions on cells with the given Jacobians.

    A state holds a stress σ and a drift δ in one row a cell, scaled so that its squared Euclidean
    norm is ‖σ‖²/weight + mass ‖δ‖².
    """

    def __init__(
        self,
        jacobians: np.ndarray,
        order: int,
        weights: np.ndarray | None = None,
        masses: np.ndarray | None = None,
    ) -> None:
        self.tables = hybrid_tables(jacobians.shape[1], order)
        super().__init__(jacobians, self.tables, weights, masses)
        self.normals = (
            polynomials.normals(self.dim) @ self.inverses * self.determinants[:, None, None]
        )

    def test_vector(self, vectors: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """(vectors, v) for velocities with coefficients (N d, count, dofs): (n, count, dofs)."""
        reference = (vectors @ (self.jacobians * self.determinants[:, None, None])).reshape(
            -1, len(tests)
        )
        return self._mapped(np.tensordot(reference, tests, 1), self.inverses)

    def test_load(self, aim: Aim) -> np.ndarray:
        """(f, v) + (t, w) for each dof: (n, dofs)."""
        load = self.test_vector(aim.force, self.tables.velocity[:, None])[:, 0]
        self.by_facet(load)[aim.loaded.mask] += (
            aim.traction * aim.loaded.determinants[:, None, None]
        )
        return load

    def state(self, dofs: np.ndarray) -> np.ndarray:
        """The state with σ = weight Gy and δ = π_(k-1) v, for the test function with these dofs."""
        return self._joined(self.gradient(dofs), None if self.masses is None else self.values(dofs))

    def pack(self, stress: np.ndarray, drift: np.ndarray | None) -> np.ndarray:
        """The state with these Legendre coefficients."""
        return self._joined(
            stress * (self.roots[..., None] / self.weights[:, None, None, None]), drift
        )

    def unpack(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The inverse of ``pack``. The drift is zero on cells with no mass."""
        tensors, drift = self._parted(state)
        return tensors * (self.weights[:, None, None, None] / self.roots[..., None]), drift

    def test_state(self, state: np.ndarray) -> np.ndarray:
        """(σ, Gy) + (mass δ, v) for each dof: (n, dofs)."""
        tensors, drift = self._parted(state)
        tested = self.test_tensor(tensors)
        if drift is not None and self.masses is not None:
            tested += self.masses[:, None] * self.test_values(drift)
        return tested

    def _joined(self, tensors: np.ndarray, drift: np.ndarray | None) -> np.ndarray:
        flat = tensors.reshape(len(tensors), len(self.tables.matrix))
        if self.masses is None:
            return flat
        scaled = np.zeros((len(flat), self.tables.values[..., 0].size))
        if drift is not None:
            scaled = drift.reshape(scaled.shape) * np.sqrt(self.masses * self.determinants)[:, None]
        return np.hstack([flat, scaled])

    def _parted(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        size, count = len(self.tables.matrix), len(state)
        tensors = np.ascontiguousarray(state[:, :size]).reshape(
            count, *self.tables.gradient.shape[:3]
        )
        if self.masses is None:
            return tensors, None
        scales = np.sqrt(np.where(self.masses > 0, self.masses * self.determinants, np.inf))
        return tensors, (state[:, size:] / scales[:, None]).reshape(
            count, *self.tables.values.shape[:2]
        )

    def by_facet(self, dofs: np.ndarray) -> np.ndarray:
        """A view (..., d + 1, M, d) of the facet dofs in (..., dofs)."""
        shape = (*dofs.shape[:-1], *self.tables.traces.shape[:2], self.dim)
        return dofs[..., self.tables.num_bubbles :].reshape(shape)
