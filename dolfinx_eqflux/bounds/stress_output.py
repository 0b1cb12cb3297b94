"""The equilibrated stress as the user gets it: a tensor DG function."""

from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem, mesh

from dolfinx_eqflux.bounds.pair import Pair
from dolfinx_eqflux.cells.points import rule_of
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import degree_of, num_modes, padded
from dolfinx_eqflux.equilibration.residual import deviator

__all__ = ["stress_builder"]


def stress_builder(pair: Pair) -> Callable[[], fem.Function]:
    """Builds σ's projection onto each cell's polynomials. It keeps only arrays and the mesh."""
    problem, cells, stress = pair.problem, pair.problem.cells, pair.stress
    degree, rows = problem.order, cells.curved
    if stress.potentials:
        degree, rows = stress.potentials[0].degree - 1, np.arange(len(cells.volumes))
    coefficients = padded(stress.coefficients, num_modes(cells.dim, degree))
    for points in rule_of(cells.dim, 2 * degree, bool(stress.potentials)).on(cells, rows):
        coefficients[points.rows] = points.project(
            deviator(stress.at(points)), coefficients.shape[1]
        )
    coefficients *= problem.nu
    return partial(_to_function, problem.msh, coefficients)


def _to_function(msh: mesh.Mesh, coefficients: np.ndarray) -> fem.Function:
    cells = Simplices(msh)
    return cells.to_function(
        coefficients, degree_of(cells.dim, coefficients.shape[1]), on_source=True
    )
