"""The part of the force that the equilibrium does not see; docs/theory.md has the proofs."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.sampling import polynomial_degree
from dolfinx_eqflux.problem.simplices import adjugates
from dolfinx_eqflux.terms.constants import oscillation_constants, regular_simplex
from dolfinx_eqflux.terms.smoothness import Smoothness, split_force

__all__ = ["oscillation_term"]


def oscillation_term(problem: Problem, variant: str) -> Callable[[int], np.ndarray]:
    """A function from a quadrature degree to the term on each cell, over nu. Collective.

    Args:
        problem: The problem.
        variant: ``"computed"``; ``"unit"``, the paper's h²‖(1 - π_(k-2)) curl f‖; or
            ``"classical"``, (h/π)‖(1 - π_(k-1)) f‖.
    """
    cells, order, dim = problem.cells, problem.order, problem.cells.dim
    remainders = partial(_remainders, problem)
    if variant == "classical":
        return lambda rule: cells.diameters / np.pi * remainders(problem.f, order - 1, rule)
    if variant == "unit":
        return lambda rule: cells.diameters**2 * remainders(ufl.curl(problem.f), order - 2, rule)

    constants, parts = oscillation_constants(dim, order), split_force(problem)
    # J maps the regular simplex onto the cell.
    jacobians = cells.jacobians @ np.linalg.inv(regular_simplex(dim))
    adjugate, signed = adjugates(jacobians)
    volumes = np.abs(signed)
    conditions = _spectral_norms(jacobians) * _spectral_norms(adjugate) / volumes
    rough = parts.pop(Smoothness.ROUGH, None)
    jumps = np.zeros(len(volumes))
    if Smoothness.PIECEWISE in parts:
        jumps = constants.facet * np.sqrt(volumes) * _jumps(problem, parts[Smoothness.PIECEWISE])

    def term(rule: int) -> np.ndarray:
        total = jumps.copy()
        if parts:
            curl = sum(ufl.curl(part) for part in parts.values())
            if dim == 2:
                total += constants.cell * volumes * remainders(curl, order - 2, rule)
            else:
                total += constants.cell * remainders(curl, order - 2, rule, adjugate)
        if rough is not None:
            total += constants.rough * remainders(rough, order - 1, rule, jacobians.mT)
        return conditions * total

    return term


def _spectral_norms(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[1] == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        return (np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2
    return np.linalg.norm(matrices, 2, axis=(1, 2))


def _remainders(
    problem: Problem,
    expr: ufl.core.expr.Expr,
    degree: int,
    rule: int,
    maps: np.ndarray | None = None,
) -> np.ndarray:
    """‖maps (1 - π_degree) expr‖ / nu on each cell; exact for a polynomial, whatever the rule."""
    exact = polynomial_degree(expr)
    expr = expand_derivatives(expr)
    if isinstance(expr, ufl.classes.Zero) or (exact is not None and exact <= degree):
        return np.zeros(len(problem.cells.diameters))
    rule = rule if exact is None else 2 * exact
    return problem.cells.remainders(expr, degree, rule, maps) / problem.nu


def _jumps(problem: Problem, f: ufl.core.expr.Expr) -> np.ndarray:
    """Σ_F ½‖(1 - π_(k-1)) [Jᵀf]_t‖ / nu over each cell's inner facets, on the regular simplex."""
    cells, dim = problem.cells, problem.cells.dim
    degree = max(polynomial_degree(f) or 0, problem.order)
    values = cells.project(f, degree, 2 * degree) / problem.nu
    traces = polynomials.traces(dim, degree)[:, polynomials.num_modes(dim - 1, problem.order - 1) :]
    regular = regular_simplex(dim - 1)
    parts = []
    for facet, trace in enumerate(traces):
        corners = np.delete(cells.coordinates, facet, axis=1)
        tangents = (corners[:, 1:] - corners[:, :1]).mT @ np.linalg.inv(regular)
        parts.append((trace @ values @ tangents).reshape(-1, len(trace) * (dim - 1)))
    norms = np.linalg.norm(cells.jumps(np.stack(parts, axis=1)), axis=2)
    return np.sqrt(np.linalg.det(regular)) * (norms * ~cells.wall).sum(axis=1) / 2
