"""The stress that equilibration aims at, with the load that it must balance."""

import itertools
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.points import differentiate, points_by_degree, rule_of
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.shape import distortion
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import num_modes, padded
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.fields import is_continuous
from dolfinx_eqflux.problem.problem import Problem, simplex_degree

__all__ = ["Aim", "create_aim", "stress_masses", "stress_weights", "unloaded_aim"]

# By this many degrees, the rule for an aim that is no polynomial exceeds the exact one.
_EXTRA_DEGREE = 2


@dataclass(frozen=True)
class Aim:
    """Legendre coefficients of degree k on the straight cells, over ν̄.

    Attributes:
        stress: (n, modes, d, d), about ν Du. Any choice gives a true bound.
        pressure: (n, modes), about p. It only helps the local method to a good start.
        force: (n, modes, d).
        loaded: The facets that take a traction.
        traction: (loaded facets, facet modes, d).
    """

    stress: np.ndarray
    pressure: np.ndarray
    force: np.ndarray
    loaded: Facets
    traction: np.ndarray

    def less_continuous_pressure(self) -> "Aim":
        """The same equilibrium, with the pressure's piecewise linear part moved into the load.

        A hydrostatic pressure then cancels once, and leaves no round-off in later steps.
        """
        facets, cells = self.loaded, self.loaded.cells
        dim, corners = cells.dim, cells.local_vertices
        own = self.pressure @ polynomials.legendre(
            polynomials.degree_of(dim, self.pressure.shape[1]), polynomials.vertices(dim)
        )
        sums = cells.sums(0, corners, np.stack([own, np.ones_like(own)], axis=2))[corners]
        values = sums[..., 0] / sums[..., 1]
        pressure, force, traction = self.pressure.copy(), self.force.copy(), self.traction.copy()
        pressure[:, : dim + 1] -= values @ polynomials.hat_coefficients(dim)
        noise = tolerances.PRESSURE_ROUND_OFF * np.abs(values).max(axis=1, keepdims=True)
        pressure[(np.abs(pressure) <= noise).all(axis=1)] = 0.0
        slopes = np.einsum("ni,nij->nj", values[:, 1:] - values[:, :1], cells.inverses)
        force[:, 0] -= slopes / polynomials.constant_mode(dim)
        on_facets = values[facets.vertices] @ polynomials.hat_coefficients(dim - 1)
        traction[:, :dim] += on_facets[..., None] * facets.normals[:, None]
        return replace(self, pressure=pressure, force=force, traction=traction)


def stress_weights(equation: Equation) -> np.ndarray:
    """The viscosity (n,) that stands for each cell's in the stress's energy."""
    viscosity = equation.viscosity
    return np.where(viscosity.rough, 2 / (1 / viscosity.low + 1 / viscosity.high), viscosity.means)


def stress_masses(equation: Equation) -> np.ndarray | None:
    """The drag m (n,) that the equilibrium may count on: at most α det A everywhere."""
    if equation.reaction is None:
        return None
    cells, masses = equation.reaction.cells, equation.reaction.low.copy()
    masses[cells.curved] *= np.maximum(distortion(cells)[0], 0.0)
    return masses


def create_aim(problem: Problem) -> Aim:
    """π_k(ν Du_h) and the problem's load. On curved cells the stress is pulled back by cof A."""
    cells, equation, viscosity = problem.cells, problem.equation, problem.equation.viscosity
    modes, weights = num_modes(cells.dim, problem.order), stress_weights(equation)
    stress = equation.strain(problem.gradient[:, :modes]) * weights[:, None, None, None]

    rows = cells.curved if viscosity.cellwise else np.arange(len(weights))
    sampler = None if viscosity.cellwise else Sampler(viscosity.expr, cells)
    degree = problem.order + max(problem.order, problem.velocity_degree) + _EXTRA_DEGREE
    for points in points_by_degree(cells, rows, degree + viscosity.extra[rows]):
        strain = equation.strain(
            points.true_gradients(points.values(problem.gradient[points.rows]))
        )
        nu = weights[points.rows, None]
        if sampler is not None:
            nu = np.where(viscosity.rough[points.rows, None], nu, points.sample(sampler))
        strain *= nu[..., None, None]
        stress[points.rows] = points.project(
            strain @ points.cofactors if points.curved else strain, modes
        )
    if problem.prestress is not None:
        sampler = Sampler(problem.prestress, cells)
        for points in rule_of(cells.dim, degree).on(cells, np.arange(len(weights))):
            known = points.sample(sampler) / problem.nu
            stress[points.rows] += points.project(
                known @ points.cofactors if points.curved else known, modes
            )
    pressure = _completed_pressure(problem, stress)
    return Aim(stress, pressure, problem.force, problem.boundary.openings, problem.traction)


def _completed_pressure(problem: Problem, stress: np.ndarray) -> np.ndarray:
    """A discontinuous p_h, with the modes below degree k that it lacks taken from the load.

    A gradient force then drops out of the patch residuals, also at a raised order.
    """
    cells, element, dim = problem.cells, problem.p_h.ufl_element(), problem.cells.dim
    known, wanted = (
        num_modes(dim, j) for j in (simplex_degree(problem.p_h, cells), problem.order - 1)
    )
    if known >= wanted or is_continuous(element) or problem.settings.sweeps is not None:
        return problem.pressure
    slopes = np.einsum("nmijj->nmi", differentiate(stress, cells.inverses))
    force = (problem.force + padded(slopes, stress.shape[1])) @ cells.jacobians
    pressure = problem.pressure.copy()
    fitted = np.tensordot(force, _potentials(dim, problem.order)[known:], ((1, 2), (1, 2)))
    fitted[cells.curved] = 0.0
    pressure[:, known:wanted] = fitted
    return pressure


@cache
def _potentials(dim: int, order: int) -> np.ndarray:
    """From π_k ∇φ to π_(k-1) φ less its mean, by the fields with no normal trace: (M, modes, d)."""
    points, weights = polynomials.quadrature(dim, 2 * order)
    hats, corners = polynomials.hats(points), polynomials.vertices(dim)
    low, basis = (polynomials.legendre(j, points) for j in (order - 2, order))
    bubbles = np.vstack(
        [
            np.kron(low * hats[:, i] * hats[:, j] * weights @ basis.T, corners[j] - corners[i])
            for i, j in itertools.combinations(range(dim + 1), 2)
        ]
    )
    gradients = polynomials.derivatives(dim, order)[..., : num_modes(dim, order - 1)].swapaxes(0, 1)
    fit = np.linalg.pinv(bubbles @ gradients.reshape(len(basis) * dim, -1), rcond=1e-10) @ bubbles
    return fit.reshape(len(fit), len(basis), dim)


def unloaded_aim(problem: Problem, stress: np.ndarray) -> Aim:
    """Aim at coefficients (n, any modes, d, d), with no force and no traction."""
    modes = problem.force.shape[1]
    force, traction = np.zeros_like(problem.force), np.zeros_like(problem.traction)
    stress = padded(stress[:, :modes], modes)
    return Aim(stress, force[..., 0], force, problem.boundary.openings, traction)
