"""What an estimate gives the user, and how it is shown."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from dolfinx import fem

__all__ = ["ErrorEstimate", "Terms"]


@dataclass(frozen=True)
class Terms:
    """The parts of the bound, each in its units."""

    stress: float
    oscillation: float
    divergence: float
    boundary: float


@dataclass(frozen=True)
class ErrorEstimate:
    """A bound on ‖∇(u - u_h)‖.

    Attributes:
        bound: The bound.
        indicators: A DG0 function; the squares of its owned values sum to ``bound**2``.
        terms: The parts of the bound.
        guaranteed: Whether every assumption of the theorem holds, as far as can be checked.
        notes: Why not, and anything else worth knowing.
    """

    bound: float
    indicators: fem.Function
    terms: Terms
    guaranteed: bool
    notes: tuple[str, ...]
    _build_stress: Callable[[], fem.Function] = field(repr=False, compare=False)

    @cached_property
    def stress(self) -> fem.Function:
        """The equilibrated stress, near nu ∇u, as a tensor DG function. First use is collective."""
        return self._build_stress()

    def __str__(self) -> str:
        status = "guaranteed" if self.guaranteed else "NOT guaranteed"
        lines = [f"Velocity error bound {self.bound:.4e} ({status})"]
        lines += [f"  {name:<12}{value:.4e}" for name, value in vars(self.terms).items()]
        return "\n".join(lines + [f"  Note: {note}" for note in self.notes])
