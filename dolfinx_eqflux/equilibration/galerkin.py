"""How far u_h is from a Galerkin solution: its residual on the hat functions."""

import math

import numpy as np

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.elements.polynomials import constant_mode, hat_coefficients
from dolfinx_eqflux.patches.poisson import LinearFields
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["HatResidual"]


# Below this, a unit pressure's residual is round-off: walls hide the open facets' vertices.
_HIDDEN = 1e-6


class HatResidual:
    """r(φ_V c) = (f, φ_V c) + (t, φ_V c) - (∇u_h - pI, ∇(φ_V c)), over nu. Collective.

    Attributes:
        sign: 1 or -1, and
        shift: a constant, such that p = sign p_h / nu + shift makes r small.
        size: An estimate from above of the norm of ``correction``.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, cells, boundary = problem, problem.cells, problem.boundary
        self._fields = fields = LinearFields(cells, boundary.vertex_freedom, boundary.floating)
        dim, openings = cells.dim, boundary.openings
        normals = cells.normals() / constant_mode(dim)
        parts = hat_coefficients(dim) @ problem.force[:, : dim + 1]
        parts *= cells.determinants[:, None, None]
        parts += normals @ problem.gradient[:, 0].mT
        parts += _on_vertices(openings, hat_coefficients(dim - 1) @ problem.traction[:, :dim])
        viscous = fields.total(parts)
        pressure = fields.total(-normals * problem.pressure[:, :1, None])

        fits = [(viscous + sign * pressure, 0.0) for sign in (1, -1)]
        # The constant shows only at vertices that are free to leave through an open facet.
        constant = fields.total(
            _on_vertices(openings, openings.normals[:, None] / math.factorial(dim))
        )
        if openings.exists and fields.norm(constant) > _HIDDEN * cells.extent ** (dim / 2 - 1):
            shifts = [
                -fields.inner(r, constant) / fields.inner(constant, constant) for r, _ in fits
            ]
            fits = [(r + a * constant, a) for (r, _), a in zip(fits, shifts, strict=True)]
        sizes = [cells.extent * fields.norm(r) for r, _ in fits]
        flipped = sizes[1] < sizes[0] / 2 and sizes[0] > problem.round_off
        self.sign, self.size = (-1 if flipped else 1), sizes[flipped]
        self._residual, self.shift = fits[flipped]
        self._correction: np.ndarray | None = None

    def fitted(self, pressure: np.ndarray) -> np.ndarray:
        """The Legendre coefficients of p, from those of p_h / nu."""
        result = self.sign * pressure
        result[:, 0] += self.shift / constant_mode(self._problem.cells.dim)
        return result

    def correction(self) -> np.ndarray:
        """Coefficients (n, 1, d, d) of ∇w, for the P1 field w with (∇w, ∇(φ_V c)) = r(φ_V c)."""
        if self._correction is None:
            slopes = self._fields.solve(
                self._residual, "the correction of u_h", self._problem.solvers
            )
            self._correction = slopes[:, None] / constant_mode(self._problem.cells.dim)
        return self._correction

    def exceeds(self, limit: float) -> bool:
        """Whether ‖∇w‖ is above the limit."""
        if not self.size > limit:
            return False
        return self._problem.norm(self._problem.cells.norms(self.correction())) > limit


def _on_vertices(facets: Facets, moments: np.ndarray) -> np.ndarray:
    """The cells' parts (n, d + 1, d), from moments (F, d or 1, d) on the reference facet."""
    parts = np.zeros(facets.cells.coordinates.shape)
    np.add.at(parts, facets.vertices, moments * facets.determinants[:, None, None])
    return parts
