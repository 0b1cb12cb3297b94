"""What u_h lacks of an admissible velocity: its divergence, its jumps and its boundary values."""

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.admissible.bending import cofactor_degree
from dolfinx_eqflux.admissible.lifting import Demand
from dolfinx_eqflux.cells.points import rule_of
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import legendre, num_modes
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["find_mismatch", "node_freedom"]


def node_freedom(problem: Problem) -> np.ndarray | None:
    """Projectors (n, N, d, d) onto a correction's directions; ``None`` with no guided facet."""
    cells, boundary = problem.cells, problem.boundary
    if not boundary.guided.exists:
        return None
    skeleton = Skeleton(cells, problem.lifting_degree)
    freedom = np.tile(np.eye(cells.dim), (len(cells.volumes), len(skeleton.points), 1, 1))
    freedom[skeleton.near] = boundary.guides.at_nodes(skeleton)
    return freedom


def find_mismatch(problem: Problem, on_walls: np.ndarray | None) -> Demand:
    """The demand on z. ``on_walls`` has g's Legendre coefficients, or is ``None`` without any."""
    cells, dim = problem.cells, problem.cells.dim
    degree = max(problem.velocity_degree - 1 + cofactor_degree(cells), 0)
    curved = np.empty((len(cells.curved), num_modes(dim, degree)))
    for points in rule_of(dim, 2 * degree).on(cells, cells.curved):
        divergence = (points.cofactors * points.values(problem.gradient[points.rows])).sum(
            axis=(2, 3)
        )
        curved[cells.curved.searchsorted(points.rows)] = -points.project(
            divergence, curved.shape[1]
        )
    source = -np.einsum("nmii->nm", problem.gradient)
    return Demand(source, curved, *_nodal_mismatch(problem, on_walls))


def _nodal_mismatch(problem: Problem, on_walls: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The cells on whose boundary u_h is not as wanted, and what it lacks there: (cells, N, d)."""
    cells, walls, jumps = problem.cells, problem.boundary.walls, problem.broken or problem.projected
    if on_walls is None and not jumps:
        return np.zeros(0, dtype=int), np.zeros((0, 0, cells.dim))
    skeleton = Skeleton(cells, problem.lifting_degree, everywhere=jumps)
    basis = legendre(problem.velocity_degree, skeleton.points).T
    wanted = velocity = basis @ problem.velocity[skeleton.near]
    if jumps:
        # A stiff or a small cell would pay most for a change, so it has the greatest say.
        stiffness = cells.determinants * (cells.inverses**2).sum(axis=(1, 2))
        wanted = skeleton.average(velocity, problem.equation.viscosity.high * stiffness)
    wanted = problem.boundary.guide(skeleton, wanted)
    data = 0.0 if on_walls is None else skeleton.spread(walls, on_walls)
    values = np.where(skeleton.touches(walls)[..., None], data, wanted) - velocity
    largest = problem.comm.allreduce(float(np.abs(values).max(initial=0.0)), op=MPI.MAX)
    rows = values.any(axis=(1, 2)) & (largest > tolerances.INTERPOLATION_ROUND_OFF * problem.speed)
    return skeleton.near[rows], values[rows]
