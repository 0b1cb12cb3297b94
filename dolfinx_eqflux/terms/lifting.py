"""A small continuous field z that gives u_h + z its boundary values and no divergence."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_eqflux.elements.polynomials import boundary_nodes, constant_mode, padded
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.problems import PatchProblems
from dolfinx_eqflux.patches.sweeps import minimise
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.poisson import LinearFields
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.terms.mismatch import Mismatch, lifting_degree
from dolfinx_eqflux.terms.split import split_tables

__all__ = ["Lifting", "extend_mismatch", "lift_divergence"]

# A divergence below this share of the stress term is not lifted, but reported as a defect.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Lifting:
    """The lifting z.

    Attributes:
        cells: (n,), ‖∇z‖ on each cell.
        defect: ‖div(u_h + z)‖.
        gradient: ∇z as in ``SplitTables``, times √det J; ``None`` if z is zero.
    """

    cells: np.ndarray
    defect: float
    gradient: np.ndarray | None


def lift_divergence(
    problem: Problem,
    patches: Patches,
    mismatch: Mismatch,
    sweeps: int | None,
    scale: float,
    petsc_options: dict[str, Any] | None = None,
) -> Lifting:
    """Lift φ_V div u_h on each patch, then sweep. ``scale`` is the size of the stress term."""
    cells, degree = problem.cells, lifting_degree(problem)
    source = -np.einsum("nmii->nm", problem.gradient)
    size = problem.norm(cells.norms(source))
    if size <= _NEGLIGIBLE * scale and not mismatch.exists:
        return Lifting(np.zeros(len(source)), size, None)

    tables = split_tables(cells.dim, degree)
    source = padded(source[:, : len(tables.lifting)], len(tables.lifting))
    operators = CellGradients(cells.jacobians, tables)
    solver = PatchProblems(patches, tables, tables.orders, tables.entities, mismatch.freedom)

    # Cell interiors take all of the divergence but its mean. The patches carry the means away.
    start = operators.push(source, tables.lifting)
    residuals = np.empty((len(source), cells.dim + 1, len(tables.outflow)))
    for corner, table in enumerate(-tables.hat_products @ tables.lifting):
        for chunk, part in operators.chunks():
            residuals[chunk, corner] = part.test_tensor(part.push(source[chunk], table))
    moments = source @ tables.hat_products[:, 0].T * cells.determinants[:, None]
    moments /= constant_mode(cells.dim)

    # Each patch starts from its hat function's share of the mismatch.
    outflows = np.zeros_like(moments)
    if len(rows := mismatch.cells):
        near = CellGradients(cells.jacobians[rows], tables)
        for corner, hat in enumerate(boundary_nodes(cells.dim, degree).T / degree):
            share = near.boundary_gradient(hat[:, None] * mismatch.values)
            start[rows] += share
            residuals[rows, corner] -= near.test_tensor(share)
            integrals = (
                np.einsum("nmii->nm", share) @ tables.restriction[:, 0] * near.roots[:, 0, 0]
            )
            outflows[rows, corner] = integrals / constant_mode(cells.dim)

    tolerance = _NEGLIGIBLE * np.hypot(size, scale)
    fluxes = _balanced(problem, moments, outflows, tolerance, petsc_options)
    start += solver.solve(residuals, fluxes)
    del residuals  # The sweeps need the room.
    gradient = minimise(start, solver.project, problem.comm, sweeps, scale)

    left = np.einsum("nmii->nm", gradient) - source @ tables.restriction.T * operators.roots[:, 0]
    norms = np.sqrt(np.einsum("nmij,nmij->n", gradient, gradient))
    return Lifting(norms, problem.norm(left), gradient)


def extend_mismatch(problem: Problem, mismatch: Mismatch) -> tuple[np.ndarray, np.ndarray]:
    """Cell norms (n,) of ∇E and of div(u_h + E), for a plain extension E of the mismatch."""
    cells, rows = problem.cells, mismatch.cells
    divergence, extension = np.einsum("nmii->nm", problem.gradient), np.zeros(len(cells.volumes))
    if len(rows):
        tables = split_tables(cells.dim, lifting_degree(problem))
        near = CellGradients(cells.jacobians[rows], tables)
        gradient = near.boundary_gradient(mismatch.values)
        extension[rows] = np.sqrt((gradient**2).sum(axis=(1, 2, 3)))
        constant = np.einsum("nmii->nm", gradient) @ tables.restriction[:, 0]
        divergence[rows, 0] += constant / near.roots[:, 0, 0]
    return extension, cells.norms(divergence)


def _balanced(
    problem: Problem,
    moments: np.ndarray,
    outflows: np.ndarray,
    tolerance: float,
    petsc_options: dict[str, Any] | None,
) -> np.ndarray:
    """Share each cell's outflow among its vertices, so that a closed patch's shares sum to zero."""
    cells, openings = problem.cells, problem.boundary.openings
    closed = ~openings.touched_vertices()
    fields = LinearFields(cells, closed[:, None, None] * 1.0, np.eye(1) * (not openings.exists))
    # The moments against the hats suit a continuous pressure, equal shares a discontinuous one.
    choices = [moments - outflows, moments.mean(axis=1, keepdims=True) - outflows]
    defects = [fields.total(choice[..., None]) for choice in choices]
    sizes = [fields.norm(defect) for defect in defects]
    best = int(sizes[0] > max(tolerance, 2 * sizes[1]))
    if sizes[best] <= tolerance:
        return choices[best]
    slopes = fields.solve(defects[best], "the correction of the divergence", petsc_options)
    return choices[best] + (cells.normals() @ slopes.mT)[..., 0] / constant_mode(cells.dim) ** 2
