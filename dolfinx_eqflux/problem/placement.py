"""Which condition rules on which facet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from numpy.typing import ArrayLike

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.problem.conditions import Condition, Traction

__all__ = ["GUESSED", "Placed", "Reading", "as_conditions", "facet_mask", "named_facets", "place"]


# The origin of a condition whose tangential part only the solution tells.
GUESSED = "from bcs and u_h"


@dataclass(frozen=True)
class Placed:
    """A condition, the facets (n, d + 1) on which it rules, and in words where it came from."""

    condition: Condition
    mask: np.ndarray
    origin: str = ""


@dataclass(frozen=True)
class Reading:
    """What ``bcs`` say about the facets that ``boundary`` does not name.

    Attributes:
        conditions: Those that they impose.
        interpolated: Whether they set values other than zero, so that a net flux is no error.
        moments: Whether these are moments on each facet, whose polynomials need not join.
        jump: A place where the values jump, or nothing.
    """

    conditions: Sequence[Placed] = ()
    interpolated: bool = False
    moments: bool = False
    jump: str = ""


def named_facets(cells: Simplices, conditions: Sequence[Condition] | None) -> np.ndarray:
    """The facets (n, d + 1) that the conditions list. Collective."""
    masks = [_listed(cells, c) for c in as_conditions(conditions) if c.facets is not None]
    return np.any([np.zeros_like(cells.exterior), *masks], axis=0)


def place(
    cells: Simplices, conditions: Sequence[Condition] | None, read: Sequence[Placed]
) -> list[Placed]:
    """The user's conditions, and the ``read`` ones on the rest. Collective.

    ``facets=None`` takes the facets that are neither listed nor held by a read condition.
    """
    stated = as_conditions(conditions)
    masks = [None if c.facets is None else _listed(cells, c) for c in stated]
    uses = sum((mask for mask in masks if mask is not None), np.zeros_like(cells.facets))
    require(
        cells.msh.comm,
        (uses <= 1).all() and sum(mask is None for mask in masks) <= 1,
        "boundary names some facets twice; give each facet one condition, and facets=None to "
        "at most one.",
    )
    holding = [part.mask for part in read if not isinstance(part.condition, Traction)]
    rest = cells.exterior & ~np.any([uses > 0, *holding], axis=0)
    placed = [Placed(c, rest if m is None else m) for c, m in zip(stated, masks, strict=True)]
    taken = np.any([uses > 0, *(part.mask for part in placed)], axis=0)
    return placed + [replace(part, mask=part.mask & ~taken) for part in read]


def as_conditions(conditions: Any) -> list[Condition]:
    """The argument ``boundary`` as a list, checked."""
    if conditions is None:
        return []
    found = [conditions] if isinstance(conditions, Condition) else conditions
    if not isinstance(found, Sequence) or not all(isinstance(c, Condition) for c in found):
        raise TypeError(
            "boundary must be a sequence of Dirichlet, Traction, Pressure and Slip conditions. "
            "Pass DOLFINx's DirichletBCs to estimate_error as bcs=."
        )
    return list(found)


def facet_mask(cells: Simplices, indices: ArrayLike | None, label: str) -> np.ndarray:
    """The user's boundary facets as a mask (n, d + 1); errors begin with ``label``. Collective."""
    comm, facet_map = cells.msh.comm, cells.source.topology.index_map(cells.dim - 1)
    facets = np.asarray(indices)
    # A lone number is most likely a tag.
    whole = facets.ndim > 0 and (facets.size == 0 or facets.dtype.kind in "iu")
    if not comm.allreduce(whole, op=MPI.LAND):
        raise TypeError(
            f"{label}'s facets must be an array of facet indices, as tags.find(id) or "
            "locate_entities_boundary gives."
        )
    facets = facets.ravel().astype(np.int64)
    require(
        comm,
        ((facets >= 0) & (facets < facet_map.size_local + facet_map.num_ghosts)).all(),
        f"{label}'s facets are out of range; pass local facet indices of this mesh.",
    )
    marks = la.vector(facet_map)
    marks.array[facets] = 1.0
    cells.share(marks)
    mask = (marks.array > 0)[cells.parent_facets] & (cells.parent_facets >= 0)
    require(
        comm,
        cells.exterior[mask].all(),
        f"{label}'s facets include interior ones; pass boundary facets only, as "
        "locate_entities_boundary gives. After a refinement, locate them anew.",
    )
    return mask


def _listed(cells: Simplices, condition: Condition) -> np.ndarray:
    return facet_mask(cells, condition.facets, f"boundary: {type(condition).__name__}")
