"""The admissible velocity s = u_h + z, and its distance from u_h."""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.admissible.lifting import extend_mismatch, lift_divergence
from dolfinx_eqflux.admissible.mismatch import find_mismatch, lifting_degree
from dolfinx_eqflux.admissible.remainder import Remainder, lift_remainder
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.walls import WallValues

__all__ = ["AdmissibleVelocity", "admissible_velocity"]


@dataclass(frozen=True)
class AdmissibleVelocity:
    """The velocity s of the theorem, with cell terms (n,) for its distance from u_h.

    Attributes:
        gradient: That of the lifting, as in ``Lifting``; ``None`` if none was built.
        divergence: The divergence term.
        boundary: The boundary term.
        combined: Their share of the indicators.
        defect: ‖div(u_h + z)‖ for the lifting z.
        change: The part of the boundary term that stands for unresolved data.
    """

    gradient: np.ndarray | None
    divergence: np.ndarray
    boundary: np.ndarray
    combined: np.ndarray
    defect: float
    change: float


def admissible_velocity(
    problem: Problem,
    patches: Patches,
    data: WallValues | None,
    scale: float,
) -> AdmissibleVelocity:
    """Bound the distance of u_h from the admissible fields. ``scale`` is the stress term."""
    inf_sup = problem.settings.inf_sup
    on_walls, remainder = None, Remainder(*np.zeros((2, len(problem.cells.volumes))))
    if data is not None:
        on_walls = data.with_fluxes(data.interpolate(lifting_degree(problem)))
        remainder = lift_remainder(data, on_walls, lifting_degree(problem))
    mismatch, change = find_mismatch(problem, on_walls), problem.norm(remainder.changes)
    boundary = remainder.cells + remainder.changes
    if inf_sup is None:
        lifting = lift_divergence(problem, patches, mismatch, scale)
        return AdmissibleVelocity(
            lifting.gradient,
            lifting.cells,
            boundary,
            lifting.cells + boundary,
            lifting.defect,
            change,
        )

    extension, divergence = extend_mismatch(problem, mismatch)
    divergence, boundary = divergence / inf_sup, boundary + extension
    # The inf-sup constant is global, so the two norms add, not their cell terms.
    parts = [(part, size) for part in (divergence, boundary) if (size := problem.norm(part)) > 0]
    shares = sum((part**2 / size for part, size in parts), np.zeros_like(boundary))
    combined = np.sqrt(sum(size for _, size in parts) * shares)
    return AdmissibleVelocity(None, divergence, boundary, combined, 0.0, change)
