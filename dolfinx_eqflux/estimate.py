"""The public call. It composes the other layers, and computes nothing itself."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
from dolfinx import common, fem

from dolfinx_eqflux.admissible.velocity import admissible_velocity
from dolfinx_eqflux.bounds.upper import upper_bound
from dolfinx_eqflux.bounds.verdict import judge
from dolfinx_eqflux.cells.functions import cell_function
from dolfinx_eqflux.data_types import PetscOptions, VectorData
from dolfinx_eqflux.equilibration.methods import equilibrate
from dolfinx_eqflux.oscillation.order import choose_order
from dolfinx_eqflux.oscillation.terms import oscillation
from dolfinx_eqflux.patches.topology import build_patches
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.conditions import Condition
from dolfinx_eqflux.problem.conformity import check_walls
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.result import ErrorEstimate, Terms
from dolfinx_eqflux.settings import Settings

__all__ = ["ErrorEstimate", "Terms", "estimate_error"]

_logger = logging.getLogger(__name__)


def estimate_error(
    u_h: fem.Function,
    p_h: fem.Function,
    f: VectorData,
    *,
    nu: float | fem.Constant,
    boundary: Sequence[Condition] | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    method: str = "local",
    order: int | None = None,
    sweeps: int | None = None,
    constants: str = "computed",
    inf_sup: float | None = None,
    quadrature_degree: int | None = None,
    petsc_options: PetscOptions | None = None,
) -> ErrorEstimate:
    """Bound ‖∇(u - u_h)‖ for -nu Δu + ∇p = f, div u = 0. Collective.

    Args:
        u_h: Any continuous, piecewise polynomial velocity; it may be part of a mixed function.
        p_h: The pressure, of either sign.
        f: A UFL expression, ``Function``, ``Constant``, tuple of numbers, or ``None`` for zero.
        nu: The viscosity.
        boundary: ``Dirichlet``, ``Traction`` and ``Slip`` conditions; other facets are no-slip.
        bcs: The solve's own ``DirichletBC``s, in place of ``boundary``. Facets that they leave
            free have no traction.
        method: ``"local"`` (vertex patches), ``"global"`` (the least stress), ``"mcs"`` (the MCS
            Stokes stress) or ``"classical"`` (the pressure-dependent estimator).
        order: The degree of the stress; by default the one that matches the pair.
        sweeps: The most patch sweeps; 0 is the paper's design, ``None`` runs them while they pay.
        constants: ``"computed"``, or ``"unit"`` for the paper's unproven choice.
        inf_sup: A known inf-sup constant, for the term ‖div u_h‖/inf_sup in place of the lifting.
        quadrature_degree: For the data; by default exact for polynomials and generous otherwise.
        petsc_options: For any global solve.

    Returns:
        The bound, its indicators and its terms, the same on every rank.
    """
    solvers = Solvers(petsc_options)
    settings = Settings(method, order, sweeps, constants, inf_sup, quadrature_degree, solvers)
    with _phase("check the problem"):
        problem = create_problem(u_h, p_h, f, nu, settings, boundary, bcs)
        walls, wall_findings = check_walls(problem)
        problem = choose_order(problem)
        patches = build_patches(problem.cells, problem.boundary.walls.mask)
    with _phase("equilibrate the stress"):
        stress = equilibrate(problem, patches)
    with _phase("bound the divergence"):
        velocity = admissible_velocity(problem, patches, walls, problem.norm(stress.distances))
    with _phase("bound the oscillation"):
        data = oscillation(problem, problem.norm(np.hypot(stress.distances, velocity.combined)))

    upper = upper_bound(problem, stress, velocity, data)
    findings = (*problem.findings, *wall_findings, *stress.findings, *data.findings)
    verdict = judge(problem, upper.bound, stress, velocity, findings)
    return ErrorEstimate(
        upper.bound,
        cell_function(problem.msh, problem.cells.to_parents(upper.indicators), "indicators"),
        upper.terms,
        verdict.guaranteed,
        verdict.notes,
        partial(problem.cells.to_function, problem.nu * stress.coefficients, problem.order),
    )


@contextmanager
def _phase(name: str) -> Iterator[None]:
    _logger.info("estimate_error: %s", name)
    with common.Timer(f"eqflux: {name}"):
        yield
