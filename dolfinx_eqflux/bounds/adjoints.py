"""Solves the quantities' adjoint problems with one matrix. Any solution gives a true interval."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dolfinx_eqflux.bounds.functionals import Functional
from dolfinx_eqflux.cells.sampling import complete_degree
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import legendre
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.load import project_load
from dolfinx_eqflux.problem.motions import balance_load
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.walls import WallValues
from dolfinx_eqflux.stokes.system import StokesSystem

__all__ = ["solve_adjoints"]

# An iteration ends at this share of the primal's relative error, within these limits.
_SHARE, _TOLERANCES = 0.01, (1e-10, 1e-4)


def solve_adjoints(
    problem: Problem, functionals: Mapping[str, Functional], relative: float
) -> dict[str, tuple[Problem, WallValues | None]]:
    """Each adjoint problem with a Taylor-Hood solution, and its wall values. Collective."""
    equation, rule = replace(problem.equation, density=0.0), problem.settings.quadrature_degree
    degree = int(
        np.clip(complete_degree(problem.u_h.ufl_element()), 2, min(4, problem.lifting_degree))
    )
    tolerance, adjoints = float(np.clip(_SHARE * relative, *_TOLERANCES)), {}
    # The user's petsc_options are for definite matrices, and would not suit this one.
    with StokesSystem(problem.boundary, equation, Solvers(), degree) as system:
        for name, functional in functionals.items():
            boundary, force = functional.boundary, functional.force
            load = project_load(boundary, force, equation, max(degree, problem.order), rule)
            try:
                load, findings = balance_load(boundary, equation, load)
            except ValueError:
                raise ValueError(
                    f"quantities[{name!r}] depends on a rigid motion that no condition holds. Give "
                    "one side a Dirichlet condition, or use a weight with no net force or torque."
                ) from None
            walls = None
            if boundary.velocity.pieces or boundary.guided_values is not None:
                walls = WallValues(boundary, load.force, 0.0, rule)
            u, p = system.solve(load, walls, tolerance, _guided_field(boundary, degree))
            adjoint = replace(
                problem,
                u_h=u,
                p_h=p,
                frozen_force=force,
                f=equation.less_drag(force, u),
                equation=equation,
                velocity_degree=degree,
                projected=False,
                boundary=boundary,
                load=load,
                findings=tuple(findings),
                prestress=None,
            )
            if equation.reaction is not None or degree > problem.order:
                adjoint = adjoint.at_order(problem.order)
            adjoints[name] = adjoint, walls
    return adjoints


def _guided_field(boundary: Boundary, degree: int) -> np.ndarray | None:
    """The Legendre coefficients (n, modes, d) of a continuous field with the guided values."""
    if boundary.guided_values is None:
        return None
    cells = boundary.cells
    skeleton = Skeleton(cells, degree)
    fit = np.linalg.pinv(legendre(degree, skeleton.points).T)
    coefficients = np.zeros((len(cells.volumes), len(fit), cells.dim))
    coefficients[skeleton.near] = fit @ boundary.guided_values(skeleton)
    return coefficients
