"""The pairs of velocity and pressure elements."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import check_choice, require
from dolfinx_eqflux.elements.bubbles import quadratic_with_bubbles
from dolfinx_eqflux.elements.polynomials import simplex

__all__ = ["Pair", "create_pair", "taylor_hood"]


@dataclass(frozen=True)
class Pair:
    """A velocity and a pressure element.

    Attributes:
        velocity: The vector element.
        pressure: The scalar element.
        reconstructed: Whether the load is tested with BDM interpolants of the test functions.
        continuous: Whether the velocity is; if not it is in H(div), and its jumps are penalised.
    """

    velocity: ufl.AbstractFiniteElement
    pressure: ufl.AbstractFiniteElement
    reconstructed: bool = False
    continuous: bool = True

    @property
    def order(self) -> int:
        """The order of convergence."""
        return self.pressure.embedded_superdegree + 1

    @property
    def degree(self) -> int:
        """The highest degree in the velocity."""
        return self.velocity.embedded_superdegree


def taylor_hood(dim: int, degree: int = 2) -> Pair:
    """Continuous P_degree with continuous P_(degree - 1)."""
    cell = simplex(dim)
    velocity = basix.ufl.element("P", cell, degree, shape=(dim,))
    return Pair(velocity, basix.ufl.element("P", cell, degree - 1))


def create_pair(name: str, cells: Simplices) -> Pair:
    """The pair of that name, if the mesh suits it."""
    check_choice("pair", name, ("SV", "P20", "P31", "P2B", "TH", "BDM"))
    dim, cell = cells.dim, simplex(cells.dim)
    if name == "TH":
        return taylor_hood(dim)
    _check_suited(name, cells)
    degree, pressure_degree = {"SV": (dim, dim - 1), "P20": (2, 0), "P31": (3, 1)}.get(name, (2, 1))
    pressure = basix.ufl.element("P", cell, pressure_degree, discontinuous=True)
    if name == "BDM":
        return Pair(basix.ufl.element("BDM", cell, degree), pressure, continuous=False)
    scalar = quadratic_with_bubbles(dim) if name == "P2B" else basix.ufl.element("P", cell, degree)
    return Pair(basix.ufl.blocked_element(scalar, shape=(dim,)), pressure, name != "SV")


def _check_suited(name: str, cells: Simplices) -> None:
    dim, comm = cells.dim, cells.msh.comm
    if cells.has_curved:
        raise NotImplementedError(f"pair {name!r} needs straight cells; on curved ones use 'TH'.")
    if dim == 3 and name in ("P20", "P31"):
        raise ValueError(f"pair {name!r} is for 2D only; in 3D use 'P2B', 'SV', 'BDM' or 'TH'.")
    if name == "SV":
        # A vertex with d + 1 cells around it, none of them with a boundary facet at it.
        outside = cells.exterior.sum(axis=1, keepdims=True) > cells.exterior
        counts = cells.sums(0, cells.local_vertices, np.where(outside, np.inf, 1.0))
        require(
            comm,
            (counts[cells.local_vertices] == dim + 1).any(axis=1).all(),
            "pair 'SV' needs a barycentric mesh; pass barycentric_refine(msh).",
        )
    if name == "BDM":
        sides = np.diff(cells.msh.topology.connectivity(dim - 1, dim).offsets)[cells.facets]
        remedy = "create the mesh with ghost_mode=GhostMode.shared_facet"
        if cells.msh is not cells.source:
            remedy = "on a pinched mesh, or one with a geometry of higher degree, run on one rank"
        require(
            comm,
            (sides + cells.exterior == 2).all(),
            f"pair 'BDM' needs ghost cells for its interior penalty; {remedy}, or use 'P2B'.",
        )
