"""What an estimate gives the user, and how it is shown."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from dolfinx import fem

__all__ = ["Enclosure", "ErrorEstimate", "Terms"]


@dataclass(frozen=True)
class Terms:
    """The parts of the bound, each in its units."""

    stress: float
    oscillation: float
    divergence: float
    boundary: float
    convection: float = 0.0


@dataclass(frozen=True)
class Enclosure:
    """An interval that holds a quantity's exact value on the meshed geometry.

    Attributes:
        lower: Its lower end.
        upper: Its upper end.
        value: Its middle.
        indicators: A DG0 function for ``mark``; the squares of its owned values sum to the
            half-width.
        guaranteed: Whether every assumption holds, of the problem and of its adjoint.
        notes: Why not.
    """

    lower: float
    upper: float
    value: float
    indicators: fem.Function
    guaranteed: bool
    notes: tuple[str, ...]


@dataclass(frozen=True)
class ErrorEstimate:
    """A bound on the norm of u - u_h.

    Attributes:
        bound: The bound.
        indicators: A DG0 function; the squares of its owned values sum to ``bound**2``.
        terms: The parts of the bound.
        guaranteed: Whether every assumption of the theorem holds, as far as can be checked.
        notes: Why not, and anything else worth knowing.
        relative: ``bound`` over the norm of u_h.
        equation: The problem and its conditions as they were understood, in a few lines.
        consistent: False if u_h's residual dominates, so that it likely solves another problem.
        lower_bound: A number that the error is not below; ``None`` unless asked for.
        quantities: The interval of each quantity, by its name.
    """

    bound: float
    indicators: fem.Function
    terms: Terms
    guaranteed: bool
    notes: tuple[str, ...]
    _build_stress: Callable[[], fem.Function] = field(repr=False, compare=False)
    relative: float = math.nan
    equation: str = ""
    consistent: bool = True
    lower_bound: float | None = None
    quantities: Mapping[str, Enclosure] = field(default_factory=dict)

    @cached_property
    def stress(self) -> fem.Function:
        """The equilibrated stress, near nu ∇u, as a tensor DG function. First use is collective."""
        return self._build_stress()

    def __str__(self) -> str:
        status = "guaranteed" if self.guaranteed else "NOT guaranteed"
        lines = [f"Velocity error bound {self.bound:.4e} ({status})"]
        if not self.consistent:
            lines[0] += ", but u_h does not solve the stated problem"
        terms = {
            name: value for name, value in vars(self.terms).items() if value or name != "convection"
        }
        lines += [f"  {name:<12}{value:.4e}" for name, value in terms.items()]
        lines.append(f"  {'relative':<12}{self.relative:.2%} of the norm of u_h")
        return "\n".join(lines + [f"  Note: {note}" for note in self.notes])
