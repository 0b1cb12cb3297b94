"""From the ways to write an equation to one list of integrals."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ufl

__all__ = ["Block", "blocks_of", "has_trial"]

_USAGE = (
    "equation must be a == L, F == 0, or (a, L) with UFL forms or nested lists of them; for a "
    "blocked residual, pass (F, 0)."
)


@dataclass(frozen=True)
class Block:
    """A form of the equation.

    Attributes:
        form: The form.
        sign: Its factor in the residual.
        position: Its row and its column, as far as it lies in lists.
    """

    form: ufl.Form
    sign: float
    position: tuple[int, ...]


def blocks_of(equation: Any) -> list[Block]:
    """The forms whose signed sum is the residual."""
    left, right = equation, None
    if isinstance(equation, ufl.equation.Equation):
        left, right = equation.lhs, equation.rhs
    elif isinstance(equation, tuple | list) and len(equation) == 2:
        first, second = equation
        bilinear = isinstance(first, ufl.Form) and has_trial(first)
        if bilinear or isinstance(first, tuple | list) or not isinstance(second, ufl.Form):
            left, right = first, second
        elif isinstance(first, ufl.Form) and first.arguments() == second.arguments():
            left, right = first, second
    blocks = [*_flatten(left, 1.0, ()), *_flatten(right, -1.0, ())]
    if not blocks:
        raise ValueError(f"The equation is empty: {_USAGE}")
    if isinstance(equation, ufl.equation.Equation):
        return blocks
    if any(has_trial(b.form) and (b.sign < 0 or left is equation) for b in blocks):
        raise TypeError(f"The load seems to be missing: {_USAGE}")
    return blocks


def has_trial(form: ufl.Form) -> bool:
    """Whether a form holds a trial function."""
    return any(argument.number() == 1 for argument in form.arguments())


def _flatten(side: Any, sign: float, position: tuple[int, ...]) -> Iterator[Block]:
    if isinstance(side, tuple | list):
        for i, entry in enumerate(side):
            yield from _flatten(entry, sign, (*position, i))
    elif isinstance(side, ufl.Form):
        if not side.empty():
            yield Block(side, sign, position)
    elif isinstance(side, ufl.FormSum):
        for form, weight in zip(side.components(), side.weights(), strict=True):
            yield from _flatten(form, sign * float(weight), position)
    elif isinstance(side, bool):
        raise TypeError(f"Python compares lists to {side}: {_USAGE}")
    elif not (
        side is None
        or isinstance(side, ufl.ZeroBaseForm)
        or (isinstance(side, numbers.Real) and side == 0)
    ):
        raise TypeError(
            f"{_USAGE} It holds a {type(side).__module__}.{type(side).__name__}; compiled forms "
            "and problems do not keep their UFL, so pass what they were made from."
        )
