"""Orthonormal polynomials on the reference simplex, and operators on their coefficients.

The basis is hierarchical: its first ``num_modes(dim, j)`` members span P_j.
"""

import math

import basix
import numpy as np

__all__ = [
    "derivatives",
    "facet_points",
    "hats",
    "lattice",
    "legendre",
    "normals",
    "num_modes",
    "quadrature",
    "simplex",
    "traces",
    "vertices",
]


def simplex(dim: int) -> basix.CellType:
    """The simplex of a dimension."""
    return (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[dim - 1]


def vertices(dim: int) -> np.ndarray:
    """The vertices (d + 1, d). Facet i is opposite vertex i."""
    return np.vstack([np.zeros(dim), np.eye(dim)])


def normals(dim: int) -> np.ndarray:
    """The outward normals (d + 1, d), of length |F| over the reference facet's."""
    return np.vstack([np.ones(dim), -np.eye(dim)])


def hats(points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates (points, d + 1)."""
    return np.column_stack([1 - points.sum(axis=1), points])


def lattice(dim: int, degree: int) -> np.ndarray:
    """The equispaced nodes of a degree."""
    return basix.create_lattice(simplex(dim), degree, basix.LatticeType.equispaced, True)


def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that are exact for a degree."""
    return basix.make_quadrature(simplex(dim), degree)


def num_modes(dim: int, degree: int) -> int:
    """The dimension of P_degree; zero for degree -1."""
    return math.comb(dim + degree, dim)


def legendre(degree: int, points: np.ndarray) -> np.ndarray:
    """The basis of P_degree at the points: (modes, points)."""
    return basix.tabulate_polynomials(
        basix.PolynomialType.legendre,
        simplex(points.shape[1]),
        degree,
        np.ascontiguousarray(points),
    )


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


def traces(dim: int, degree: int) -> np.ndarray:
    """The restrictions to the facets as matrices: (d + 1, facet modes, modes)."""
    points, weights = quadrature(dim - 1, 2 * degree)
    moments = legendre(degree, points) * weights
    return np.array([moments @ legendre(degree, x).T for x in facet_points(points)])
