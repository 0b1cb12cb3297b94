"""A guess of the bound's terms that need patch solves. It steers the order, and bounds nothing.

No gradient force and no pressure enters it. See docs/constants.md.
"""

from functools import cache

import numpy as np
import ufl
from scipy import linalg

from dolfinx_eqflux.cells.points import rule_of
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.elements.polynomials import (
    derivatives,
    normals,
    num_modes,
    padded,
    regular_jacobian,
    traces,
)
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["divergence_forecast", "forecast"]

# Each part is about a bound from below. These factors bring them near the terms of smooth flows.
_JUMP_FACTOR = 1.7
_BUBBLE_FACTOR = 3.0
_LIFTING_FACTOR = 1.1


def forecast(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Guesses (n,) of the stress term and of the divergence term. Collective."""
    cells, equation = problem.cells, problem.equation
    viscosity = (1 + equation.symmetric) * equation.viscosity.means
    flux, degree = _viscous_stress(problem)
    scaled = cells.normals()
    # By facet, about the greatest ‖τ‖²_F / ‖τ‖²_T of a polynomial stress, times |F|.
    inverse = (problem.order + 1) * (problem.order + cells.dim)
    stiffness = inverse * viscosity[:, None] * (scaled**2).sum(axis=2) / cells.determinants[:, None]
    jumps = _jump_energies(problem, flux, degree, scaled, stiffness)
    rates = inverse * stiffness.sum(axis=1) / cells.determinants
    if equation.reaction is not None:
        rates += equation.reaction.means
    bubbles = _bubble_residuals(problem, flux, degree) / np.sqrt(rates)
    stress = np.hypot(_JUMP_FACTOR * np.sqrt(jumps), _BUBBLE_FACTOR * bubbles)
    return stress, divergence_forecast(problem)


def divergence_forecast(problem: Problem) -> np.ndarray:
    """The guess (n,) of the divergence term alone, which costs far less."""
    viscosity = (1 + problem.equation.symmetric) * problem.equation.viscosity.means
    cells = problem.cells
    divergence = cells.norms(np.einsum("nmii->nm", problem.gradient))
    for points in rule_of(cells.dim, 2 * problem.velocity_degree).on(cells, cells.curved):
        slopes = points.true_gradients(points.values(problem.gradient[points.rows]))
        values = np.einsum("nqii->nq", slopes)
        divergence[points.rows] = np.sqrt(np.abs(points.products(values, values)))
    return _LIFTING_FACTOR * np.sqrt(viscosity) * divergence


def _viscous_stress(problem: Problem) -> tuple[np.ndarray, int]:
    """ν Dū / ν̄ as Legendre coefficients (n, modes, d, d), and their degree."""
    viscosity, degree = problem.equation.viscosity, problem.velocity_degree
    if viscosity.cellwise and problem.cells.affine:
        degree -= 1
        flux = problem.gradient[:, : num_modes(problem.cells.dim, degree)]
        flux = flux * viscosity.means[:, None, None, None]
    else:
        degree += 1
        flux = project(problem.cells, viscosity.expr * ufl.grad(problem.u_h), degree, 2 * degree)
    return (flux + flux.mT if problem.equation.symmetric else flux), degree


def _jump_energies(
    problem: Problem, flux: np.ndarray, degree: int, scaled: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """Each cell's share (n,) of ‖[(flux n)_t]‖²_F |F| / Σ_T stiffness, over its inner facets."""
    cells, dim = problem.cells, problem.cells.dim
    count, modes = flux.shape[:2]
    tractions = (flux.reshape(count, modes * dim, dim) @ scaled.mT).mT
    tractions = traces(dim, degree) @ tractions.reshape(count, dim + 1, modes, dim)
    units = scaled / np.linalg.norm(scaled, axis=2, keepdims=True)
    tractions -= tractions @ units[..., None] * units[:, :, None]
    # Outward normals are opposite, so the sum is the jump.
    jumps, totals = (cells.sums(dim - 1, cells.facets, part) for part in (tractions, stiffness))
    squares = (jumps**2).sum(axis=(1, 2))[cells.facets] * stiffness / totals[cells.facets] ** 2
    return np.where(cells.exterior, 0.0, squares).sum(axis=1)


def _bubble_residuals(problem: Problem, flux: np.ndarray, degree: int) -> np.ndarray:
    """(f + div flux, v)_T / ‖v‖_T (n,), for the residual's part v among the cell's bubbles."""
    cells, dim = problem.cells, problem.cells.dim
    count, modes = problem.force.shape[:2]
    divergence = np.tensordot(
        flux @ cells.inverses.mT[:, None], derivatives(dim, degree), ((1, 3), (2, 0))
    )
    residual = problem.force + padded(divergence.mT, modes)[:, :modes]
    bubbles = _bubbles(dim, problem.order)
    moments = (residual @ cells.jacobians).reshape(count, modes * dim) @ bubbles
    sizes = cells.norms((moments @ bubbles.T).reshape(residual.shape) @ cells.jacobians.mT)
    return cells.determinants * (moments**2).sum(axis=1) / np.where(sizes > 0, sizes, 1.0)


@cache
def _bubbles(dim: int, order: int) -> np.ndarray:
    """The divergence-free fields in P_k with no normal trace: (modes d, bubbles).

    They are orthonormal on the regular simplex, so that no order of the vertices is special.
    """
    modes, inverse = num_modes(dim, order), np.linalg.inv(regular_jacobian(dim))
    fluxes = np.einsum("fmn,fa->fmna", traces(dim, order), normals(dim))
    rows = np.vstack([fluxes.reshape(-1, modes, dim), derivatives(dim, order).transpose(1, 2, 0)])
    kernel = linalg.null_space((rows @ inverse).reshape(len(rows), -1), rcond=1e-10)
    return np.kron(np.eye(modes), inverse) @ kernel
