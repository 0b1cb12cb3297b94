"""The user's functions that put points on the true walls, checked and applied."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

__all__ = ["Snap", "check_snap", "snapped"]

Snap = Mapping[int, Callable[[np.ndarray], np.ndarray]]
# A point on two walls is moved onto each in turn, which tends to where they meet.
_ROUNDS = 100


def check_snap(comm: MPI.Comm, snap: Any, table: np.ndarray | None) -> Snap:
    """The functions by ascending tag. ``table`` is the facet tags' ``tag_table``. Collective."""
    if snap is None:
        return {}
    if not isinstance(snap, Mapping) or not all(map(callable, snap.values())):
        raise TypeError(
            "snap must be a dict from facet tags to functions, which move points (3, n) onto the "
            "true wall."
        )
    if snap and table is None:
        raise ValueError("snap names facet tags, but facet_tags is None; pass the mesh's tags.")
    own = [] if table is None else np.unique(table[table[..., 0] != 0, 1]).tolist()
    known = sorted(set(comm.allreduce(own)))
    for tag in snap:
        if tag not in known:
            raise ValueError(f"snap names the tag {tag!r}, which no facet has; use one of {known}.")
    return dict(sorted(snap.items()))


def snapped(
    comm: MPI.Comm, snap: Snap, points: np.ndarray, on: dict[int, np.ndarray]
) -> np.ndarray:
    """The points (n, 3), with those that each tag's mask ``on`` selects on its wall. Collective."""
    points, failure = points.copy(), None
    shared = np.sum([np.zeros(len(points)), *on.values()], axis=0) > 1
    try:
        for turn in range(_ROUNDS):
            before = points[shared]
            for tag, function in snap.items():
                if (chosen := on[tag] & (shared | (turn == 0))).any():
                    points[chosen] = _call(tag, function, points[chosen].T.copy()).T
            if np.array_equal(before, points[shared]):
                break
    except ValueError as error:
        failure = error
    # A rank without nodes on that wall has seen nothing, and must not wait for the others.
    if message := comm.allreduce(str(failure or ""), op=MPI.MAX):
        raise ValueError(message) from (failure and failure.__cause__)
    return points


def _call(tag: int, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    try:
        result = np.asarray(function(points))
    except Exception as error:
        raise ValueError(f"snap[{tag}] failed on points of shape (3, n): {error!r}") from error
    if result.shape != points.shape or result.dtype.kind not in "iuf":
        raise ValueError(
            f"snap[{tag}] gave {result.dtype} values of shape {result.shape} for points of shape "
            f"{points.shape}; return real points of that same shape."
        )
    if not np.isfinite(result).all():
        raise ValueError(f"snap[{tag}] gave values that are not finite; check it near its wall.")
    return result
