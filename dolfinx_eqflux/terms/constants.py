"""The constants of the oscillation terms, on the regular simplex of unit edge.

For a divergence-free v, let e be the potential with curl e = v - I_RT v that docs/theory.md
defines. Each constant is the supremum of a norm of e over ‖∇v‖, a small eigenvalue problem.
``python -m dolfinx_eqflux.terms.constants`` derives the table again.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.bdm import bdm_interpolation
from dolfinx_eqflux.elements.polynomials import legendre, num_modes

__all__ = ["Constants", "derive_constants", "oscillation_constants", "regular_simplex"]


class Constants(NamedTuple):
    """The suprema of ‖e‖ on the cell, of its tangential norm on one facet, and of ‖curl e‖."""

    cell: float
    facet: float
    rough: float


# Rayleigh-Ritz values with v of this degree. They converge from below, hence the margin.
RITZ_DEGREE = {2: 16, 3: 9}
RITZ_VALUES = {
    (2, 1): Constants(0.0273092, 0.0583675, 0.180839),
    (2, 2): Constants(0.012214, 0.031841, 0.119105),
    (2, 3): Constants(0.00758353, 0.0212454, 0.0936823),
    (2, 4): Constants(0.00487461, 0.0156953, 0.0745448),
    (3, 1): Constants(0.0182238, 0.0554231, 0.147561),
    (3, 2): Constants(0.00970363, 0.0293435, 0.105764),
    (3, 3): Constants(0.00589406, 0.0203044, 0.0830394),
}
MARGIN = 1.05


def oscillation_constants(dim: int, order: int) -> Constants:
    """The constants that the bound uses."""
    return Constants(*(MARGIN * value for value in RITZ_VALUES[dim, order]))


def regular_simplex(dim: int) -> np.ndarray:
    """The Jacobian of a map from the reference simplex onto the regular one of unit edge."""
    return np.linalg.cholesky((1 + np.eye(dim)) / 2).T


def derive_constants(dim: int, order: int, degree: int) -> Constants:
    """The Rayleigh-Ritz values over all divergence-free v of a degree.

    Fields live on the reference simplex, as (mode, component): v and curl e as contravariant
    pullbacks, e as a covariant one. The norms are those of the regular simplex.
    """
    jacobian = regular_simplex(dim)
    inverse, volume = np.linalg.inv(jacobian), np.linalg.det(jacobian)
    derivatives = polynomials.derivatives(dim, degree + 1)
    modes, size = len(derivatives[0]), num_modes(dim, degree) * dim

    divergence = derivatives.transpose(1, 2, 0).reshape(modes, -1)
    # The constant fields, which come first, have neither a gradient nor an interpolation error.
    free = scipy.linalg.null_space(divergence[:, dim:size], rcond=1e-10)
    fields = np.pad(free, ((dim, modes * dim - size), (0, 0)))
    gradients = np.einsum(
        "ia,bj,bmn,nax->mijx", jacobian, inverse, derivatives, fields.reshape(modes, dim, -1),
        optimize=True,
    ).reshape(-1, free.shape[1]) / np.sqrt(volume)
    fields = fields @ np.linalg.inv(np.linalg.qr(gradients, mode="r"))
    # On divergence-free fields, RT and BDM interpolation agree.
    interpolation = bdm_interpolation(dim, order, degree + 1)
    errors = fields.copy()
    errors[: len(interpolation)] -= interpolation @ fields

    potential = _stream_function if dim == 2 else _vector_potential
    on_cell, on_facet = potential(errors, order, degree + 1)
    curls = np.kron(np.eye(modes), jacobian) @ errors / np.sqrt(volume)
    norms = (np.sqrt(volume) * on_cell, on_facet, curls)
    return Constants(*(float(np.linalg.norm(matrix, 2)) for matrix in norms))


def _stream_function(curls: np.ndarray, order: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """e, which vanishes at the vertices, and its trace on one edge."""
    dx, dy = polynomials.derivatives(2, degree)
    curl = np.stack([dy, -dx], axis=1).reshape(-1, len(dx))
    at_vertices = legendre(degree, polynomials.vertices(2)).T
    e = _least(np.vstack([curl, at_vertices]), np.pad(curls, ((0, 3), (0, 0))))
    return e, polynomials.traces(2, degree)[0] @ e


def _vector_potential(curls: np.ndarray, order: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The least e with the least traces, and its trace on one face, in orthonormal components."""

    def tangential_traces(dim: int) -> list[np.ndarray]:
        facets = [np.delete(polynomials.vertices(dim), i, axis=0) for i in range(dim + 1)]
        tables = polynomials.traces(dim, degree)
        return [np.kron(table, x[1:] - x[0]) for table, x in zip(tables, facets, strict=True)]

    def covariant(dim: int) -> np.ndarray:
        return np.kron(np.eye(num_modes(dim, degree)), regular_simplex(dim).T)

    def low_moments(dim: int, highest: int) -> np.ndarray:
        return np.eye(num_modes(dim, highest) * dim, num_modes(dim, degree) * dim)

    dx, dy = polynomials.derivatives(2, degree)
    surface_curl = np.stack([-dy, dx], axis=2).reshape(len(dx), -1)
    on_face = np.vstack([surface_curl, *tangential_traces(2), low_moments(2, order - 1)])
    from_flux = _least(on_face @ covariant(2), np.eye(len(on_face), len(dx)))
    faces = []
    for i, trace in enumerate(polynomials.traces(3, degree)):
        x = np.delete(polynomials.vertices(3), i, axis=0)
        faces.append(from_flux @ np.kron(trace, np.cross(*(x[1:] - x[0]))) @ curls)

    crosses = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)
    curl = sum(map(np.kron, polynomials.derivatives(3, degree), crosses))
    moments = low_moments(3, order - 2)
    data = np.vstack([curls, *(covariant(2) @ face for face in faces)])
    conditions = np.vstack([curl, *tangential_traces(3), moments]) @ covariant(3)
    e = _least(conditions, np.pad(data, ((0, len(moments)), (0, 0))))
    return e, np.sqrt(np.linalg.det(regular_simplex(2))) * faces[0]


def _least(conditions: np.ndarray, data: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(conditions, data, rcond=1e-11)[0]


if __name__ == "__main__":
    for key in RITZ_VALUES:
        print(key, derive_constants(*key, RITZ_DEGREE[key[0]]))
