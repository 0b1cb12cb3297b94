"""The force and the traction as polynomials. The solver and the estimator share them, and agree."""

from dataclasses import dataclass, replace

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.approximation import Approximation, approximate
from dolfinx_eqflux.cells.enclosures.parts import Region
from dolfinx_eqflux.cells.sampling import polynomial_degree
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.elements.polynomials import constant_mode, num_modes, padded
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.curved_load import CurvedLoad
from dolfinx_eqflux.problem.equation import Equation

__all__ = ["Load", "needs_torques", "project_load"]

# By dimension, the highest quadrature_degree: a rule of 4,000 or 30,000 points in each cell.
_HIGHEST_RULE = {2: 120, 3: 60}
# A traction's normal part holds the pressure, which drops out of the bound up to this degree.
_TRACTION_DEGREE = 12
# The round-off in an integral, relative to that of the absolute value.
_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Load:
    """Legendre coefficients of the data over nu.

    On a curved cell they are pulled back to the straight one: f takes the factor det A, and is
    kept in P_(k-1) alone, and t takes the ratio of the surface elements.

    Attributes:
        force: (n, modes, d), of π_k f.
        degree: A bound on f's polynomial degree, or ``None``.
        traction: (open facets, modes, d), of degree ``traction_degree``, at least k.
        traction_rest: (open facets,), a bound on the norms of what that degree leaves.
        in_cells: The projection of f, with its errors, and not over nu.
        on_facets: That of t.
        doubts: (n,), by how much each cell's net force may be wrong.
    """

    force: np.ndarray
    degree: int | None
    traction: np.ndarray
    traction_degree: int
    traction_rest: np.ndarray
    in_cells: Approximation
    on_facets: Approximation
    doubts: np.ndarray


def project_load(
    boundary: Boundary, f: Expr, equation: Equation, order: int, requested: int | None
) -> Load:
    """Project the data, by rules of at least the requested degree. Collective."""
    cells, data, openings, nu = boundary.cells, boundary.traction, boundary.openings, equation.nu
    rule, highest = int(requested or 0), _HIGHEST_RULE[cells.dim]
    if rule > highest:
        raise ValueError(
            f"quadrature_degree must be at most {highest} in {cells.dim}D, not {rule}. Leave it "
            "out: the quadrature adapts to the data by itself."
        )
    bent = CurvedLoad(cells) if cells.has_curved else None
    region = Region.of_cells(cells, straight=True)
    force = straight = approximate(region, f, order, rule, moments_only=True)
    data = bent.traction(data) if bent else data
    least = max(_TRACTION_DEGREE, cells.geometry_degree)
    degree = least if data.degree is None else max(order, data.degree)
    traction = data.approximate(degree, rule)
    if bent:
        if needs_torques(boundary, equation):
            left = traction.coefficients.copy()
            left[:, : num_modes(cells.dim - 1, order)] = 0.0
            curved = bent.force_with_torque(f, order - 1, rule, openings, left)
        else:
            curved = bent.force(f, order - 1, rule)
        force = Approximation.zeros(len(cells.volumes), num_modes(cells.dim, order), cells.dim)
        force.put(region.rows, straight)
        modes = force.coefficients.shape[1]
        force.put(cells.curved, replace(curved, coefficients=padded(curved.coefficients, modes)))
    finite = np.isfinite(force.coefficients).all()
    require(cells.msh.comm, finite, "f is not finite in some cell; check it.")
    doubts = _doubts(force, cells.determinants, cells.dim)
    doubts += openings.to_cells(_doubts(traction, openings.determinants, cells.dim - 1))
    return Load(
        force.coefficients / nu,
        polynomial_degree(f, cells),
        traction.coefficients / nu,
        degree,
        traction.rests / nu,
        force,
        traction,
        doubts / nu,
    )


def needs_torques(boundary: Boundary, equation: Equation) -> bool:
    """Whether curved cells must keep their torques, as the domain's Korn constant is unknown."""
    return equation.symmetric and boundary.cells.has_curved and not boundary.all_walls


def _doubts(found: Approximation, determinants: np.ndarray, dim: int) -> np.ndarray:
    """The round-off goes by the data's own size, which their projection need not show."""
    size = found.sampled + np.sqrt(determinants * (found.coefficients**2).sum(axis=(1, 2)))
    return (found.drifts + _ROUND_OFF * size) * np.sqrt(determinants) / constant_mode(dim)
