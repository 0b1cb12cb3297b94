"""A small continuous field z that vanishes on the walls and makes u_h + z divergence-free."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.patches.balance import balance, imbalance
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.problems import PatchProblems
from dolfinx_eqflux.patches.sweeps import minimise
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.terms.split import split_tables

__all__ = ["Lifting", "lift_divergence"]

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
    sweeps: int | None,
    scale: float,
    petsc_options: dict[str, Any] | None = None,
) -> Lifting:
    """Lift φ_V div u_h on each patch, then sweep. ``scale`` is the size of the stress term."""
    cells = problem.cells
    source = -np.einsum("nmii->nm", problem.gradient)
    size = problem.norm(cells.norms(source))
    if size <= _NEGLIGIBLE * scale:
        return Lifting(np.zeros(len(source)), size, None)

    tables = split_tables(cells.dim, max(3, problem.velocity_degree))
    modes = len(tables.lifting)
    source = np.pad(source[:, :modes], ((0, 0), (0, max(0, modes - source.shape[1]))))
    operators = CellGradients(cells.jacobians, tables)
    solver = PatchProblems(patches, tables, tables.orders, tables.entities)

    # Cell interiors take all of the divergence but its mean. The patches carry the means away.
    residuals = np.stack(
        [
            -operators.test_tensor(operators.push(source @ (product @ tables.lifting)))
            for product in tables.hat_products
        ],
        axis=1,
    )
    moments = source @ tables.hat_products[:, 0].T * cells.determinants[:, None]
    moments /= np.sqrt(cells.dim * (cells.dim - 1))  # The value of the constant mode.
    fluxes = _balanced(problem, patches, operators, moments, np.hypot(size, scale), petsc_options)
    start = operators.push(source @ tables.lifting) + solver.solve(residuals, fluxes)
    gradient = minimise(start, solver.project, problem.comm, sweeps, scale)

    left = np.einsum("nmii->nm", gradient) - source @ tables.restriction.T * operators.roots[:, 0]
    norms = np.sqrt(np.einsum("nmij,nmij->n", gradient, gradient))
    return Lifting(norms, problem.norm(left), gradient)


def _balanced(
    problem: Problem,
    patches: Patches,
    operators: CellGradients,
    moments: np.ndarray,
    scale: float,
    petsc_options: dict[str, Any] | None,
) -> np.ndarray:
    """Share each cell's outflow among its vertices, so that each patch's shares sum to zero."""
    cells = problem.cells
    # The moments against the hats suit a continuous pressure, equal shares a discontinuous one.
    choices = [moments, np.repeat(moments.mean(axis=1, keepdims=True), cells.dim + 1, axis=1)]
    defects = [patches.gather(choice)[:, None] for choice in choices]
    sizes = [imbalance(cells, patches, defect) for defect in defects]
    tolerance = _NEGLIGIBLE * scale
    best = int(sizes[0] > max(tolerance, 2 * sizes[1]))
    if sizes[best] <= tolerance:
        return choices[best]
    first_vertex = cells.msh.topology.index_map(0).local_range[0]
    fixed = first_vertex + np.arange(len(patches.on_wall)) == 0
    slopes = balance(cells, patches, defects[best], fixed, petsc_options)
    volumes = operators.determinants / (cells.dim * (cells.dim - 1))
    hat_slopes = -polynomials.normals(cells.dim) @ operators.inverses
    return choices[best] - (hat_slopes @ slopes.mT)[..., 0] * volumes[:, None]
