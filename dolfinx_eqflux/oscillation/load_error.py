"""What an error in the load's moments adds to the residual. See docs/oscillation.md."""

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.elements.polynomials import constant_mode
from dolfinx_eqflux.patches.poisson import LinearFields
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["bound_load_error"]


def bound_load_error(problem: Problem, error: np.ndarray, whole: float) -> np.ndarray:
    """Cell terms (n,) that account for (error, v) for all test functions v.

    Args:
        problem: The problem.
        error: Legendre coefficients (n, modes, d).
        whole: An upper bound of the norm of the cell terms to which these will be added.
    """
    cells = problem.cells
    local = cells.diameters / np.pi * cells.norms(error[:, 1:])
    means = cells.norms(error[:, :1])
    size = problem.norm(means)
    # Friedrichs' constant of the bounding box is at least that of the domain.
    extra = size / (np.pi * np.linalg.norm(1 / np.ptp(cells.box, axis=0)))
    if size == 0:
        return local
    closed = problem.boundary.all_walls
    if extra > whole * (
        tolerances.LOAD_ERROR_SHARE if closed else tolerances.OPEN_LOAD_ERROR_SHARE
    ):
        return local + _flux_norms(problem, error[:, 0])
    # This part is not local: it must raise the norm by `extra` even if it adds in squares.
    return local + means / size * np.sqrt(extra * (2 * (whole + problem.norm(local)) + extra))


def _flux_norms(problem: Problem, means: np.ndarray) -> np.ndarray:
    """‖τ‖_T for Marini's flux τ = ∇w - g ⊗ (x - x_T)/d, with w Crouzeix-Raviart: -div τ = g."""
    cells, boundary, dim = problem.cells, problem.boundary, problem.cells.dim
    fields = LinearFields(cells, boundary.facet_freedom, boundary.floating, on_facets=True)
    forces = means * constant_mode(dim)
    parts = np.repeat((forces * cells.volumes[:, None] / (dim + 1))[:, None], dim + 1, axis=1)
    slopes = fields.solve(fields.total(parts), "the quadrature error of f", problem.solvers)
    offsets = cells.coordinates - cells.coordinates.mean(axis=1, keepdims=True)
    moments = (offsets**2).sum(axis=(1, 2)) / ((dim + 1) * (dim + 2) * dim**2)
    return np.sqrt(
        cells.volumes * ((slopes**2).sum(axis=(1, 2)) + moments * (forces**2).sum(axis=1))
    )
