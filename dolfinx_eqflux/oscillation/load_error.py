"""What the unknown error δ of the load's quadrature adds to the residual. See docs/data.md."""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.cells.shape import slenderness
from dolfinx_eqflux.patches.poisson import LinearFields
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["LoadError"]

# Below this share of the bound, Friedrichs' inequality serves, and saves a global solve.
_FRIEDRICHS_SHARE = 1e-3


@dataclass(frozen=True)
class LoadError:
    """|(δ, v)| ≤ Σ_T local_T ‖∇v‖_T + means_T ‖v‖_T, with arrays (n,) over nu.

    ``weights`` bound ‖∇v‖_T by the cell's share of the error's norm.
    """

    problem: Problem
    local: np.ndarray
    means: np.ndarray
    weights: np.ndarray

    @property
    def is_proven(self) -> bool:
        """Whether the constants of Friedrichs and Korn that ``bound`` needs are known."""
        boundary = self.problem.boundary
        if self.problem.equation.symmetric:
            return boundary.all_walls
        return bool(boundary.cells.pieces.hold(boundary.walls.owners).all())

    def bound(self, whole: float) -> float:
        """G with |(δ, v)| ≤ G for all test fields of norm one. Collective.

        Args:
            whole: The size of the rest of the bound, which tells whether a solve is worth it.
        """
        problem, norm = self.problem, self.problem.norm
        size, local = norm(self.means), norm(self.weights * self.local)
        if size == 0 or not np.isfinite(size + local):
            return size + local
        greatest = max(problem.comm.allgather(self.weights.max(initial=0.0)))
        if problem.equation.symmetric:
            # Korn's inequality holds for the whole domain, and so takes the least viscosity.
            if not problem.boundary.all_walls:
                greatest *= max(1.0, slenderness(problem.cells) / (2 * problem.cells.dim))
            local, weights = greatest * norm(self.local), np.full_like(self.weights, greatest)
        else:
            weights = self.weights
        sides = np.ptp(problem.cells.box, axis=0)
        if problem.boundary.all_walls:
            # Friedrichs' constant of the bounding box is at least that of the domain.
            extra = greatest * size / (np.pi * np.linalg.norm(1 / sides))
            if extra <= _FRIEDRICHS_SHARE * whole:
                return local + float(extra)
        walled = problem.cells.pieces.hold(problem.boundary.walls.owners)
        # With no wall, this is Poincaré's constant if the piece is convex.
        adrift = self.means * ~walled[problem.cells.pieces.labels]
        extra = greatest * norm(adrift) * np.linalg.norm(sides) / np.pi
        fluxes = _flux_norms(problem, self.means - adrift, walled) if walled.any() else 0.0
        return norm(weights * (self.local + fluxes)) + float(extra)


def _flux_norms(problem: Problem, means: np.ndarray, walled: np.ndarray) -> np.ndarray:
    """‖τ‖_T for Marini's flux τ = ∇w - g (x - x_T)/d, with g = means_T/|T|^½ on each cell.

    w is the Crouzeix-Raviart solution of -Δw = g that vanishes on the walls, as |v| does. So
    (g, |v|) = (τ, ∇|v|), whatever the signs of δ are.
    """
    cells, dim = problem.cells, problem.cells.dim
    held = cells.sums(dim - 1, cells.facets, 1.0 * problem.boundary.walls.mask) > 0
    freedom, floating = (1.0 * ~mask[:, None, None] for mask in (held, walled))
    fields = LinearFields(cells, freedom, floating, on_facets=True)
    sources = means / np.sqrt(cells.volumes)
    parts = np.repeat((sources * cells.volumes / (dim + 1))[:, None, None], dim + 1, axis=1)
    # The solver's tolerances should not see how small the error is.
    size = problem.norm(parts) or 1.0
    load = fields.total(parts / size)
    slopes = size * fields.solve(load, "the quadrature error of f", problem.solvers)
    offsets = cells.coordinates - cells.coordinates.mean(axis=1, keepdims=True)
    moments = (offsets**2).sum(axis=(1, 2)) / ((dim + 1) * (dim + 2) * dim**2)
    return np.sqrt(cells.volumes * ((slopes**2).sum(axis=(1, 2)) + moments * sources**2))
