"""The public calls. They compose the other layers, and compute nothing themselves."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_eqflux.bounds.consistency import judge_consistency
from dolfinx_eqflux.bounds.distances import user_norm
from dolfinx_eqflux.bounds.enclosure import enclose
from dolfinx_eqflux.bounds.functionals import create_functional
from dolfinx_eqflux.bounds.lower import lower_bound
from dolfinx_eqflux.bounds.pair import PairBuilder
from dolfinx_eqflux.bounds.polygon import polygon_findings
from dolfinx_eqflux.bounds.sharpening import sharpen
from dolfinx_eqflux.bounds.stress_output import stress_builder
from dolfinx_eqflux.bounds.upper import upper_bound
from dolfinx_eqflux.bounds.verdict import judge, judge_pair
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.functions import cell_function
from dolfinx_eqflux.data_types import PetscOptions, ScalarData, VectorData
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.oscillation.order import choose_order
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.conditions import Condition
from dolfinx_eqflux.problem.conformity import check_walls
from dolfinx_eqflux.problem.forms.reading import read_forms
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.problem.quantities import Quantity, as_quantities
from dolfinx_eqflux.problem.scope import check_two_sided, judge_guessed_slip
from dolfinx_eqflux.result import ErrorEstimate, Terms
from dolfinx_eqflux.runtime import phase, public_call
from dolfinx_eqflux.settings import Settings

__all__ = ["ErrorEstimate", "Terms", "certify", "estimate_error"]


@public_call
def estimate_error(
    u_h: fem.Function,
    p_h: fem.Function,
    f: VectorData,
    *,
    nu: ScalarData,
    symmetric: bool = False,
    alpha: ScalarData | None = None,
    convection: bool | ScalarData = False,
    boundary: Sequence[Condition] | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    method: str = "local",
    order: int | None = None,
    sweeps: int | None = None,
    constants: str = "computed",
    inf_sup: float | None = None,
    quadrature_degree: int | None = None,
    lower: bool = False,
    quantities: Mapping[str, Quantity] | None = None,
    patch_solver: str = "auto",
    petsc_options: PetscOptions | None = None,
) -> ErrorEstimate:
    """Bound the error of a solution of -div(ν Du) + αu + ρ(u·∇)u + ∇p = f, div u = 0. Collective.

    The error's norm is ‖e‖² = [(ν De, ∇e) + (αe, e)]/ν̄, taken cell by cell, with ν̄ the mean of ν.
    For a constant ν and no other option that is ‖∇e‖².

    Args:
        u_h: The velocity, in any element, continuous or not; it may be part of a mixed function.
        p_h: The pressure, of either sign.
        f: A UFL expression, ``Function``, ``Constant``, tuple of numbers, or ``None`` for zero.
        nu: The viscosity: a positive number, ``Constant``, ``Function`` or UFL expression.
        symmetric: Whether Du is ∇u + ∇uᵀ, and not ∇u. A traction is (ν Du - pI)n.
        alpha: α ≥ 0, in the forms of ``nu``: Brinkman's drag, or ρ/Δt of a time step.
        convection: ``True`` for ρ = 1, or the density.
        boundary: ``Dirichlet``, ``Traction``, ``Pressure`` and ``Slip`` conditions. Facets that
            none names follow ``bcs``, and without those they are no-slip.
        bcs: The solve's own ``DirichletBC``s. Facets that they leave free have no traction.
        method: ``"local"`` (vertex patches), ``"global"`` (the least stress), ``"mcs"`` (the MCS
            Stokes stress) or ``"classical"`` (the pressure-dependent estimator).
        order: The degree of the stress. By default it matches the pair, and is raised where the
            oscillation would dominate.
        sweeps: The most patch sweeps; 0 is the paper's design, ``None`` runs them while they pay.
        constants: ``"computed"``, or ``"unit"`` for the paper's unproven choice.
        inf_sup: A known inf-sup constant, for the term ‖div u_h‖/inf_sup in place of the lifting.
        quadrature_degree: For the data; by default exact for polynomials and generous otherwise.
        lower: Whether to compute ``lower_bound`` too.
        quantities: By name, the ``Force``, ``Torque``, ``FlowRate``, ``Integral`` and
            ``Dissipation`` to enclose. Each costs one adjoint solve.
        patch_solver: ``"kernel"``, ``"petsc"``, or ``"auto"`` for the kernel wherever it succeeds.
        petsc_options: For any solve by PETSc.

    Returns:
        The bound, its indicators and its terms, the same on every rank.
    """
    return _estimate(dict(locals()))


@public_call
def certify(
    equation: ufl.equation.Equation | tuple[Any, Any],
    w: fem.Function | Sequence[fem.Function],
    bcs: Sequence[fem.DirichletBC] = (),
    **options: Any,
) -> ErrorEstimate:
    """Bound the error of a solution, with the problem read from the solver's forms. Collective.

    Args:
        equation: ``a == L``, ``F == 0``, or ``(a, L)`` with nested lists as for a blocked
            ``LinearProblem``. These are the UFL forms, not compiled ones.
        w: The mixed solution, or the sequence of its blocks.
        bcs: The solve's ``DirichletBC``s.
        **options: The arguments of ``estimate_error``, and ``f``. Each overrides the forms.

    Returns:
        The estimate. Its ``equation`` shows what was read.
    """
    signature = inspect.signature(estimate_error)
    if unknown := options.keys() - list(signature.parameters)[2:]:
        raise TypeError(f"certify has no option {min(unknown)!r}; see estimate_error's arguments.")
    with phase("read the forms"):
        reading = read_forms(equation, w, bcs, options)
    arguments = signature.bind(reading.u_h, reading.p_h, **reading.arguments)
    arguments.apply_defaults()
    return _estimate(arguments.arguments, reading.findings, reading.prestress)


def _estimate(
    arguments: dict[str, Any],
    read: Sequence[Finding] = (),
    prestress: ufl.core.expr.Expr | None = None,
) -> ErrorEstimate:
    """The estimate for all arguments of ``estimate_error``, and for what only forms can state."""
    solvers = Solvers(arguments.pop("petsc_options"), arguments.pop("patch_solver"))
    choices = {f.name: arguments.pop(f.name) for f in fields(Settings) if f.name != "solvers"}
    settings = Settings(solvers=solvers, **choices)
    quantities = as_quantities(arguments.pop("quantities"))
    if two_sided := bool(settings.lower or quantities):
        check_two_sided(settings)
    with phase("check the problem"):
        conditions = arguments.pop("boundary")
        problem = create_problem(
            settings=settings, conditions=conditions, prestress=prestress, **arguments
        )
        walls, wall_findings = check_walls(problem)
    with phase("choose the order"):
        problem = choose_order(problem)
        functionals = {name: create_functional(problem, name, q) for name, q in quantities.items()}
    builder = PairBuilder(problem, keep=two_sided, adjoints=bool(quantities))
    pair = builder.build(problem, walls)
    upper, inconsistency = upper_bound(pair), judge_consistency(pair)
    findings = [*read, *problem.findings, *wall_findings, *inconsistency, *upper.findings]
    outside = Facets(problem.cells, problem.cells.exterior)
    findings += judge_pair(pair, upper.bound)
    polygon = polygon_findings(problem.cells, outside, upper.indicators)
    guesses = judge_guessed_slip(problem.boundary) if two_sided else []
    verdict = judge([*findings, *polygon, *(guesses if settings.lower else [])])
    size = user_norm(pair.measure)
    relative = upper.bound / size if size else math.inf if upper.bound else 0.0

    least, enclosures = None, {}
    if two_sided:
        with phase("sharpen the pair"):
            sharp = sharpen(pair, builder, bool(quantities))
            least = lower_bound(sharp, upper.convection) if settings.lower else None
    if quantities:
        failing = [finding for finding in findings if finding.fails is not None]
        inherited = [*failing, *polygon, *guesses]
        enclosures = enclose(sharp, builder, functionals, inherited, relative)
    return ErrorEstimate(
        upper.bound,
        cell_function(problem.msh, problem.cells.to_parents(upper.indicators), "indicators"),
        upper.terms,
        verdict.guaranteed,
        verdict.notes,
        stress_builder(pair),
        relative=relative,
        equation=problem.describe(),
        consistent=not inconsistency,
        lower_bound=least,
        quantities=enclosures,
    )
