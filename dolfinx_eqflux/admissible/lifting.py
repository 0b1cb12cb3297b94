"""A small continuous field z that gives u_h + z its boundary values and no divergence."""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.admissible.mismatch import Mismatch, lifting_degree
from dolfinx_eqflux.admissible.split import split_tables
from dolfinx_eqflux.elements.polynomials import boundary_nodes, constant_mode, padded
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.poisson import LinearFields
from dolfinx_eqflux.patches.problems import PatchProblems
from dolfinx_eqflux.patches.sweeps import Energy, minimise
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["Lifting", "extend_mismatch", "lift_divergence"]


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
    scale: float,
) -> Lifting:
    """Lift φ_V div u_h on each patch, then sweep. ``scale`` is the size of the stress term."""
    cells, degree = problem.cells, lifting_degree(problem)
    source = -np.einsum("nmii->nm", problem.gradient)
    size = problem.norm(cells.norms(source))
    if size <= tolerances.DIVERGENCE_SHARE * scale and not mismatch.exists:
        return Lifting(np.zeros(len(source)), size, None)

    tables = split_tables(cells.dim, degree)
    modes = tables.restriction.shape[1]
    source = padded(source[:, :modes], modes)
    operators = CellGradients(cells.jacobians, tables.whole)
    solver = PatchProblems(
        patches,
        CellGradients(cells.jacobians, tables),
        tables.orders,
        tables.entities,
        mismatch.freedom,
    )

    # Cell interiors take all of the divergence but its mean. The patches carry the means away.
    # Each starts from its hat function's share of the divergence and of the mismatch.
    dofs = np.zeros((len(source), modes + len(tables.outflow)))
    residuals = np.empty((len(source), cells.dim + 1, len(tables.outflow)))
    outflows = np.zeros((len(source), cells.dim + 1))
    rows = mismatch.cells
    for corner, hat in enumerate(boundary_nodes(cells.dim, degree).T / degree):
        share = np.zeros_like(dofs)
        share[:, :modes] = source @ tables.hat_products[corner]
        if len(rows):
            values = (hat[:, None] * mismatch.values).reshape(len(rows), -1)
            share[rows, tables.whole.num_bubbles :] = values
            outflows[rows, corner] = (operators.outflow(rows) * share[rows]).sum(axis=1)
        residuals[:, corner] = -operators.apply(share)[:, modes:]
        dofs += share
    moments = source @ tables.hat_products[:, 0].T * cells.determinants[:, None]
    moments /= constant_mode(cells.dim)

    tolerance = tolerances.DIVERGENCE_SHARE * np.hypot(size, scale)
    dofs[:, modes:] += solver.solve(residuals, _balanced(problem, moments, outflows, tolerance))
    del residuals  # The sweeps need the room.

    def precondition(residual: np.ndarray) -> np.ndarray:
        return np.pad(solver.solve(residual[:, None, modes:]), ((0, 0), (modes, 0)))

    sweeps = problem.settings.sweeps
    dofs = minimise(dofs, precondition, problem.comm, sweeps, scale, Energy(operators.apply))
    gradient = operators.gradient(dofs)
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
) -> np.ndarray:
    """Share each cell's outflow among its vertices, so that a closed patch's shares sum to zero."""
    cells, openings = problem.cells, problem.boundary.openings
    closed = ~openings.touched_vertices()
    fields = LinearFields(
        cells, closed[:, None, None] * 1.0, problem.boundary.closed[:, None, None] * 1.0
    )
    # The moments against the hats suit a continuous pressure, equal shares a discontinuous one.
    choices = [moments - outflows, moments.mean(axis=1, keepdims=True) - outflows]
    defects = [fields.total(choice[..., None]) for choice in choices]
    sizes = [fields.norm(defect) for defect in defects]
    best = int(sizes[0] > max(tolerance, 2 * sizes[1]))
    if sizes[best] <= tolerance:
        return choices[best]
    slopes = fields.solve(defects[best], "the correction of the divergence", problem.solvers)
    return choices[best] + (cells.normals() @ slopes.mT)[..., 0] / constant_mode(cells.dim) ** 2
