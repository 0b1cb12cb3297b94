"""The classical, pressure-dependent equilibration.

The pseudostress has its rows in BDM_k. It is the one nearest to nu ∇u_h - p_h I whose divergence
is -π_(k-1) f. The rows do not couple: each is a mixed Poisson problem.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.petsc import solve_forms
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["equilibrate_classically"]

# A cell counts as balanced if its defect is below this share of the terms, or is round-off.
_DEFECT_SHARE = 1e-4
_ROUND_OFF = 1e-10


def equilibrate_classically(
    problem: Problem, petsc_options: dict[str, Any] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Equilibrate the pseudostress S.

    Returns:
        The Legendre coefficients (n, modes, d, d) of π_k (S + p_h I) and the cell norms (n,) of
        S + p_h I - nu ∇u_h. Both are divided by nu.
    """
    cells, k = problem.cells, problem.order
    target, pressure = _discrete_pseudostress(problem)
    modes = problem.load.shape[1]
    rows = _solve_rows(problem, target[:, :modes], petsc_options)
    pseudostress = np.stack([cells.project(row, k, 2 * k) for row in rows], axis=2)
    gap = target.copy()
    gap[:, :modes] -= pseudostress
    distances = cells.norms(gap)

    # The bound needs div S = -π_(k-1) f, which a loose solve does not give.
    div = np.stack([cells.project(ufl.div(row), k - 1, 2 * k) for row in rows], axis=2)
    defect = problem.norm(cells.diameters * cells.norms(div + problem.load[:, : div.shape[1]]))
    allowed = _DEFECT_SHARE * problem.norm(distances)
    if defect > allowed + _ROUND_OFF * problem.norm(cells.norms(target)):
        raise RuntimeError(
            f"The classical stress is not in equilibrium (defect {defect:.1e}); tighten the "
            "tolerances in petsc_options."
        )
    return pseudostress + pressure[:, :modes], distances


def _discrete_pseudostress(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """∇u_h - p_h I / nu and p_h I / nu, exactly and of degree at least k: (n, modes, d, d)."""
    pressure = problem.pressure
    degree = problem.p_h.ufl_element().embedded_superdegree
    if degree > problem.order:
        pressure = problem.cells.project(problem.p_h, degree, 2 * degree) / problem.nu
    count, modes, dim, _ = problem.gradient.shape
    isotropic = np.zeros((count, max(modes, pressure.shape[1]), dim, dim))
    isotropic[:, : pressure.shape[1]] = pressure[..., None, None] * np.eye(dim)
    target = -isotropic
    target[:, :modes] += problem.gradient
    return target, isotropic


def _solve_rows(
    problem: Problem, target: np.ndarray, petsc_options: dict[str, Any] | None
) -> list[fem.Function]:
    """The rows of the pseudostress over nu."""
    msh, cells, k = problem.msh, problem.cells, problem.order
    elements = [
        basix.ufl.element(family, msh.basix_cell(), j) for family, j in (("BDM", k), ("DG", k - 1))
    ]
    space = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (s, r), (tau, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    # With this weight all blocks scale alike with the size of a cell.
    weight = cells.cell_function(cells.diameters**2 / cells.determinants, "weight")
    a = (ufl.dot(s, tau) + weight * (r * ufl.div(tau) + q * ufl.div(s))) * ufl.dx
    loads = []
    for i in range(cells.dim):
        row = cells.to_function(target[:, :, i], k)
        load = cells.to_function(problem.load[:, :, i], k)
        loads.append((ufl.dot(row, tau) - weight * load * q) * ufl.dx)
    solutions = solve_forms(a, loads, np.zeros(0), "the classical stress", petsc_options)
    return [solution.sub(0) for solution in solutions]
