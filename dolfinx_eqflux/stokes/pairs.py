"""The pairs of velocity and pressure elements."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import check_choice, require
from dolfinx_eqflux.elements.bubbles import quadratic_with_bubbles
from dolfinx_eqflux.elements.polynomials import simplex

__all__ = ["Pair", "create_pair"]


@dataclass(frozen=True)
class Pair:
    """A mixed element, its order of convergence, and whether its load needs BDM test functions."""

    element: ufl.AbstractFiniteElement
    order: int
    reconstructed: bool


def create_pair(name: str, cells: Simplices) -> Pair:
    """The pair of that name, if the mesh suits it."""
    dim, cell = cells.dim, simplex(cells.dim)
    degrees = {"SV": (dim, dim - 1), "P20": (2, 0), "P31": (3, 1), "P2B": (2, 1), "TH": (2, 1)}
    check_choice("pair", name, tuple(degrees))
    if dim == 3 and name in ("P20", "P31"):
        raise ValueError(f"pair {name!r} is for 2D only; in 3D use 'P2B', 'SV' or 'TH'.")
    if name == "SV":
        # A vertex with d + 1 cells around it, none of them with a boundary facet at it.
        outside = cells.exterior.sum(axis=1, keepdims=True) > cells.exterior
        counts = cells.sums(0, cells.local_vertices, np.where(outside, np.inf, 1.0))
        require(
            cells.msh.comm,
            (counts[cells.local_vertices] == dim + 1).any(axis=1).all(),
            "pair 'SV' needs a barycentric mesh; pass barycentric_refine(msh).",
        )
    degree, pressure_degree = degrees[name]
    scalar = quadratic_with_bubbles(dim) if name == "P2B" else basix.ufl.element("P", cell, degree)
    velocity = basix.ufl.blocked_element(scalar, shape=(dim,))
    pressure = basix.ufl.element("P", cell, pressure_degree, discontinuous=name != "TH")
    return Pair(
        basix.ufl.mixed_element([velocity, pressure]), pressure_degree + 1, name not in ("SV", "TH")
    )
