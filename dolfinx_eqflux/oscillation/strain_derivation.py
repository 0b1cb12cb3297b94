"""Derives the oscillation constants against the symmetric gradient. See docs/constants.md."""

import itertools

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from dolfinx_eqflux.elements.polynomials import derivatives, num_modes, regular_jacobian, traces
from dolfinx_eqflux.oscillation.derivation import Functionals
from dolfinx_eqflux.oscillation.ritz_values import KornConstants, StrainConstants

__all__ = ["derive_korn_constants", "derive_strain_constants", "direction_net"]

# The steps of the net of directions along each side of its cone.
_STEPS = 6


def derive_strain_constants(functionals: Functionals) -> StrainConstants:
    """The constants against ‖∇u + ∇uᵀ‖/√2, without a margin."""
    dim, _, count = functionals.fields.shape
    strain = _strain(functionals.derivatives)
    stiffness = strain.T @ strain
    # Every functional vanishes on the rigid motions, which the pseudo-inverses leave out.
    basis = _inverse_root(stiffness)
    fields = functionals.fields.reshape(-1, count)
    solenoidal = _inverse_root(fields.T @ stiffness @ fields)
    projection = (fields @ solenoidal).T @ stiffness
    extended = [operator @ solenoidal @ projection for operator in functionals.operators]
    covariance = basis @ basis.T

    directions, angle = direction_net(dim)
    lines = directions[:, :, None] * directions[:, None, :]
    nets = [lines, np.eye(dim) - lines][: dim - 1]
    # Between the net's points, a quadratic form of the direction rises by at most this factor.
    rise = 1 / np.cos(2 * angle)
    columns = [
        [rise * max(_norm(operator, matrix, covariance) for matrix in net) for net in nets]
        + [_norm(operator, np.eye(dim), covariance)]
        for operator in extended
    ]
    trace = np.linalg.norm(np.kron(np.eye(dim), functionals.trace) @ basis, 2)
    height = regular_jacobian(dim)[-1, -1]
    return StrainConstants(
        tuple(tuple(map(float, row)) for row in zip(*columns, strict=True)),
        float(trace * np.sqrt(height / dim)),
    )


def derive_korn_constants(dim: int, degree: int) -> KornConstants:
    """The constants of fields that are orthogonal to the rigid motions, without a margin."""
    regular, modes = regular_jacobian(dim), num_modes(dim, degree)
    strain = _strain(np.tensordot(np.linalg.inv(regular).T, derivatives(dim, degree), 1))
    # The basis is orthonormal, so these columns are orthogonal to the kernel in L² too.
    ball = _inverse_root(strain.T @ strain).reshape(dim, modes, -1)
    on_facet = (traces(dim, degree)[0] @ ball).reshape(-1, ball.shape[2])
    return KornConstants(
        float(np.linalg.norm(ball, axis=(0, 1)).max()),
        float(np.linalg.norm(on_facet, 2) / np.sqrt(dim)),
    )


def direction_net(dim: int) -> tuple[np.ndarray, float]:
    """Unit vectors (n, d), and an angle within which every line has one of them.

    Lines count as equal if a symmetry of the regular simplex maps one onto the other.
    """
    corners = np.vstack([np.zeros(dim), regular_jacobian(dim).T])
    corners -= corners.mean(axis=0)
    steps = np.arange(_STEPS + 1) / _STEPS
    if dim == 2:
        # The first edge is along the x axis, and a median is 30° from it.
        angles = steps * np.pi / 6
        return np.column_stack([np.cos(angles), np.sin(angles)]), np.pi / (12 * _STEPS)
    # With -1, the symmetries are those of the cube on whose corners the tetrahedron stands.
    axes = corners[0] + corners[1:]
    points = np.array([(1, *pair) for pair in itertools.combinations_with_replacement(steps, 2)])
    directions = points @ axes
    return directions / np.linalg.norm(directions, axis=1)[:, None], np.sqrt(0.5) / _STEPS


def _strain(partials: np.ndarray) -> np.ndarray:
    """The matrix (rows, d · modes) whose image has the norm ‖∇u + ∇uᵀ‖/√2."""
    unit = np.eye(len(partials))
    return np.vstack(
        [
            (np.kron(unit[i], partials[j]) + np.kron(unit[j], partials[i])) / np.sqrt(1 + (i == j))
            for i, j in itertools.combinations_with_replacement(range(len(unit)), 2)
        ]
    )


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """Columns that are orthonormal in a semi-definite Gram matrix, and span all but its kernel."""
    values, vectors = linalg.eigh(gram)
    kept = values > 1e-11 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def _norm(operator: np.ndarray, matrix: np.ndarray, covariance: np.ndarray) -> float:
    """The supremum of |operator (matrix u)|, over the unit ball that has this covariance."""

    def mixed(field: np.ndarray) -> np.ndarray:
        return (matrix @ field.reshape(len(matrix), -1)).ravel()

    size = len(operator)
    gram = LinearOperator(
        (size, size), lambda y: operator @ mixed(covariance @ mixed(y @ operator)), dtype=float
    )
    start = np.random.default_rng(0).standard_normal(size)
    return float(np.sqrt(eigsh(gram, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0]))
