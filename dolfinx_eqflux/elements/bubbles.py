"""The quadratic element enriched with bubbles."""

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_eqflux.elements import polynomials

__all__ = ["quadratic_with_bubbles"]


def quadratic_with_bubbles(dim: int) -> ufl.AbstractFiniteElement:
    """Scalar P2 with a bubble for the cell and, in 3D, each face: one node on every entity."""
    cell, corners = polynomials.simplex(dim), polynomials.vertices(dim)
    points, weights = polynomials.quadrature(dim, 2 * dim + 2)
    hats, entities = polynomials.hats(points), basix.topology(cell)
    span = np.array([hats[:, entity].prod(axis=1) for level in entities for entity in level])
    nodes = [[corners[entity].mean(axis=0)[None] for entity in level] for level in entities]
    nodes += [[]] * (3 - dim)
    return basix.ufl.custom_element(
        cell,
        [],
        span * weights @ polynomials.legendre(dim + 1, points).T,
        nodes,
        [[np.ones((1, 1, 1, 1)) for _ in level] for level in nodes],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        2,
        dim + 1,
    )
