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
        nodes: (N, m), the lattice, with the vertices first.
        controls: From the values at the nodes to Bernstein's coefficients. For a low degree they
            are those of twice the degree, which lie closer.
        bulges: The same for the polynomial less its linear interpolant.
        layers: For j = 1 to the degree, the same for the part that is homogeneous of degree j about
            the centre.
    """

    def __init__(self, dim: int, degree: int) -> None:
        weights, centre = _exponents(dim, degree) / degree, np.full(dim, 1 / (dim + 1))
        self.nodes = nodes = weights[:, 1:]
        self._inverse = np.linalg.inv(_basis(degree, weights))
        raised = 2 * degree if degree in (2, 3) else degree
        finer = _exponents(dim, raised) / raised
        self.controls = np.linalg.solve(
            _basis(raised, finer), _basis(degree, finer) @ self._inverse
        )
        self.bulges = self.controls - finer @ np.eye(dim + 1, len(nodes))
        powers = _exponents(dim, degree)[:, 1:]

        def monomials(points: np.ndarray) -> np.ndarray:
            return ((points - centre)[:, None] ** powers).prod(axis=2)

        taylor, self.layers = np.linalg.inv(monomials(nodes)), []
        for j in range(1, degree + 1):
            weights, chosen = _exponents(dim, j) / j, powers.sum(axis=1) == j
            values = monomials(weights[:, 1:])[:, chosen] @ taylor[chosen]
            self.layers.append(np.linalg.solve(_basis(j, weights), values))

    def basis(self, points: np.ndarray) -> np.ndarray:
        """From the values at the nodes to those at points (Q, m): (Q, N)."""
        return _basis(len(self.layers), hats(points)) @ self._inverse


@cache
def bernstein_of(dim: int, degree: int) -> Bernstein:
    """The matrices for a simplex of a dimension, and a degree of at least one."""
    return Bernstein(dim, degree)


def _exponents(dim: int, degree: int) -> np.ndarray:
    """With the vertices first, in their order."""
    every = itertools.product(range(degree + 1), repeat=dim + 1)
    return np.array(sorted((e for e in every if sum(e) == degree), key=lambda e: (max(e), e)))[::-1]


def _basis(degree: int, weights: np.ndarray) -> np.ndarray:
    exponents = _exponents(weights.shape[1] - 1, degree)
    counts = [math.factorial(degree) / math.prod(map(math.factorial, e)) for e in exponents]
    return (weights[:, None] ** exponents).prod(axis=2) * counts
