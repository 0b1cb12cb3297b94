"""The error bound: composes the stress, the oscillation, the divergence and the boundary term."""

import logging
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import common, fem

from dolfinx_eqflux.checks import check_choice, check_count, check_petsc_options
from dolfinx_eqflux.equilibration.methods import METHODS, equilibrate
from dolfinx_eqflux.guarantee import judge_defects, judge_options
from dolfinx_eqflux.patches.topology import build_patches
from dolfinx_eqflux.problem.conditions import Condition
from dolfinx_eqflux.problem.conformity import check_walls
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.problem.simplices import cell_function
from dolfinx_eqflux.terms.constraint import bound_constraints
from dolfinx_eqflux.terms.oscillation import oscillation

__all__ = ["ErrorEstimate", "Terms", "estimate_error"]

_logger = logging.getLogger(__name__)

_CONSTANTS = ("computed", "unit")


@dataclass(frozen=True)
class Terms:
    """The parts of the bound, each in its units."""

    stress: float
    oscillation: float
    divergence: float
    boundary: float


@dataclass(frozen=True)
class ErrorEstimate:
    """A bound on ‖∇(u - u_h)‖.

    Attributes:
        bound: The bound.
        indicators: A DG0 function; the squares of its owned values sum to ``bound**2``.
        terms: The parts of the bound.
        guaranteed: Whether every assumption of the theorem holds, as far as can be checked.
        notes: Why not, and anything else worth knowing.
    """

    bound: float
    indicators: fem.Function
    terms: Terms
    guaranteed: bool
    notes: tuple[str, ...]
    _build_stress: Callable[[], fem.Function] = field(repr=False, compare=False)

    @cached_property
    def stress(self) -> fem.Function:
        """The equilibrated stress, near nu ∇u, as a tensor DG function. First use is collective."""
        return self._build_stress()

    def __str__(self) -> str:
        status = "guaranteed" if self.guaranteed else "NOT guaranteed"
        lines = [f"Velocity error bound {self.bound:.4e} ({status})"]
        lines += [f"  {name:<12}{value:.4e}" for name, value in vars(self.terms).items()]
        return "\n".join(lines + [f"  Note: {note}" for note in self.notes])


def estimate_error(
    u_h: fem.Function,
    p_h: fem.Function,
    f: Any,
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
    petsc_options: dict[str, Any] | None = None,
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
    _check_options(method, sweeps, constants, inf_sup)
    check_petsc_options(petsc_options)
    with _phase("check the problem"):
        problem = create_problem(u_h, p_h, f, nu, order, quadrature_degree, boundary, bcs)
        walls, verdict = check_walls(problem, quadrature_degree, bcs is not None), problem.verdict
        patches = build_patches(problem.cells, problem.boundary.walls.mask)
    with _phase("equilibrate the stress"):
        stress, stresses, imbalance = equilibrate(problem, patches, method, sweeps, petsc_options)
    with _phase("bound the divergence"):
        constraints = bound_constraints(
            problem,
            patches,
            walls,
            inf_sup=inf_sup,
            sweeps=sweeps,
            scale=problem.norm(stresses),
            petsc_options=petsc_options,
        )
    with _phase("bound the oscillation"):
        variant = "classical" if method == "classical" else constants
        rest = problem.norm(np.hypot(stresses, constraints.combined))
        data = oscillation(problem, variant, rest, petsc_options)

    indicators = np.hypot(stresses + data, constraints.combined)
    bound = problem.norm(indicators)
    judge_options(problem, constants, inf_sup)
    judge_defects(problem, bound, imbalance, constraints)
    parts = (stresses, data, constraints.divergence, constraints.boundary)
    return ErrorEstimate(
        bound,
        cell_function(problem.msh, indicators, "indicators"),
        Terms(*map(problem.norm, parts)),
        verdict.guaranteed,
        tuple(verdict.notes),
        partial(problem.cells.to_function, problem.nu * stress, problem.order),
    )


def _check_options(method: str, sweeps: int | None, constants: str, inf_sup: float | None) -> None:
    check_choice("method", method, METHODS)
    check_choice("constants", constants, _CONSTANTS)
    check_count("sweeps", sweeps, 0)
    if inf_sup is not None and not (isinstance(inf_sup, numbers.Real) and 0 < inf_sup <= 1):
        raise ValueError(f"inf_sup must be a number in (0, 1], or None; not {inf_sup!r}.")


@contextmanager
def _phase(name: str) -> Iterator[None]:
    _logger.info("estimate_error: %s", name)
    with common.Timer(f"eqflux: {name}"):
        yield
