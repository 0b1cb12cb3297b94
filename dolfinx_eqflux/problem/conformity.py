"""The check that the velocity's values are continuous and vanish on the boundary."""

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux.elements.polynomials import facet_points, hats, lattice, legendre
from dolfinx_eqflux.problem.fields import require
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["check_conformity"]

# Jumps up to this share of the largest velocity count as round-off.
_ROUND_OFF = 1e-11


def check_conformity(problem: Problem) -> None:
    """Raise on every rank unless u_h is in H¹₀."""
    cells, degree, comm = problem.cells, problem.velocity_degree, problem.comm
    nodes = facet_points(lattice(cells.dim - 1, degree))
    coefficients = cells.project(problem.u_h, degree, 2 * degree)
    values = legendre(degree, nodes.reshape(-1, cells.dim)).T @ coefficients
    largest = comm.allreduce(float(np.abs(coefficients).max(initial=0.0)), op=MPI.MAX)
    jumps = np.abs(cells.jumps(values.reshape(-1, cells.dim + 1, nodes[0].size)))
    require(
        comm,
        jumps[~cells.wall].max(initial=0.0) <= _ROUND_OFF * largest,
        "u_h is discontinuous. Call u_h.x.scatter_forward() if its ghost values are stale. For a "
        "mixed function w pass w.sub(0): collapse() can lose the orientation of edge dofs.",
    )
    slips, worst = jumps * cells.wall[..., None], (0.0, [0.0])
    if slips.size:
        cell, facet, entry = np.unravel_index(slips.argmax(), slips.shape)
        point = hats(nodes[facet])[entry // cells.dim] @ cells.coordinates[cell]
        worst = (float(slips.max()), point.tolist())
    slip, place = comm.allreduce(worst, op=MPI.MAX)
    if slip > _ROUND_OFF * largest:
        where = ", ".join(f"{x:.6g}" for x in place)
        raise ValueError(
            f"u_h is not zero on the boundary: a component reaches {slip:.3g} at ({where}). The "
            "bound needs no-slip walls all round; if an iterative solver missed them, set the "
            "wall dofs to zero first."
        )
