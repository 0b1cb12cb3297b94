"""The check that the velocity vanishes on the boundary."""

import numpy as np
from mpi4py import MPI

from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.elements.polynomials import hats, lattice, legendre

__all__ = ["check_no_slip"]

# Wall values up to this share of the largest velocity count as round-off.
_ROUND_OFF = 1e-11


def check_no_slip(problem: Problem) -> None:
    """Raise on every rank, and say where, if u_h is not zero on the whole boundary."""
    cells, degree, comm = problem.cells, problem.velocity_degree, problem.comm
    nodes = lattice(cells.dim, degree)
    speeds = np.abs(legendre(degree, nodes).T @ cells.project(problem.u_h, degree, 2 * degree))
    largest = comm.allreduce(float(speeds.max(initial=0.0)), op=MPI.MAX)
    outer = np.flatnonzero(cells.wall.any(axis=1))
    slips = speeds[outer].max(axis=2) * (cells.wall[outer] @ (hats(nodes) < 0.5 / degree).T)
    worst = (0.0, [0.0])
    if slips.size:
        cell, node = np.unravel_index(slips.argmax(), slips.shape)
        worst = (float(slips.max()), (hats(nodes)[node] @ cells.coordinates[outer[cell]]).tolist())
    slip, point = comm.allreduce(worst, op=MPI.MAX)
    if slip > _ROUND_OFF * largest:
        where = ", ".join(f"{x:.6g}" for x in point)
        raise ValueError(
            f"u_h is not zero on the boundary: a component reaches {slip:.3g} at ({where}). The "
            "bound needs no-slip walls all round; if an iterative solver missed them, set the "
            "wall dofs to zero first."
        )
