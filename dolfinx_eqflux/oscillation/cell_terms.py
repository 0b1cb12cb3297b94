"""The oscillation's terms on each cell. docs/oscillation.md states and proves them."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.approximation import remainders
from dolfinx_eqflux.cells.enclosures.parts import Region
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.sampling import zero_like
from dolfinx_eqflux.cells.simplices import adjugates
from dolfinx_eqflux.elements.polynomials import regular_jacobian
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.oscillation.constants import cell_constants, trace_constant
from dolfinx_eqflux.oscillation.curved_constants import curved_constants
from dolfinx_eqflux.oscillation.jumps import jump_norms
from dolfinx_eqflux.oscillation.summands import Regularity, split_force
from dolfinx_eqflux.oscillation.traction import one_sided_loads, trace_weights, traction_rests
from dolfinx_eqflux.problem.load import needs_torques
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["CellTerms", "cell_terms"]

# If the curl may hide more than this share of its term, the term without derivatives is tried too.
_DOUBTFUL_CURL = 0.1


@dataclass(frozen=True)
class CellTerms:
    """Arrays (n,) over nu.

    Attributes:
        sampled: The terms as quadrature gives them.
        bounded: The terms with all that quadrature may miss.
        load_local: The load's quadrature error, as a term against ‖∇v‖ on the straight cell,
        load_means: and one against ‖v‖.
        distortions: By how much that ‖∇v‖ may exceed the one on the true cell.
        unsymmetric: Whether a term is against ‖∇v‖ although the stress is symmetric.
        findings: What there is to tell.
    """

    sampled: np.ndarray
    bounded: np.ndarray
    load_local: np.ndarray
    load_means: np.ndarray
    distortions: np.ndarray
    unsymmetric: np.ndarray
    findings: tuple[Finding, ...]


def cell_terms(problem: Problem) -> CellTerms:
    """The terms for the problem's method and constants. Collective."""
    terms, classical = _Terms(problem), problem.settings.method == "classical"
    # The callers handle values that are not finite.
    with np.errstate(invalid="ignore", over="ignore"):
        total, findings = (terms.classical(), []) if classical else _robust_terms(problem, terms)
        sampled, bounded = total + terms.traction(classical) + terms.curved()
        local, means = terms.load()
    distortions, unsymmetric = np.ones_like(sampled), ~terms.straight & problem.equation.symmetric
    distortions[problem.cells.curved] = terms.bent.gradient
    unsymmetric[problem.cells.curved] &= ~terms.bent.strain
    if problem.cells.has_curved and problem.comm.allreduce(int((~terms.bent.proven).sum())):
        note = (
            "A curved cell is so distorted that its term for f has no proven constant. Use shorter "
            "cells along curved boundaries."
        )
        findings.append(Finding(note, Assumption.CONSTANTS))
    return CellTerms(sampled, bounded, local, means, distortions, unsymmetric, tuple(findings))


def _robust_terms(problem: Problem, terms: "_Terms") -> tuple[np.ndarray, list[Finding]]:
    """The sum of the terms that suit each summand of f."""
    parts, zero = split_force(problem), zero_like(problem.f, problem.cells.source)
    rough, smooth = parts.pop(Regularity.ROUGH, None), sum(parts.values(), zero)
    total = terms.cell(smooth) + terms.one_sided(smooth)
    if Regularity.PIECEWISE in parts:
        total += terms.facet(parts[Regularity.PIECEWISE])
    if rough is not None:
        total += terms.rough(rough)
    sampled, bounded = map(problem.norm, total)
    # UFL's derivatives, which the summands hold, may overflow where those of f itself do not.
    if np.isnan(sampled) or (parts and not bounded <= (1 + _DOUBTFUL_CURL) * sampled):
        plain = terms.one_sided(zero) + terms.rough(problem.f)
        if not (np.isfinite(bounded) and bounded <= problem.norm(plain[1])):
            total, rough = plain, problem.f
    note = (
        "Part of f may jump, be singular or vary too fast for the mesh, so its term uses no "
        "derivative and is not pressure-robust. If it jumps only across facets, write the "
        "jump with a DG Function."
    )
    return total, [] if rough is None else [Finding(note)]


