"""The memory in which factors are kept between solves, and how much of it there may be."""

import os
from weakref import WeakKeyDictionary

import numpy as np

__all__ = ["FactorStore", "factor_budget"]

# By dimension, the bytes for each cell: about two thirds of what a direct Stokes solve needs on a
# small mesh. Any mesh may take the least.
_BYTES_PER_CELL, _LEAST = {2: 9_000, 3: 58_000}, 2**28
# The factors give way to the rest of the estimate, as both together near this size on a rank.
_CEILING, _OTHER_BYTES_PER_CELL = 7 * 2**29, {2: 3_400, 3: 15_000}
# The most of the machine's memory that the factors of all of its ranks take.
_MACHINE_SHARE = 0.2


def factor_budget(num_cells: int, dim: int, ranks: int) -> int:
    """The bytes that a rank with this many cells may spend on factors."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    room = _CEILING - num_cells * _OTHER_BYTES_PER_CELL[dim]
    wanted = max(_LEAST, min(num_cells * _BYTES_PER_CELL[dim], room))
    return min(wanted, int(_MACHINE_SHARE * machine) // min(ranks, os.cpu_count() or 1))


class FactorStore:
    """One block of memory, lent out in parts. A borrower that finds no room displaces the others.

    Only the pages that are written to count as memory, and each is fetched from the system once.
    """

    def __init__(self, budget: int) -> None:
        self.budget, self._block = budget, np.empty(0, np.uint8)
        self._ends: WeakKeyDictionary[object, int] = WeakKeyDictionary()

    def holds(self, borrower: object) -> bool:
        """Whether the borrower's part is still its own."""
        return borrower in self._ends

    def lend(self, borrower: object, size: int) -> np.ndarray:
        """``size`` bytes, at most the budget, until the borrower is deleted or displaced."""
        if not len(self._block):
            block = np.empty(self.budget + 64, np.uint8)
            self._block = block[-block.ctypes.data % 64 :]  # Vectors then fill cache lines.
        start = max(self._ends.values(), default=0)
        if start + size > self.budget:
            self._ends.clear()
            start = 0
        self._ends[borrower] = start + size
        return self._block[start : start + size]
