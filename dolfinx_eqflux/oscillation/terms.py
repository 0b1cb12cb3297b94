"""The part of the residual that an equilibrated stress leaves: (f, v - I_RT v).

docs/oscillation.md states and proves each term, and docs/data.md what quadrature adds to it.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.oscillation.cell_terms import CellTerms, cell_terms
from dolfinx_eqflux.oscillation.load_error import LoadError
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["Oscillation", "oscillation"]

# What the data may hide is added to the bound up to this many times the rest of it.
_PROVEN_SHARE = 3.0
# From this share on, a note says so.
_NOTED_SHARE = 0.25


@dataclass(frozen=True)
class Oscillation:
    """Cell terms (n,) over nu, such that the stress leaves at most Σ_T cells_T ‖∇v‖_T.

    With a symmetric stress they are against ‖∇v + ∇vᵀ‖_T/√2, and those of the curved cells that
    have no such constant are in ``unsymmetric``. The load's quadrature error is not local:
    it enlarges ``cells`` by so much that their norm, and the whole bound, cover it.
    Whoever uses them cell by cell must add it as ``spread``, which is against the error's norm.
    """

    cells: np.ndarray
    findings: tuple[Finding, ...]
    unsymmetric: np.ndarray
    spread: float


def oscillation(problem: Problem, rest: float) -> Oscillation:
    """The terms for the problem's method and constants. Collective.

    Args:
        problem: The problem.
        rest: The global size of the bound's other terms, against which quadrature is judged.
    """
    if "oscillation" not in problem.memo:
        problem.memo["oscillation"] = cell_terms(problem)
    terms: CellTerms = problem.memo["oscillation"]
    weights, norm = problem.equation.viscosity.low**-0.5, problem.norm
    error = LoadError(problem, terms.load_local, terms.load_means, weights * terms.distortions)
    whole = rest + norm(weights * terms.sampled)
    hidden = terms.bounded - terms.sampled
    spread = error.bound(whole)
    doubt = norm(weights * hidden) + spread

    allowed, findings = _PROVEN_SHARE * whole + _noise(problem), list(terms.findings)
    resolved = np.isfinite(whole) and doubt <= allowed
    resolved &= error.is_proven or spread <= tolerances.RESOLVED_SHARE * whole + _noise(problem)
    places = hidden + terms.load_local + problem.cells.diameters * terms.load_means
    if not resolved or doubt > _NOTED_SHARE * whole + _noise(problem):
        findings.append(_report(problem, places, doubt, resolved))

    values = terms.bounded
    if problem.settings.constants == "unit":
        values = terms.sampled
    elif not doubt <= allowed:
        # No bound is claimed, but the indicators should still lead to the place.
        places = np.sqrt(np.nan_to_num(places, nan=1e100).clip(0, 1e100))
        values = terms.sampled + whole * places / (norm(weights * places) or 1.0)
    elif spread > 0:
        values = _enlarged(problem, values, places, spread, rest, weights)
    apart = np.where(terms.unsymmetric, values, 0.0)
    return Oscillation(values - apart, tuple(findings), apart, spread)


def _enlarged(
    problem: Problem,
    values: np.ndarray,
    places: np.ndarray,
    spread: float,
    rest: float,
    weights: np.ndarray,
) -> np.ndarray:
    """Terms whose squared norm is greater by G (2A + G), so that a bound A grows by at least G."""
    size, direction = problem.norm(weights * values), values + places
    direction = direction / problem.norm(weights * direction)
    overlap = problem.comm.allreduce(float(weights**2 @ (values * direction)))
    gain = spread * (2 * (rest + size) + spread)
    return values + gain / (overlap + np.sqrt(overlap**2 + gain)) * direction


def _report(problem: Problem, places: np.ndarray, doubt: float, resolved: bool) -> Finding:
    centres = problem.cells.coordinates.mean(axis=1)
    place = worst_place(problem.comm, np.nan_to_num(places, nan=np.inf, posinf=np.inf), centres)[1]
    fault = (
        "The quadrature does not resolve f or a traction: it has a layer, a jump or a singularity "
        f"that is too fine for the mesh, at worst in the cell at {place}. "
    )
    remedy = "Refine the mesh there, or interpolate the data into a Function."
    if resolved:
        return Finding(f"{fault}The bound includes {doubt:.1e} for that. {remedy}")
    size = f"up to {doubt:.1e}" if np.isfinite(doubt) else "any amount"
    return Finding(f"{fault}That may add {size} to the bound. {remedy}", Assumption.RESOLVED)


def _noise(problem: Problem) -> float:
    """What round-off in the values of f and t can add to the bound."""
    cells, openings = problem.cells, problem.boundary.openings
    force = problem.norm(cells.diameters * cells.norms(problem.force))
    lengths = cells.diameters[openings.owners]
    traction = problem.norm(np.sqrt(lengths) * openings.norms(problem.traction))
    return cells.round_off / 10 * (force + traction)
