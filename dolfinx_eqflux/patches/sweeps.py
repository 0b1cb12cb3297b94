"""Sweeps: conjugate gradients over corrections that keep a field admissible."""

import logging
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux.patches.tiles import kernel

__all__ = ["add_multiple", "minimise"]

_logger = logging.getLogger(__name__)

# By default, sweeps end when the last one lowers the norm by less than this share. Long runs have
# plateaus, so there the last quarter of the sweeps counts as one.
_PAYS = 0.02
_MOST_SWEEPS = 200
# Once the projections are this small beside the iterate, CG would amplify their round-off and
# leave the admissible set.
_STAGNANT = 1e-9


def minimise(
    start: np.ndarray,
    project: Callable[[np.ndarray], np.ndarray],
    comm: MPI.Comm,
    sweeps: int | None,
    scale: float = 0.0,
) -> np.ndarray:
    """Lower the norm over ``start`` plus corrections. Each iterate is admissible and no worse.

    Args:
        start: An admissible field on the owned cells. It is overwritten.
        project: Gives the sum of the patches' orthogonal projections onto their corrections.
        comm: The communicator.
        sweeps: The most sweeps to run; ``None`` runs them while they pay.
        scale: The size of what is added, in squares, to the norm: a gain counts against both.
    """

    def inner(a: np.ndarray, b: np.ndarray) -> float:
        return comm.allreduce(float(np.vdot(a, b)))

    x, direction, previous = start, None, np.inf
    energies = [inner(x, x)]
    for sweep in range(_MOST_SWEEPS if sweeps is None else sweeps):
        projected = project(x)
        slope = inner(projected, x)
        if not slope > _STAGNANT * energies[-1]:
            break
        if direction is not None:
            add_multiple(projected, slope / previous, direction)
        direction, previous = projected, slope
        add_multiple(x, -inner(direction, x) / inner(direction, direction), direction)
        energies.append(inner(x, x))
        before, energy = energies[-1 - max(1, (sweep + 1) // 4)], energies[-1]
        _logger.debug("Sweep %d: squared norm %.6e", sweep + 1, energy)
        if sweeps is None and energy + scale**2 > (1 - _PAYS) ** 2 * (before + scale**2):
            break
    return x


@kernel
def add_multiple(a: np.ndarray, factor: float, b: np.ndarray) -> None:
    """a += factor b, with no array in between: these are the largest of the whole estimate."""
    targets, values = a.reshape(-1), b.reshape(-1)
    for i in range(len(targets)):
        targets[i] += factor * values[i]