class _Terms:
    """Each term over nu, as sampled and as bounded: (2, n).

    J is the map from the regular simplex of unit edge onto the cell. Only ``curved`` and
    ``traction`` concern curved cells.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cells, self.order = problem, problem.cells, problem.order
        cells, regular = self.cells, regular_jacobian(self.cells.dim)
        self.maps = np.tensordot(cells.jacobians, np.linalg.inv(regular), 1)
        self.determinants = cells.determinants / np.linalg.det(regular)
        self.constants = cell_constants(self.maps, self.order, problem.equation.symmetric)
        self.bent = curved_constants(cells, needs_torques(problem.boundary, problem.equation))
        self.region = Region.of_cells(cells, straight=True)
        self.straight = np.zeros(len(self.maps), dtype=bool)
        self.straight[self.region.rows] = True
        self.inner = ~cells.exterior & self.straight[:, None]
        if cells.has_curved:
            self.inner &= (
                cells.sums(cells.dim - 1, cells.facets, 1.0 * self.inner)[cells.facets] == 2
            )

    def cell(self, f: Expr) -> np.ndarray:
        """C κ ‖adj(J) ω‖ in 3D and C κ det J ‖ω‖ in 2D, with ω = (1 - π_{k-2}) curl f."""
        weights, maps = self.constants.cell, None
        if self.problem.settings.constants == "unit":
            weights = self.cells.diameters**2
        elif self.cells.dim == 2:
            weights = weights * self.determinants
        else:
            maps = adjugates(self.maps)[0]
        return weights * self._remainders(ufl.curl(f), self.order - 2, maps, analytic=True)

    def facet(self, f: Expr) -> np.ndarray:
        """C κ (det J)^½ times the cell's half of the jumps (1 - π_{k-1}) J_Fᵀ [f]."""
        degree = self.problem.load.in_cells.degrees.max(initial=0.0)
        degree = self.problem.comm.allreduce(degree, op=MPI.MAX)
        norms = jump_norms(self.cells, f, self.order - 1, self.inner, degree) / self.problem.nu
        return self.constants.facet * np.sqrt(self.determinants) / 2 * norms

    def one_sided(self, f: Expr) -> np.ndarray:
        """As ``facet``, for all of f + ∇t_n on open facets, and of f beside curved cells."""
        mask = self.problem.boundary.openings.mask | ~(self.cells.exterior | self.inner)
        facets = Facets(self.cells, mask & self.straight[:, None])
        if not facets.exists:
            return np.zeros((2, len(self.maps)))
        weights = self.constants.facet * np.sqrt(self.determinants)
        return weights * one_sided_loads(self.problem, f, facets)

    def rough(self, f: Expr) -> np.ndarray:
        """C κ ‖Jᵀ (1 - π_{k-1}) f‖."""
        return self.constants.rough * self._remainders(f, self.order - 1, self.maps.mT)

    def classical(self) -> np.ndarray:
        """(h/π) ‖(1 - π_{k-1}) f‖."""
        return self.cells.diameters / np.pi * self._remainders(self.problem.f, self.order - 1)

    def curved(self) -> np.ndarray:
        """C ‖g‖ on curved cells, for the part g of the pulled-back force that the load left."""
        force, rows = self.problem.load.in_cells, self.cells.curved
        norms = np.zeros((2, len(self.maps)))
        norms[:, rows] = self.bent.cell * [force.sampled[rows], force.rests[rows]]
        return norms / self.problem.nu

    def traction(self, classical: bool) -> np.ndarray:
        """C h (|F| / |T|)^½ ‖ρ‖_F."""
        facets = self.problem.boundary.openings
        constants = self.constants.trace.copy()
        constants[self.cells.curved] = self.bent.trace
        rests = traction_rests(self.problem, classical | ~self.straight[facets.owners])
        return facets.to_cells((constants[facets.owners] * trace_weights(facets) * rests).T).T

    def load(self) -> tuple[np.ndarray, np.ndarray]:
        """The quadrature's errors δ in (δ, I_RT v) and (δ, v)_F, against ‖∇v‖_T and ‖v‖_T."""
        problem, cells, facets = self.problem, self.cells, self.problem.boundary.openings
        force, traction = problem.load.in_cells, problem.load.on_facets
        local = force.errors
        if (rows := np.flatnonzero(local)).size:
            # The error sees rotations, so these constants are against the whole gradient.
            rough = cell_constants(self.maps[rows], self.order, False).rough
            rough *= np.linalg.norm(self.maps[rows], 2, axis=(1, 2))
            local = local.copy()
            local[rows] *= cells.diameters[rows] / np.pi + rough * self.straight[rows]
        weights = trace_weights(facets)
        local = local + facets.to_cells(trace_constant(cells.dim) * weights * traction.errors)
        means = force.drifts + facets.to_cells(weights * traction.drifts) / cells.diameters
        return local / problem.nu, means / problem.nu

    def _remainders(
        self, expr: Expr, degree: int, maps: np.ndarray | None = None, analytic: bool = False
    ) -> np.ndarray:
        """‖(1 - π_degree) expr‖; with ``analytic``, it is infinite where expr may not be so."""
        norms, rows = np.zeros((2, len(self.maps))), self.region.rows
        if not isinstance(expr, ufl.classes.Zero):
            found = remainders(self.region, expr, degree, None if maps is None else maps[rows])
            norms[:, rows] = found.sampled, np.where(analytic & found.singular, np.inf, found.rests)
        return norms / self.problem.nu
