"""What an error in the load's moments adds to the residual. See docs/oscillation.md."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.petsc import solve_forms
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["bound_load_error"]

# Below this share of the bound, Friedrichs' inequality costs under 0.5% and saves a global solve.
_NEGLIGIBLE = 1e-5


def bound_load_error(problem: Problem, error: np.ndarray, whole: float) -> np.ndarray:
    """Cell terms (n,) that account for (error, v), v in H¹₀.

    Args:
        problem: The problem.
        error: Legendre coefficients (n, modes, d).
        whole: An upper bound of the norm of the cell terms to which these will be added.
    """
    cells = problem.cells
    local = cells.diameters / np.pi * cells.norms(error[:, 1:])
    means = cells.norms(error[:, :1])
    size = problem.norm(means)
    if size == 0:
        return local
    extra = _friedrichs(problem) * size
    if extra > _NEGLIGIBLE * whole:
        return local + _flux_norms(problem, error[:, :1])
    # This part is not local: it must raise the norm by `extra` even if it adds in squares.
    return local + means / size * np.sqrt(extra * (2 * (whole + problem.norm(local)) + extra))


def _friedrichs(problem: Problem) -> float:
    """The constant of the bounding box, which is at least that of the domain."""
    points = problem.cells.coordinates.reshape(-1, problem.cells.dim)
    extent = np.array([points.max(axis=0, initial=-np.inf), (-points).max(axis=0, initial=-np.inf)])
    problem.comm.Allreduce(MPI.IN_PLACE, extent, op=MPI.MAX)
    return float(1 / (np.pi * np.linalg.norm(1 / extent.sum(axis=0))))


def _flux_norms(problem: Problem, means: np.ndarray) -> np.ndarray:
    """‖τ‖_T for Marini's flux τ = ∇w - g ⊗ (x - x_T)/d, with w Crouzeix-Raviart: -div τ = g."""
    cells, msh, dim = problem.cells, problem.msh, problem.cells.dim
    space = fem.functionspace(msh, ("CR", 1, (dim,)))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    wall = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(msh.topology))
    (w,) = solve_forms(
        ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx,
        [ufl.inner(cells.to_function(means, 0), test) * ufl.dx],
        wall,
        "the quadrature error of f",
        None,
    )
    offsets = cells.coordinates - cells.coordinates.mean(axis=1, keepdims=True)
    radii = np.sqrt((offsets**2).sum(axis=(1, 2)) / ((dim + 1) * (dim + 2)))
    return np.hypot(cells.norms(cells.project(ufl.grad(w), 0, 1)), radii / dim * cells.norms(means))
