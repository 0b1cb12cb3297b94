"""What u_h lacks on the boundary, at the nodes of the lifting."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import legendre
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.walls import slip_freedom

__all__ = ["Mismatch", "find_mismatch", "lifting_degree"]


@dataclass(frozen=True)
class Mismatch:
    """Boundary values for the lifting, at the N nodes on a cell's boundary.

    Attributes:
        cells: The cells that have any.
        values: (cells, N, d): g - u_h on walls, minus u_h's normal parts on slip facets, else zero.
        exists: Whether any rank has any.
        freedom: (n, N, d, d), the projectors along the slip facets; ``None`` without slip.
    """

    cells: np.ndarray
    values: np.ndarray
    exists: bool
    freedom: np.ndarray | None


def lifting_degree(problem: Problem) -> int:
    """The degree of the lifting; with less than three, patches cannot carry their fluxes."""
    return max(3, problem.velocity_degree)


def find_mismatch(problem: Problem, on_walls: np.ndarray | None) -> Mismatch:
    """``on_walls`` has g's Legendre coefficients; it is ``None`` if no condition is given."""
    cells, boundary, dim = problem.cells, problem.boundary, problem.cells.dim
    if on_walls is None:
        return Mismatch(np.zeros(0, dtype=int), np.zeros((0, 0, dim)), False, None)
    skeleton = Skeleton(cells, lifting_degree(problem))
    velocity = (
        legendre(problem.velocity_degree, skeleton.points).T @ problem.velocity[skeleton.near]
    )
    wanted, freedom = velocity, None
    if boundary.slips.exists:
        freedom = np.tile(np.eye(dim), (len(cells.volumes), len(skeleton.points), 1, 1))
        freedom[skeleton.near] = slip_freedom(boundary, skeleton)
        wanted = (freedom[skeleton.near] @ velocity[..., None])[..., 0]
    given = skeleton.spread(boundary.walls, on_walls)
    values = np.where(skeleton.touches(boundary.walls)[..., None], given, wanted) - velocity
    largest = problem.comm.allreduce(float(np.abs(values).max(initial=0.0)), op=MPI.MAX)
    exists = largest > tolerances.INTERPOLATION_ROUND_OFF * problem.speed
    rows = values.any(axis=(1, 2)) & exists
    return Mismatch(skeleton.near[rows], values[rows], exists, freedom)
