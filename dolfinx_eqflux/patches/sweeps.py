"""Sweeps: conjugate gradients over corrections that keep a field admissible."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux.cells.jit import kernel
from dolfinx_eqflux.patches.pace import Pace

__all__ = ["Energy", "add_multiple", "minimise"]

_logger = logging.getLogger(__name__)

# Once the projections are this small beside the iterate, CG would amplify their round-off and
# leave the admissible set.
_STAGNANT = 1e-9


@dataclass(frozen=True)
class Energy:
    """x·Kx - 2 load·x + constant, where ``apply`` multiplies by K and the constant is global."""

    apply: Callable[[np.ndarray], np.ndarray]
    load: np.ndarray | None = None
    constant: float = 0.0


def minimise(
    start: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    comm: MPI.Comm,
    sweeps: int | None,
    pace: Pace,
    energy: Energy | None = None,
) -> tuple[np.ndarray, int]:
    """Lower an energy over ``start`` plus corrections. Each iterate is admissible and no worse.

    Args:
        start: An admissible field on the owned cells. It is overwritten.
        precondition: From the residual Kx - load to the sum of the patches' corrections for it.
        comm: The communicator.
        sweeps: The most sweeps to run; ``None`` runs them while they pay.
        pace: Tells whether they do.
        energy: By default the squared Euclidean norm.

    Returns:
        The last iterate, and the number of sweeps.
    """

    def inner(a: np.ndarray, b: np.ndarray) -> float:
        return comm.allreduce(float(np.vdot(a, b)))

    def value() -> float:
        if energy is None or energy.load is None:
            return inner(x, residual)
        return max(0.0, inner(x, residual) - inner(x, energy.load) + energy.constant)

    if sweeps == 0:
        return start, 0
    x, direction, previous = start, None, np.inf
    residual = x if energy is None else energy.apply(x)
    if energy is not None and energy.load is not None:
        residual -= energy.load
    energies = [value()]
    for sweep in range(pace.most if sweeps is None else sweeps):
        correction = precondition(residual)
        slope = inner(correction, residual)
        if not slope > _STAGNANT * energies[-1]:
            break
        if direction is not None:
            add_multiple(correction, slope / previous, direction)
        direction, previous = correction, slope
        image = direction if energy is None else energy.apply(direction)
        step = -inner(direction, residual) / inner(direction, image)
        add_multiple(x, step, direction)
        if energy is not None:
            add_multiple(residual, step, image)
        energies.append(value())
        _logger.debug("Sweep %d: squared norm %.6e", sweep + 1, energies[-1])
        if sweeps is None and pace.ends(energies):
            break
    return x, len(energies) - 1


@kernel
def add_multiple(a: np.ndarray, factor: float, b: np.ndarray) -> None:
    """a += factor b, with no array in between: these are the largest of the whole estimate."""
    targets, values = a.reshape(-1), b.reshape(-1)
    for i in range(len(targets)):
        targets[i] += factor * values[i]
