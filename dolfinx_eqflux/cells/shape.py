"""Measures of the domain's shape and of the cells' curvature."""

from functools import cache

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.points import differentiate, rule_of
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements import polynomials

__all__ = ["control_points", "distortion", "friedrichs_constant", "slenderness", "transport_cost"]


def slenderness(cells: Simplices) -> float:
    """The extent times the surface over the volume: 4 for a square, 2L/H for a channel. Collective.

    It stands in for one over the inf-sup constant, which no one knows. It bounds nothing.
    """
    surface = _area(Facets(cells, cells.exterior))
    return cells.extent * surface / cells.msh.comm.allreduce(float(cells.volumes.sum()))


def transport_cost(cells: Simplices, weights: np.ndarray, masses: np.ndarray | None) -> float:
    """``slenderness`` for weights |∇v|² + masses |v|², per ‖√weights div v‖. Collective.

    The flux may have to pass the stiffest cells, and go against the drag over the whole extent.
    """
    heaviest = weights if masses is None else weights + masses * (cells.extent / np.pi) ** 2
    ends = np.array([heaviest.max(initial=0.0), (1 / weights).max(initial=0.0)])
    cells.msh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return slenderness(cells) * float(np.sqrt(ends.prod()))


def friedrichs_constant(walls: Facets) -> float:
    """C in ‖v‖ ≤ C ‖∇v‖ for v that vanish on the walls. Collective.

    With walls all round it is the bounding box's, and a bound. Otherwise it is a stand-in, which
    grows as the walls shrink.
    """
    cells, comm = walls.cells, walls.cells.msh.comm
    if not comm.allreduce(int((cells.exterior & ~walls.mask).sum())):
        return float(1 / (np.pi * np.linalg.norm(1 / np.ptp(cells.box, axis=0))))
    depth = comm.allreduce(float(cells.volumes.sum())) / _area(walls) if walls.exists else 0.0
    return float(np.sqrt(cells.extent * max(cells.extent, depth)))


def distortion(cells: Simplices) -> tuple[np.ndarray, np.ndarray]:
    """On the curved cells, bounds of det A from below and of the spectral norm of A from above."""
    rows, dim = cells.curved, cells.dim
    if not len(rows):
        return np.zeros(0), np.zeros(0)
    bending = differentiate(cells.displacement, cells.inverses[rows])
    stretch = np.linalg.norm(np.eye(dim) + control_points(dim, bending), 2, axis=(2, 3)).max(axis=1)
    degree, least = dim * (cells.geometry_degree - 1), np.empty(len(rows))
    for points in rule_of(dim, 2 * degree).on(cells, rows):
        dilations = points.project(points.dilations, polynomials.num_modes(dim, degree))
        least[rows.searchsorted(points.rows)] = control_points(dim, dilations).min(axis=1)
    return least, stretch


def control_points(dim: int, coefficients: np.ndarray) -> np.ndarray:
    """Values (n, points, ...) whose convex hull holds those of a polynomial (n, modes, ...)."""
    table = _bernstein_table(dim, polynomials.degree_of(dim, coefficients.shape[1]))
    return np.moveaxis(np.tensordot(table, coefficients, (1, 1)), 0, 1)


@cache
def _bernstein_table(dim: int, degree: int) -> np.ndarray:
    """From Legendre coefficients to Bernstein ones of a higher degree, which lie closer."""
    points, weights = polynomials.quadrature(dim, 2 * degree + 4)
    shape = polynomials.simplex(dim)
    bernstein = basix.tabulate_polynomials(
        basix.PolynomialType.bernstein, shape, degree + 2, points
    )
    forward = polynomials.legendre(degree + 2, points) * weights @ bernstein.T
    return np.linalg.inv(forward)[:, : polynomials.num_modes(dim, degree)]


def _area(facets: Facets) -> float:
    scale = polynomials.constant_mode(facets.cells.dim - 1) ** 2
    return facets.cells.msh.comm.allreduce(float(facets.determinants.sum())) / scale
