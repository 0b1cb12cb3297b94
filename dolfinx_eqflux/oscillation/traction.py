"""What the stress leaves of the residual on open facets. See docs/boundaries.md."""

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.facet_data import FacetData
from dolfinx_eqflux.elements.polynomials import (
    constant_mode,
    derivatives,
    num_modes,
    padded,
    regular_jacobian,
)
from dolfinx_eqflux.problem.load import FINER
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["TractionTerms"]


class TractionTerms:
    """Cell terms (n,) over nu, with t as the finer rule sees it. Making one is collective."""

    def __init__(self, problem: Problem, trace_constants: np.ndarray) -> None:
        self._problem, self._facets, load = problem, problem.boundary.openings, problem.load
        fine = problem.boundary.traction.project(load.traction_degree, load.traction_rule + FINER)
        self._traction, self._rest = (part / problem.nu for part in fine)
        cells, facets = problem.cells, self._facets
        self._low = problem.traction.shape[1]
        self._error = self._traction[:, : self._low] - problem.traction
        self._weights = (trace_constants * cells.diameters)[facets.owners]
        self._weights *= np.sqrt(
            cells.dim * facets.determinants / cells.determinants[facets.owners]
        )

    def remainder(self, *, tangential: bool) -> np.ndarray:
        """For (1 - π_k) t, or for what ``tangential_loads`` leaves of it, by two rules: (2, n)."""
        facets, load, terms = self._facets, self._problem.load, []
        for traction, rest in ((self._traction, self._rest), (load.traction, load.traction_rest)):
            high = traction[:, self._low :]
            if tangential:
                high = high - facets.normal_parts(high)
            terms.append(facets.to_cells(self._weights * np.hypot(facets.norms(high), rest)))
        return np.array([terms[0], np.abs(terms[0] - terms[1])])

    def quadrature_error(self) -> tuple[np.ndarray, np.ndarray]:
        """For the change of π_k t: a cell term, and a force (n, d) in the constant mode."""
        cells, facets = self._problem.cells, self._facets
        forces = facets.to_cells(facets.integrals(self._error))
        means = forces / cells.volumes[:, None] / constant_mode(cells.dim)
        return facets.to_cells(self._weights * facets.norms(self._error)), means

    def tangential_loads(self, f: Expr) -> np.ndarray:
        """(Σ_F ‖(1 - π_{k-1}) J_Fᵀ(f + ∇t_n)‖²)^½ on the regular facet, by two rules: (2, n)."""
        problem, facets, dim = self._problem, self._facets, self._problem.cells.dim
        degree, regular = problem.load.traction_degree, regular_jacobian(dim - 1)
        normal = (self._traction @ facets.normals[:, :, None])[..., 0]
        slopes = np.einsum("bmn,fn->fmb", derivatives(dim - 1, degree), normal)
        edges = (facets.coordinates[:, 1:] - facets.coordinates[:, :1]).mT
        frames = np.linalg.inv(regular)
        stretch = np.linalg.norm(edges @ frames, 2, axis=(1, 2)) / np.sqrt(facets.determinants)
        data, results = FacetData("", facets, [(f, facets.mask)]), []
        # All of f that this degree misses counts in full.
        top = max(degree, 2 * problem.order + 8 if data.degree is None else data.degree)
        for rule in (2 * top + 2, 2 * top + 2 + FINER):
            force, rest = (part / problem.nu for part in data.project(top, rule))
            loads = (force @ edges + padded(slopes, force.shape[1])) @ frames
            high = loads[:, num_modes(dim - 1, problem.order - 1) :]
            squares = (high**2).sum(axis=(1, 2)) + (stretch * rest) ** 2
            results.append(np.sqrt(np.linalg.det(regular) * facets.to_cells(squares)))
        return np.array([results[1], np.abs(results[1] - results[0])])
