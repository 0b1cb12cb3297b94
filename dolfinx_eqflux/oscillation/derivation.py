"""Derives the oscillation constants by Rayleigh-Ritz on the regular simplex of unit edge.

One code serves both dimensions, since the potential e of w = v - I_RT v is held as a skew matrix
A with div A = w and facet trace t = A n. See docs/constants.md.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dolfinx_eqflux.elements.polynomials import (
    derivatives,
    legendre,
    num_modes,
    quadrature,
    regular_jacobian,
    vertices,
)
from dolfinx_eqflux.oscillation.ritz_values import Constants

__all__ = ["Functionals", "derive_constants", "reference_functionals"]


class Functionals(NamedTuple):
    """What the constants measure, as matrices in orthonormal bases on the regular simplex.

    Attributes:
        fields: (d, modes, fields), divergence-free v of zero mean, with orthonormal gradients.
        operators: From those to e, to e's tangential trace, and to w: each (rows, fields).
        derivatives: (d, lower modes, modes), the partial derivatives of a scalar.
        trace: (rows, modes), from a scalar to what π_k leaves of it on one facet.
    """

    fields: np.ndarray
    operators: tuple[np.ndarray, np.ndarray, np.ndarray]
    derivatives: np.ndarray
    trace: np.ndarray


def derive_constants(functionals: Functionals) -> Constants:
    """The constants against ‖∇v‖, without a margin."""
    return Constants(*(float(np.linalg.norm(operator, 2)) for operator in functionals.operators))


def reference_functionals(dim: int, order: int, degree: int) -> Functionals:
    """The functionals of an order, on polynomials of a higher degree."""
    jacobian = regular_jacobian(dim)
    # The potential is one degree above v, and its test functions one more.
    cell = _Basis(jacobian, degree + 2)
    facet = _Basis(regular_jacobian(dim - 1), degree + 3)
    corners = vertices(dim)
    traces, frames, normals = [], [], []
    for opposite in range(dim + 1):
        others = np.delete(corners, opposite, axis=0)
        edges = others[1:] - others[0]
        traces.append(facet.weighted @ cell.values(others[0] + facet.points @ edges).T)
        frames.append(jacobian @ edges.T @ np.linalg.inv(regular_jacobian(dim - 1)))
        outward = jacobian @ (others.mean(axis=0) - corners[opposite])
        normals.append(outward / np.linalg.norm(outward))

    v = _solenoidal_fields(cell, degree)
    w = v - _interpolate(v, order, traces, normals)

    # (t, ∇φ)_F = (w·n, φ)_F; leaving out the low modes makes t orthogonal to P_{k-1}.
    modes = slice(num_modes(dim - 1, order - 1), num_modes(dim - 1, degree + 2))
    least = np.linalg.pinv(np.hstack([d[modes].T for d in facet.derivatives]), rcond=1e-10)
    load, potentials = -w, []
    for trace, frame, normal in zip(traces, frames, normals, strict=True):
        t = least @ (trace @ np.tensordot(normal, w, 1))
        potentials.append(t)
        load = load + trace[modes].T @ np.tensordot(frame, t.reshape(dim - 1, -1, t.shape[1]), 1)

    # Σ_{i<j} (A_ij, ∂_j θ_i - ∂_i θ_j) = (t, θ)_∂T - (w, θ), with A orthogonal to P_{k-2}.
    tests = cell.derivatives[:, num_modes(dim, order - 2) : num_modes(dim, degree + 1)].transpose(
        0, 2, 1
    )
    unit = np.eye(dim)[:, :, None]
    curl = np.hstack(
        [
            np.kron(unit[i], tests[j]) - np.kron(unit[j], tests[i])
            for i, j in itertools.combinations(range(dim), 2)
        ]
    )
    load = load.reshape(-1, w.shape[2])
    potential = linalg.lstsq(curl, load, cond=1e-10, lapack_driver="gelsy")[0]
    if np.linalg.norm(curl @ potential - load) > 1e-8 * np.linalg.norm(load):
        raise RuntimeError("The potential does not meet its constraints; lower the degree.")
    size = num_modes(dim, degree)
    return Functionals(
        v[:, :size],
        (potential, np.vstack(potentials), w[:, :size].reshape(-1, w.shape[2])),
        cell.derivatives[:, : num_modes(dim, degree - 1), :size],
        traces[0][num_modes(dim - 1, order) : num_modes(dim - 1, degree), :size],
    )


class _Basis:
    """The orthonormal basis of P_degree on a simplex; derivatives[i] maps coefficients by ∂_i."""

    def __init__(self, jacobian: np.ndarray, degree: int) -> None:
        self.dim, self.degree = len(jacobian), degree
        self.scale = np.linalg.det(jacobian) ** -0.5
        self.points, weights = quadrature(self.dim, 2 * degree)
        self.weighted = self.values(self.points) * weights / self.scale**2
        reference = derivatives(self.dim, degree)
        self.derivatives = np.tensordot(np.linalg.inv(jacobian).T, reference, 1)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.scale * legendre(self.degree, points)


def _solenoidal_fields(cell: _Basis, degree: int) -> np.ndarray:
    """Divergence-free fields (d, modes, fields) of zero mean, with orthonormal gradients."""
    modes = slice(1, num_modes(cell.dim, degree))
    partials = cell.derivatives[:, : num_modes(cell.dim, degree - 1), modes]
    kernel = linalg.null_space(np.hstack(list(partials)))
    stiffness = np.kron(np.eye(cell.dim), sum(d.T @ d for d in partials))
    factor = np.linalg.cholesky(kernel.T @ stiffness @ kernel)
    fields = np.zeros((cell.dim, cell.derivatives.shape[1], kernel.shape[1]))
    fields[:, modes] = np.linalg.solve(factor, kernel.T).T.reshape(cell.dim, -1, kernel.shape[1])
    return fields


def _interpolate(
    v: np.ndarray, order: int, traces: list[np.ndarray], normals: list[np.ndarray]
) -> np.ndarray:
    """I_RT v, which is in P_k because v is divergence-free."""
    dim, modes, _ = v.shape
    rows = [np.kron(np.eye(dim), np.eye(num_modes(dim, order - 1), modes))]
    rows += [
        np.kron(n, t[: num_modes(dim - 1, order)]) for t, n in zip(traces, normals, strict=True)
    ]
    moments = np.vstack(rows)
    low = np.tile(np.arange(modes) < num_modes(dim, order), dim)
    result = np.zeros((dim * modes, v.shape[2]))
    result[low] = np.linalg.lstsq(moments[:, low], moments @ v.reshape(result.shape))[0]
    return result.reshape(v.shape)
