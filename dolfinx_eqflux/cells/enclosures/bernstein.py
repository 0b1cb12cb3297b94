"""Bounds on polynomials, from their values on a simplex's lattice.

A polynomial is a convex combination of its coefficients in Bernstein's basis.
"""

import itertools
import math
from functools import cache

import numpy as np

from dolfinx_eqflux.elements.polynomials import hats

__all__ = ["Bernstein", "bernstein_of"]


class Bernstein:
    """Matrices that act on the values of a polynomial of some degree, less its value at the centre.

    Attributes:
        points: (2 + m + N, m), the centre, the vertices, and then the N nodes.
        controls: (N, N), from the values at the nodes to Bernstein's coefficients.
        weights: (N, m + 1), the barycentric coordinates of the nodes.
        layers: For j = 1 to the degree, the same for the part that is homogeneous of degree j about
            the centre.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self.weights = _exponents(dim, degree) / degree
        nodes, centre = self.weights[:, 1:], np.full(dim, 1 / (dim + 1))
        self.points = np.vstack([centre, np.eye(dim + 1)[:, 1:], nodes])
        self.controls = np.linalg.inv(_basis(degree, self.weights))
        powers = _exponents(dim, degree)[:, 1:]

        def monomials(points: np.ndarray) -> np.ndarray:
            return ((points - centre)[:, None] ** powers).prod(axis=2)

        taylor, self.layers = np.linalg.inv(monomials(nodes)), []
        for j in range(1, degree + 1):
            weights, chosen = _exponents(dim, j) / j, powers.sum(axis=1) == j
            values = monomials(weights[:, 1:])[:, chosen] @ taylor[chosen]
            self.layers.append(np.linalg.solve(_basis(j, weights), values))

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Bernstein's polynomials (Q, N) at points (Q, m)."""
        return _basis(len(self.layers), hats(points))


@cache
def bernstein_of(dim: int, degree: int) -> Bernstein:
    """The matrices for a simplex of a dimension, and a degree of at least one."""
    return Bernstein(dim, degree)


def _exponents(dim: int, degree: int) -> np.ndarray:
    every = itertools.product(range(degree + 1), repeat=dim)
    return np.array([(degree - sum(e), *e) for e in every if sum(e) <= degree])


def _basis(degree: int, weights: np.ndarray) -> np.ndarray:
    exponents = _exponents(weights.shape[1] - 1, degree)
    counts = [math.factorial(degree) / math.prod(map(math.factorial, e)) for e in exponents]
    return (weights[:, None] ** exponents).prod(axis=2) * counts
