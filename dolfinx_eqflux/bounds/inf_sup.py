"""The paper's divergence term, for a known inf-sup constant in place of the lifting."""

import numpy as np

from dolfinx_eqflux.admissible.split import split_tables
from dolfinx_eqflux.admissible.velocity import wall_demand
from dolfinx_eqflux.bounds.distances import VelocityTerms
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.walls import WallValues

__all__ = ["inf_sup_terms"]


def inf_sup_terms(problem: Problem, data: WallValues | None, inf_sup: float) -> VelocityTerms:
    """‖div(u_h + E)‖/inf_sup and ‖∇E‖ + ‖∇z₂‖, for a plain extension E of the mismatch."""
    cells = problem.cells
    demand, remainder = wall_demand(problem, data, None)
    divergence, boundary, change = -demand.source, np.zeros(len(cells.volumes)), 0.0
    if len(rows := demand.rows):
        tables = split_tables(cells.dim, problem.lifting_degree)
        near = CellGradients(cells.jacobians[rows], tables)
        gradient = near.boundary_gradient(demand.values)
        boundary[rows] = np.sqrt((gradient**2).sum(axis=(1, 2, 3)))
        constant = np.einsum("nmii->nm", gradient) @ tables.restriction[:, 0]
        divergence[rows, 0] += constant / near.roots[:, 0, 0]
    if remainder is not None:
        boundary, change = (
            boundary + remainder.cells + remainder.changes,
            problem.norm(remainder.changes),
        )
    divergence = cells.norms(divergence) / inf_sup

    # The inf-sup constant is global, so the two norms add, not their cell terms.
    parts = [(part, size) for part in (divergence, boundary) if (size := problem.norm(part)) > 0]
    shares = sum((part**2 / size for part, size in parts), np.zeros_like(boundary))
    combined = np.sqrt(sum(size for _, size in parts) * shares)
    return VelocityTerms(divergence, boundary, combined, 0.0, change)
