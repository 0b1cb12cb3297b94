"""The motions that the conditions leave free, and the balance of the load against them."""

from dataclasses import replace

import numpy as np

from dolfinx_eqflux.elements.polynomials import constant_mode
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.load import Load

__all__ = ["balance_load", "free_translations"]

# A net force is no error up to this many times the uncertainty of its quadrature.
_FORCE_SAFETY = 100


def free_translations(boundary: Boundary, equation: Equation) -> np.ndarray:
    """Projectors (pieces, d, d) onto the constant velocities in V₀ that have no energy."""
    if equation.reaction is None:
        return boundary.floating
    dragged = boundary.cells.pieces.hold(np.flatnonzero(equation.reaction.high > 0))
    return boundary.floating * ~dragged[:, None, None]


def balance_load(boundary: Boundary, equation: Equation, load: Load) -> tuple[Load, list[Finding]]:
    """The load less its work on the free motions; that must be small. Collective."""
    floating = free_translations(boundary, equation)
    if not floating.any():
        return load, []
    cells, openings, pieces = boundary.cells, boundary.openings, boundary.cells.pieces
    volumes = cells.determinants[:, None] / constant_mode(cells.dim)

    def totals(force: np.ndarray, traction: np.ndarray) -> np.ndarray:
        return pieces.sums(force[:, 0] * volumes + openings.to_cells(openings.integrals(traction)))

    gross = totals(*(np.abs(a).sum(axis=1, keepdims=True) for a in (load.force, load.traction)))
    noise, changes = cells.round_off * gross.sum(axis=1), pieces.sums(load.uncertainty())
    net = (floating @ totals(load.force, load.traction)[..., None])[..., 0]
    sizes = np.linalg.norm(net, axis=1)
    if (excess := sizes > _FORCE_SAFETY * changes + noise).any():
        raise ValueError(
            "f and the tractions are not balanced: they have the net force "
            f"{equation.nu * net[excess][0]} in a direction that no condition holds, so no "
            "solution exists. Balance them, or add a Dirichlet condition to boundary."
        )
    force = load.force.copy()
    force[:, 0] -= (net / pieces.sums(volumes))[pieces.labels]
    note = (
        "f and the tractions seem to have a net force in a direction that no condition holds. "
        "The bound is for the load with it removed; balance them, or raise quadrature_degree."
    )
    doubtful = (sizes > 2 * changes + noise).any()
    return replace(load, force=force), [Finding(note, Assumption.SOLVABLE)] * bool(doubtful)
