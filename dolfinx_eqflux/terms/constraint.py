"""The terms for what u_h violates: its divergence and its boundary values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.walls import WallValues
from dolfinx_eqflux.terms.lifting import extend_mismatch, lift_divergence
from dolfinx_eqflux.terms.mismatch import find_mismatch, lifting_degree
from dolfinx_eqflux.terms.remainder import Remainder, lift_remainder

__all__ = ["Constraints", "bound_constraints"]


@dataclass(frozen=True)
class Constraints:
    """Cell terms (n,), and how well they hold.

    Attributes:
        divergence: The divergence term.
        boundary: The boundary term.
        combined: Their share of the indicators.
        defect: ‖div(u_h + z)‖ for the lifting z.
        change: The part of the boundary term that stands for unresolved data.
    """

    divergence: np.ndarray
    boundary: np.ndarray
    combined: np.ndarray
    defect: float
    change: float


def bound_constraints(
    problem: Problem,
    patches: Patches,
    data: WallValues | None,
    *,
    inf_sup: float | None,
    sweeps: int | None,
    scale: float,
    petsc_options: dict[str, Any] | None,
) -> Constraints:
    """Bound the distance of u_h from the admissible fields. ``scale`` is the stress term."""
    on_walls, remainder = None, Remainder(*np.zeros((2, len(problem.cells.volumes))))
    if data is not None:
        on_walls = data.with_fluxes(data.interpolate(lifting_degree(problem)))
        remainder = lift_remainder(data, on_walls, lifting_degree(problem))
    mismatch, change = find_mismatch(problem, on_walls), problem.norm(remainder.changes)
    boundary = remainder.cells + remainder.changes
    if inf_sup is None:
        lifting = lift_divergence(problem, patches, mismatch, sweeps, scale, petsc_options)
        return Constraints(
            lifting.cells, boundary, lifting.cells + boundary, lifting.defect, change
        )

    extension, divergence = extend_mismatch(problem, mismatch)
    divergence, boundary = divergence / inf_sup, boundary + extension
    # The inf-sup constant is global, so the two norms add, not their cell terms.
    parts = [(part, size) for part in (divergence, boundary) if (size := problem.norm(part)) > 0]
    shares = sum((part**2 / size for part, size in parts), np.zeros_like(boundary))
    combined = np.sqrt(sum(size for _, size in parts) * shares)
    return Constraints(divergence, boundary, combined, 0.0, change)
