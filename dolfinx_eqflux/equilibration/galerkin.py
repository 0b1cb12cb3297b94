"""How far an aim is from a Galerkin solution: its residual on the hat functions."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.points import differentiate
from dolfinx_eqflux.cells.shape import friedrichs_constant
from dolfinx_eqflux.elements.polynomials import constant_mode, hat_coefficients
from dolfinx_eqflux.equilibration.aim import Aim, stress_masses, stress_weights
from dolfinx_eqflux.patches.poisson import LinearFields
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["HatResidual", "Hats", "on_vertices"]

# Below this, a unit pressure's residual is round-off: walls hide the open facets' vertices.
_HIDDEN = 1e-6


class Hats:
    """The piecewise linear test functions φ_V c of a problem. All methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem, cells, boundary = problem, problem.cells, problem.boundary
        self.weights, self.masses = (
            stress_weights(problem.equation),
            stress_masses(problem.equation),
        )
        self.floating = boundary.floating
        if self.masses is not None:
            dragged = cells.pieces.hold(np.flatnonzero(self.masses))
            self.floating = self.floating * ~dragged[:, None, None]
        self.fields = LinearFields(
            cells, boundary.vertex_freedom, self.floating, weights=self.weights, masses=self.masses
        )
        self._normals = cells.normals() / constant_mode(cells.dim)
        least = problem.equation.viscosity.least
        self.reach = friedrichs_constant(boundary.walls) / math.sqrt(least)

    def of_force(self, force: np.ndarray) -> np.ndarray:
        """The cells' parts (n, d + 1, d) of (f, φ_V c)."""
        cells = self.problem.cells
        return (
            hat_coefficients(cells.dim)
            @ force[:, : cells.dim + 1]
            * cells.determinants[:, None, None]
        )

    def of_stress(self, stress: np.ndarray) -> np.ndarray:
        """Those of -(σ, ∇(φ_V c))."""
        return self._normals @ stress[:, 0].mT

    def of_pressure(self, pressure: np.ndarray) -> np.ndarray:
        """Those of (p, div(φ_V c))."""
        return -self._normals * pressure[:, :1, None]

    def of_load(self, aim: Aim) -> np.ndarray:
        """Those of (f, φ_V c) + (t, φ_V c)."""
        dim = self.problem.cells.dim
        moments = hat_coefficients(dim - 1) @ aim.traction[:, :dim]
        return self.of_force(aim.force) + on_vertices(aim.loaded, moments)

    def residual(self, aim: Aim) -> "HatResidual":
        """The aim's residual."""
        parts = self.of_load(aim) + self.of_stress(aim.stress) + self.of_pressure(aim.pressure)
        return HatResidual(self, self.fields.total(parts))

    def fit_pressure(self, aim: Aim) -> tuple[Aim, int]:
        """The aim with the sign and the constants of p_h that make the residual small; the sign."""
        problem, fields = self.problem, self.fields
        cells, openings, pieces = problem.cells, problem.boundary.openings, problem.cells.pieces
        means = pieces.sums(aim.pressure[:, 0] * cells.volumes) / pieces.sums(cells.volumes)
        viscous = fields.total(self.of_load(aim) + self.of_stress(aim.stress))
        pressure = fields.total(self.of_pressure(aim.pressure[:, :1] - means[pieces.labels, None]))
        fits = [(viscous + sign * pressure, np.zeros(pieces.count)) for sign in (1, -1)]
        if openings.exists:
            # A constant shows only at vertices that are free to leave through an open facet.
            unit = on_vertices(openings, openings.normals[:, None] / math.factorial(cells.dim))
            constant = fields.total(unit)
            squares = fields.piece_products(constant, constant)
            hidden = squares <= _HIDDEN**2 * cells.extent ** (cells.dim - 2)
            squares[hidden] = np.inf
            shifts = [-fields.piece_products(r, constant) / squares for r, _ in fits]
            fits = [
                (r + fields.total(unit * a[pieces.labels, None, None]), a)
                for (r, _), a in zip(fits, shifts, strict=True)
            ]
            # Where no fit is possible, the user's own constant stays.
            means[hidden & ~problem.boundary.closed] = 0.0
        sizes = [fields.norm(r) for r, _ in fits]
        noise = tolerances.RESIDUAL_ROUND_OFF * math.hypot(
            problem.velocity_norm / cells.extent,
            problem.norm(cells.norms(aim.force)),
            problem.norm(cells.norms(aim.pressure)) / cells.extent,
        )
        flipped = bool(sizes[1] < sizes[0] / 2 and sizes[0] > noise)
        sign = -1 if flipped else 1
        fitted = sign * aim.pressure
        fitted[:, 0] += (fits[flipped][1] / constant_mode(cells.dim) - sign * means)[pieces.labels]
        return replace(aim, pressure=fitted), sign


class HatResidual:
    """r(φ_V c) = (f, φ_V c) + (t, φ_V c) - (σ - pI, ∇(φ_V c)) for an aim σ, p. Collective.

    Attributes:
        vector: r on the owned vertices.
        size: An estimate from above of ``energy``.
    """

    def __init__(self, hats: Hats, vector: np.ndarray) -> None:
        self.hats, self.vector = hats, vector
        self.size = hats.reach * hats.fields.norm(vector)

    @cached_property
    def correction(self) -> np.ndarray:
        """The Legendre coefficients (n, d + 1, d) of the P1 field w with a(w, φ_V c) = r(φ_V c)."""
        hats = self.hats
        values = hats.fields.field(self.vector, "the correction of u_h", hats.problem.solvers)
        return hat_coefficients(hats.problem.cells.dim).T @ values

    @cached_property
    def slopes(self) -> np.ndarray:
        """Those of ∇w: (n, 1, d, d)."""
        return differentiate(self.correction, self.hats.problem.cells.inverses)

    @cached_property
    def energy(self) -> float:
        """The norm of w."""
        hats, cells = self.hats, self.hats.problem.cells
        squares = hats.weights * cells.norms(self.slopes) ** 2
        if hats.masses is not None:
            squares += hats.masses * cells.norms(self.correction) ** 2
        return hats.problem.norm(np.sqrt(squares))

    def exceeds(self, limit: float) -> bool:
        """Whether the norm of w is above the limit."""
        return self.size > limit and self.energy > limit


def on_vertices(facets: Facets, moments: np.ndarray) -> np.ndarray:
    """The cells' parts (n, d + 1, d), from moments (F, d or 1, d) on the reference facet."""
    parts = np.zeros(facets.cells.coordinates.shape)
    np.add.at(parts, facets.vertices, moments * facets.determinants[:, None, None])
    return parts
