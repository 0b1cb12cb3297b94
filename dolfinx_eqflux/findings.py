"""What a step has to tell the user. Steps return findings; ``bounds/verdict.py`` judges them."""

from dataclasses import dataclass
from enum import Enum

__all__ = ["Assumption", "Finding"]


class Assumption(Enum):
    """All that the theorem assumes. A number is guaranteed if none is seen to fail."""

    STATED = "the problem is the one that the user means"
    SOLVABLE = "the data admit a solution of finite energy"
    RESOLVED = "the quadrature resolves the data"
    CONSTANTS = "every constant is proven"
    EQUILIBRATED = "the stress is in equilibrium"
    ADMISSIBLE = "the velocity is divergence-free and has the boundary data"
    LINEAR = "the problem is linear, or provably near to it"
    FINITE = "the bound is finite"


@dataclass(frozen=True)
class Finding:
    """A note, and the assumption that fails, if one does. It is the same on every rank."""

    note: str
    fails: Assumption | None = None
