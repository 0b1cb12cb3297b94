"""Checks of arguments that raise on every rank, or on none."""

import numbers
from typing import Any

from mpi4py import MPI

import numpy as np

__all__ = ["check_choice", "check_count", "require", "worst_place"]


def require(comm: MPI.Comm, holds: bool | np.bool_, message: str) -> None:
    """Raise a ``ValueError`` on every rank unless the condition holds on all of them."""
    if not comm.allreduce(bool(holds), op=MPI.LAND):
        raise ValueError(message)


def worst_place(comm: MPI.Comm, scores: np.ndarray, points: np.ndarray) -> tuple[float, str]:
    """The highest score on any rank, and its point (..., d) in words."""
    worst = (0.0, "")
    if scores.size:
        point = points[np.unravel_index(scores.argmax(), scores.shape)]
        worst = (float(scores.max()), "(" + ", ".join(f"{x:.6g}" for x in point) + ")")
    return comm.allreduce(worst, op=MPI.MAX)


def check_choice(name: str, value: Any, valid: tuple[str, ...]) -> None:
    """Check an argument that names one of several things."""
    if value not in valid:
        raise ValueError(f"Unknown {name} {value!r}; use one of {', '.join(map(repr, valid))}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Check an optional integer argument."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer or None, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
