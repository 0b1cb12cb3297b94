"""The memory in which factors are kept between solves, and how much of it there may be."""

import os
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

__all__ = ["FactorStore"]

# By dimension, the bytes for each cell: about two thirds of what a direct Stokes solve needs on a
# small mesh. They grow with the square of a cell's dofs beyond those of the usual order.
_BYTES_PER_CELL, _USUAL_DOFS = {2: 9_000, 3: 63_000}, {2: 21, 3: 75}
# Any mesh may take this many, which grow likewise up to the second number.
_LEAST, _LEAST_AT_HIGH_ORDER = 2**27, 2**30
# The factors give way to the rest of the estimate, as both together near this size on a rank.
_CEILING, _OTHER_BYTES_PER_CELL = 7 * 2**29, {2: 3_700, 3: 15_000}
# The rest takes this many times more if it also holds adjoint problems or a lower bound.
_CROWDED = 3
# With adjoints, the stress and the lifting take many turns. In 2D, this much more holds both.
_BOTH = {2: 1.25, 3: 1.0}
# The most of the machine's memory that the factors of all of its ranks take.
_MACHINE_SHARE = 0.2
_CACHE_LINE = 64


class Borrower(Protocol):
    """What keeps factors in a store."""

    def release(self) -> None:
        """Stop using the memory that was lent."""


class FactorStore:
    """Memory that is lent within a budget. A borrower that finds no room displaces the others.

    Fresh pages cost about as much as the factors in them, so a block that is free is lent again.
    """

    def __init__(
        self, num_cells: int, dim: int, ranks: int, crowded: bool, both: bool = False
    ) -> None:
        self._other_bytes = num_cells * _OTHER_BYTES_PER_CELL[dim] * (_CROWDED if crowded else 1)
        self._factor_bytes = num_cells * _BYTES_PER_CELL[dim] * (_BOTH[dim] if both else 1)
        self._dim, self._ranks = dim, ranks
        self._blocks: list[np.ndarray] = []
        self._lent: WeakKeyDictionary[Borrower, np.ndarray] = WeakKeyDictionary()

    def budget(self, num_dofs: int) -> int:
        """The bytes for all factors on this rank, if a cell has this many dofs."""
        dim, machine = self._dim, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        growth = max(1.0, num_dofs / _USUAL_DOFS[dim]) ** 2
        least = min(_LEAST * growth, _LEAST_AT_HIGH_ORDER)
        room = _CEILING - self._other_bytes
        share = _MACHINE_SHARE * machine / min(self._ranks, os.cpu_count() or 1)
        return int(min(max(least, min(self._factor_bytes * growth, room)), share))

    def holds(self, borrower: Borrower) -> bool:
        """Whether the borrower has its block."""
        return borrower in self._lent

    def lend(self, borrower: Borrower, size: int, budget: int) -> np.ndarray:
        """``size`` bytes, until the borrower is deleted or displaced, or asks again."""
        self._lent.pop(borrower, None)
        if sum(map(len, self._lent.values())) + size > budget:
            for other in self._lent:
                other.release()
            self._lent.clear()
        busy = list(self._lent.values())
        free = [b for b in self._blocks if len(b) >= size and not any(b is own for own in busy)]
        self._blocks = busy
        if free:
            block = min(free, key=len)
        else:
            block = np.empty(size + _CACHE_LINE, np.uint8)
            block = block[-block.ctypes.data % _CACHE_LINE :][:size]
        self._lent[borrower] = block
        self._blocks.append(block)
        return block[:size]
