"""The part of the residual that an equilibrated stress leaves: (f, v - I_RT v).

docs/oscillation.md states and proves each term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.projection import project, remainders
from dolfinx_eqflux.cells.sampling import polynomial_degree, zero_like
from dolfinx_eqflux.cells.simplices import adjugates
from dolfinx_eqflux.elements.polynomials import num_modes, regular_jacobian
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.oscillation.constants import cell_constants
from dolfinx_eqflux.oscillation.jumps import jump_norms
from dolfinx_eqflux.oscillation.load_error import bound_load_error
from dolfinx_eqflux.oscillation.summands import Regularity, split_force
from dolfinx_eqflux.oscillation.traction import TractionTerms
from dolfinx_eqflux.problem.load import FINER
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["Oscillation", "oscillation"]


@dataclass(frozen=True)
class Oscillation:
    """Cell terms (n,) over nu, such that the stress leaves at most Σ_T cells_T ‖∇v‖_T."""

    cells: np.ndarray
    findings: tuple[Finding, ...]


def oscillation(problem: Problem, rest: float) -> Oscillation:
    """The terms for the problem's method and constants. Collective.

    Args:
        problem: The problem.
        rest: The global size of the bound's other terms, against which quadrature is judged.
    """
    settings, findings = problem.settings, list[Finding]()
    variant = "classical" if settings.method == "classical" else settings.constants
    terms = _Terms(problem)
    if variant == "classical":
        total = terms.classical()
    else:
        total, findings = _robust_terms(problem, terms, variant)
    if terms.tractions is not None:
        total += terms.tractions.remainder(tangential=variant != "classical")
    values, changes = total
    changes = changes + terms.load(rest + problem.norm(values + changes))

    change, whole = problem.norm(changes), rest + problem.norm(values)
    if not (np.isfinite(whole) and change <= tolerances.RESOLVED_SHARE * whole + _noise(problem)):
        rules = f"f has degree {problem.load.rule}"
        if problem.boundary.traction.degree is None:
            rules += f", and for the traction {problem.load.traction_rule}"
        findings.append(
            Finding(
                "The quadrature does not resolve f or a traction: a finer rule changes the bound "
                f"by {change:.1e}. Raise quadrature_degree (the rule for {rules}), or refine the "
                "mesh.",
                Assumption.RESOLVED,
            )
        )
    return Oscillation(values if variant == "unit" else values + changes, tuple(findings))


def _noise(problem: Problem) -> float:
    """What round-off in the values of f and t can add to the bound."""
    cells, openings = problem.cells, problem.boundary.openings
    force = problem.norm(cells.diameters * cells.norms(problem.force))
    lengths = cells.diameters[openings.owners]
    traction = problem.norm(np.sqrt(lengths) * openings.norms(problem.traction))
    return cells.round_off / 10 * (force + traction)


def _robust_terms(
    problem: Problem, terms: "_Terms", constants: str
) -> tuple[np.ndarray, list[Finding]]:
    """The sum of the terms that suit each summand of f."""
    parts = split_force(problem)
    rough = parts.pop(Regularity.ROUGH, None)
    # Rows: the term by the finer rule, and its change from the coarser.
    total = np.zeros((2, len(problem.cells.determinants)))
    zero = zero_like(problem.f, problem.cells.source)
    smooth = sum(parts.values(), zero)
    if parts:
        total += terms.cell(smooth, constants)
    if Regularity.PIECEWISE in parts:
        total += terms.facet(parts[Regularity.PIECEWISE])
    total += terms.opening(smooth)
    if not np.isfinite(problem.norm(total)):
        total[:], rough = terms.opening(zero), problem.f
    if rough is None:
        return total, []
    note = (
        "Part of f may jump, be singular or vary too fast for the mesh, so its term uses no "
        "derivative and is not pressure-robust. If it jumps only across facets, write the "
        "jump with a DG Function."
    )
    return total + terms.rough(rough), [Finding(note)]


class _Terms:
    """Each term over nu, with J the map from the regular simplex of unit edge onto the cell."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cells, self.order = problem, problem.cells, problem.order
        regular = regular_jacobian(self.cells.dim)
        self.maps = np.tensordot(self.cells.jacobians, np.linalg.inv(regular), 1)
        self.determinants = self.cells.determinants / np.linalg.det(regular)
        self.constants = cell_constants(self.maps, self.order, problem.equation.symmetric)
        self.tractions = (
            TractionTerms(problem, self.constants.trace)
            if problem.boundary.openings.exists
            else None
        )

    def cell(self, f: Expr, constants: str) -> np.ndarray:
        """C κ ‖adj(J) ω‖ in 3D and C κ det J ‖ω‖ in 2D, with ω = (1 - π_{k-2}) curl f."""
        curl, maps = ufl.curl(f), None
        if isinstance(curl, ufl.classes.Zero):
            return np.zeros((2, len(self.maps)))
        weights = self.constants.cell
        if constants == "unit":
            weights = self.cells.diameters**2
        elif self.cells.dim == 2:
            weights = weights * self.determinants
        else:
            maps = adjugates(self.maps)[0]
        return weights * self._by_two_rules(
            partial(remainders, self.cells, maps=maps), curl, self.order - 2
        )

    def facet(self, f: Expr) -> np.ndarray:
        """C κ (det J)^½ times the cell's half of the jumps (1 - π_{k-1}) J_Fᵀ [f]."""
        weights = self.constants.facet * np.sqrt(self.determinants) / 2
        return weights * self._by_two_rules(partial(jump_norms, self.cells), f, self.order - 1)

    def opening(self, f: Expr) -> np.ndarray:
        """As ``facet``, for all of (1 - π_{k-1}) J_Fᵀ (f + ∇t_n) on open facets."""
        if self.tractions is None:
            return np.zeros((2, len(self.maps)))
        weights = self.constants.facet * np.sqrt(self.determinants)
        with np.errstate(invalid="ignore", over="ignore"):
            return weights * self.tractions.tangential_loads(f)

    def rough(self, f: Expr) -> np.ndarray:
        """C κ ‖Jᵀ (1 - π_{k-1}) f‖."""
        rests = partial(remainders, self.cells, maps=self.maps.mT, cut=self.problem.load.cut)
        norms = self._by_two_rules(rests, f, self.order - 1)
        return self.constants.rough * norms

    def classical(self) -> np.ndarray:
        """(h/π) ‖(1 - π_{k-1}) f‖."""
        rests = partial(remainders, self.cells, cut=self.problem.load.cut)
        norms = self._by_two_rules(rests, self.problem.f, self.order - 1)
        return self.cells.diameters / np.pi * norms

    def load(self, whole: float) -> np.ndarray:
        """The term for (δ, I_RT v), where δ is the change of the load under the finer rule."""
        problem, cells, order = self.problem, self.cells, self.order
        degree = problem.load.degree
        rule = problem.load.rule + FINER if degree is None else degree + order
        if rule <= problem.load.rule and self.tractions is None:
            return np.zeros(len(self.maps))
        error = np.zeros_like(problem.force)
        if rule > problem.load.rule:
            error = (
                project(cells, problem.f, order, rule, problem.load.cut) / problem.nu
                - problem.force
            )
        if not np.isfinite(problem.norm(error) + whole):
            return np.full(len(self.maps), np.inf)
        top = error[:, num_modes(cells.dim, order - 1) :]
        local = self.constants.rough * cells.norms(top @ self.maps)
        if self.tractions is not None:
            on_facets, means = self.tractions.quadrature_error()
            local += on_facets
            error[:, 0] += means
        return local + bound_load_error(problem, error, whole + problem.norm(local))

    def _by_two_rules(
        self, norms: Callable[..., np.ndarray], expr: Expr, degree: int
    ) -> np.ndarray:
        """The norms over nu by the finer rule, and their change from the coarser: (2, n)."""
        exact = polynomial_degree(expr, self.cells)
        if exact is not None and exact <= degree:
            return np.zeros((2, len(self.maps)))
        # The caller handles values that are not finite.
        with np.errstate(invalid="ignore", over="ignore"):
            if exact is None:
                rule = self.problem.load.rule
                coarse, fine = (norms(expr, degree, r) for r in (rule, rule + FINER))
            else:
                coarse = fine = norms(expr, degree, max(1, 2 * exact))
            return np.array([fine, np.abs(fine - coarse)]) / self.problem.nu
