"""Orthonormal polynomials on the reference simplex, and operators on their coefficients.

The basis is hierarchical: its first ``num_modes(dim, j)`` members span P_j.
"""

import itertools
import math
from functools import cache

import basix
import numpy as np

__all__ = [
    "boundary_nodes",
    "children",
    "constant_mode",
    "degree_of",
    "derivatives",
    "facet_interpolation",
    "facet_points",
    "hat_coefficients",
    "hats",
    "lattice",
    "legendre",
    "normals",
    "num_modes",
    "padded",
    "quadrature",
    "regular_jacobian",
    "reordered_bases",
    "rotations",
    "simplex",
    "squared_sums",
    "traces",
    "vertices",
]


def simplex(dim: int) -> basix.CellType:
    """The simplex of a dimension."""
    return (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[dim - 1]


def vertices(dim: int) -> np.ndarray:
    """The vertices (d + 1, d). Facet i is opposite vertex i."""
    return np.vstack([np.zeros(dim), np.eye(dim)])


def regular_jacobian(dim: int) -> np.ndarray:
    """The edges x_i - x_0 of the regular simplex of unit edge, as columns."""
    return np.linalg.cholesky((1 + np.eye(dim)) / 2).T


def children(dim: int) -> np.ndarray:
    """The barycentric split (d + 1, d + 1, d). Child i has the barycentre in place of vertex i."""
    corners = vertices(dim)
    return np.where(np.eye(dim + 1, dtype=bool)[..., None], corners.mean(axis=0), corners)


def normals(dim: int) -> np.ndarray:
    """The outward normals (d + 1, d), of length |F| over the reference facet's."""
    return np.vstack([np.ones(dim), -np.eye(dim)])


def hats(points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates (points, d + 1)."""
    return np.column_stack([1 - points.sum(axis=1), points])


def lattice(dim: int, degree: int) -> np.ndarray:
    """The equispaced nodes of a degree."""
    return basix.create_lattice(simplex(dim), degree, basix.LatticeType.equispaced, True)


@cache
def boundary_nodes(dim: int, degree: int) -> np.ndarray:
    """Those on the cell's boundary, as integer weights (nodes, d + 1) in lexicographic order."""
    weights = itertools.product(range(degree + 1), repeat=dim + 1)
    return np.array([w for w in weights if sum(w) == degree and 0 in w])


@cache
def facet_interpolation(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Which ``boundary_nodes`` lie on each facet, and the map from their values to its modes."""
    nodes = boundary_nodes(dim, degree)
    on_facet = np.array([np.flatnonzero(column == 0) for column in nodes.T])
    return on_facet, np.linalg.inv(legendre(degree, nodes[on_facet[0], 2:] / degree).T)


def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that are exact for a degree."""
    return basix.make_quadrature(simplex(dim), degree)


def num_modes(dim: int, degree: int) -> int:
    """The dimension of P_degree; zero for degree -1."""
    return math.comb(dim + degree, dim)


def degree_of(dim: int, modes: int) -> int:
    """The inverse of ``num_modes``."""
    return next(j for j in itertools.count() if num_modes(dim, j) >= modes)


def constant_mode(dim: int) -> float:
    """The value of the first member of the basis, and so one over its integral."""
    return math.sqrt(math.factorial(dim))


def padded(coefficients: np.ndarray, modes: int) -> np.ndarray:
    """A copy of (n, modes, ...) with at least that many modes."""
    count, present, *shape = coefficients.shape
    result = np.zeros((count, max(modes, present), *shape))
    result[:, :present] = coefficients
    return result


def squared_sums(coefficients: np.ndarray) -> np.ndarray:
    """The sum of the squares (n,) in each row of (n, ...)."""
    flat = coefficients.reshape(len(coefficients), math.prod(coefficients.shape[1:]))
    return np.vecdot(flat, flat)


def reordered_bases(degree: int, points: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """The basis (orders, modes, points) of a simplex whose vertices are taken in each order."""
    return np.array([legendre(degree, hats(points)[:, order[1:]]) for order in orders])


def legendre(degree: int, points: np.ndarray) -> np.ndarray:
    """The basis of P_degree at the points: (modes, points)."""
    return basix.tabulate_polynomials(
        basix.PolynomialType.legendre,
        simplex(points.shape[1]),
        degree,
        np.ascontiguousarray(points),
    )


def hat_coefficients(dim: int) -> np.ndarray:
    """The barycentric coordinates in the basis of P_1: (d + 1, d + 1)."""
    return np.linalg.inv(legendre(1, vertices(dim)))


@cache
def derivatives(dim: int, degree: int) -> np.ndarray:
    """The partial derivatives as matrices: (d, modes, modes)."""
    points, weights = quadrature(dim, 2 * degree)
    table = basix.polynomials.tabulate_polynomial_set(
        simplex(dim), basix.PolysetType.standard, degree, 1, points
    )
    return table[0] * weights @ table[1:].mT


def facet_points(points: np.ndarray) -> np.ndarray:
    """Points of the reference facet on each of the cell's facets: (d + 1, points, d)."""
    corners = vertices(points.shape[1] + 1)
    return np.array([hats(points) @ np.delete(corners, i, axis=0) for i in range(len(corners))])


@cache
def traces(dim: int, degree: int) -> np.ndarray:
    """The restrictions to the facets as matrices: (d + 1, facet modes, modes)."""
    points, weights = quadrature(dim - 1, 2 * degree)
    moments = legendre(degree, points) * weights
    return np.array([moments @ legendre(degree, x).T for x in facet_points(points)])


@cache
def rotations(dim: int) -> np.ndarray:
    """A basis (c, d, d) of the skew matrices: one in 2D, and Levi-Civita's three in 3D."""
    if dim == 2:
        return np.array([[[0.0, 1.0], [-1.0, 0.0]]])
    return np.cross(np.eye(3)[:, None], np.eye(3)[None])
