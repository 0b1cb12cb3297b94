"""The choice of cells to refine."""

import numbers

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_eqflux.adaptivity.transfer import cell_values
from dolfinx_eqflux.checks import check_choice

__all__ = ["mark"]

# Indicators this close to the threshold, relative to it, count as equal to it. Mirror-image cells
# differ by round-off that depends on the partition, and must be marked together.
_TIE = 1e-9


def mark(indicators: fem.Function, strategy: str = "maximum", theta: float = 0.25) -> np.ndarray:
    """Choose the cells to refine; the choice does not depend on the number of ranks.

    Args:
        indicators: A DG0 function of cell norms (not squared), such as ``estimate.indicators``.
        strategy: ``"maximum"`` marks the cells with at least ``theta`` times the largest
            indicator. ``"dorfler"`` marks the fewest cells whose squares sum to at least ``theta``
            times the sum of all squares, and any that tie with the smallest of those.
        theta: A number in (0, 1].

    Returns:
        The local indices of the marked cells that this rank owns, ascending. A cell whose
        indicator is zero is never marked.
    """
    check_choice("strategy", strategy, ("maximum", "dorfler"))
    if isinstance(theta, bool) or not isinstance(theta, numbers.Real):
        raise TypeError(f"theta must be a number in (0, 1], not {theta!r}.")
    if not 0 < float(theta) <= 1:
        raise ValueError(f"theta must be in (0, 1], not {theta}.")
    values = cell_values(indicators)
    comm = indicators.function_space.mesh.comm
    largest = comm.allreduce(float(values.max(initial=0.0)), op=MPI.MAX)
    if largest == 0:
        return np.empty(0, dtype=np.int32)
    shares = values / largest
    threshold = theta if strategy == "maximum" else _bulk_threshold(comm, shares, float(theta))
    return np.flatnonzero((shares >= threshold * (1 - _TIE)) & (values > 0)).astype(np.int32)


def _bulk_threshold(comm: MPI.Comm, shares: np.ndarray, theta: float) -> float:
    """The largest t for which the shares in [t, 1] hold ``theta`` of the sum of squares."""
    if theta == 1:
        return 0.0
    shares = np.sort(np.abs(shares))  # abs clears the sign bit of -0.0
    # Sums of integers are exact, so they do not depend on the partition.
    weights = np.rint(shares**2 * (2**62 // comm.allreduce(len(shares)))).astype(np.int64)
    tails = np.append(np.cumsum(weights[::-1])[::-1], 0)
    target = theta * comm.allreduce(int(tails[0]))
    # Positive doubles are ordered as their bit patterns, so t is found exactly, a byte at a time.
    bits, found = shares.view(np.int64), np.int64(0)
    for shift in range(56, -1, -8):
        candidates = found + (np.arange(64 if shift == 56 else 256, dtype=np.int64) << shift)
        held = tails[np.searchsorted(bits, candidates)]
        comm.Allreduce(MPI.IN_PLACE, held)
        found = candidates[held >= target][-1]
    return float(found.view(np.float64))
