"""Iterative refinement of patch solves, and a trial that tells how much of it they need.

Residuals are taken as Gᵀ(Gx), and never with the product GᵀG. So refinement wins back the digits
that forming it has lost, as long as some are left.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_eqflux.patches.gradients import CellGradients

__all__ = ["ACCURATE", "Solve", "refined", "trial"]

# From the members' loads (members, dofs) and net fluxes to their dofs and multipliers.
Solve = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A solve is accurate if a further step changes it by less than this share, in the energy's norm.
ACCURATE = 1e-9
# Refinement is given up after this many steps, or once a step's change is this share of the last.
_MOST_STEPS, _STALLED = 6, 0.2


def refined(
    solve: Solve, operators: CellGradients, loads: np.ndarray, fluxes: np.ndarray, steps: int
) -> np.ndarray:
    """The members' dofs after some steps of refinement. ``operators`` are the members'."""
    return next(itertools.islice(_iterates(solve, operators, loads, fluxes), steps, None))[0]


def trial(
    solve: Solve, operators: CellGradients, patches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Refine for a random load that stirs soft and stiff fields alike.

    The user's loads would not do: they may be nothing but round-off, or a pressure's gradient.

    Args:
        solve: The solve to try.
        operators: On the members.
        patches: (members,), each member's patch.

    Returns:
        For each member, the number of steps that pay on its patch, and the relative error that
        they leave: infinite if the solve broke down.
    """
    random, space = np.random.default_rng(0), operators.space
    loads = operators.test_tensor(random.normal(size=(len(patches), *space.gradient.shape[:3])))
    if operators.masses is not None:
        values = random.normal(size=(len(patches), *space.values.shape[:2]))
        scales = np.sqrt(operators.masses / operators.determinants)
        loads += scales[:, None] * operators.test_values(values)

    # The load is Gᵀ of this many unit normal numbers, which bounds the solution's energy.
    energies = np.maximum(np.bincount(patches), 1) * len(space.matrix)
    errors, steps = np.full(len(energies), np.inf), np.zeros(len(energies), int)
    going = np.bincount(patches) > 0
    iterates = _iterates(solve, operators, loads, np.zeros(len(patches)))
    for step, (_, change) in enumerate(itertools.islice(iterates, 1, _MOST_STEPS + 1), 1):
        squares = (operators.gradient(change) ** 2).sum(axis=(1, 2, 3))
        if operators.masses is not None:
            values = (operators.values(change) ** 2).sum(axis=(1, 2))
            squares += operators.masses * operators.determinants * values
        changes = np.sqrt(np.bincount(patches, squares) / energies)
        going &= changes < _STALLED * errors
        errors[going], steps[going] = changes[going], step
        going &= errors > ACCURATE
        if not going.any():
            break
    return steps[patches], errors[patches]


def _iterates(
    solve: Solve, operators: CellGradients, loads: np.ndarray, fluxes: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The plain solve and then each step's result, with the change that it made."""
    x, multipliers = solve(loads, fluxes)
    yield x, x
    outflow = operators.outflow(np.arange(len(x)))
    while True:
        residual = loads - operators.apply(x)
        residual -= multipliers[:, None] * outflow
        change, shift = solve(residual, fluxes - np.vecdot(outflow, x))
        x += change
        multipliers += shift
        yield x, change
