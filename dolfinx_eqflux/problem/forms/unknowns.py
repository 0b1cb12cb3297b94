"""The fields of the user's solution, and where the forms' functions lie among them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

__all__ = ["Field", "Unknowns", "element_at"]


@dataclass(frozen=True, eq=False)
class Field:
    """A block of the solution, or a part of a mixed one.

    Attributes:
        block: The user's function that holds it.
        path: The subspaces that lead to it.
        element: Its element.
        shape: The shape of its values.
        start: Its first component, among those of all the fields.
    """

    block: fem.Function
    path: tuple[int, ...]
    element: Any
    shape: tuple[int, ...]
    start: int

    @property
    def components(self) -> range:
        """Its components, among those of all the fields."""
        return range(self.start, self.start + math.prod(self.shape))

    @property
    def domain(self) -> ufl.Mesh:
        """Its mesh."""
        return self.block.function_space.ufl_domain()

    @cached_property
    def function(self) -> fem.Function:
        """It as a function, which shares the block's values."""
        function = self.block
        for i in self.path:
            function = function.sub(i)
        return function


def _with_parts(field: Field) -> Iterator[Field]:
    """A field, and then all that a mixed element nests in it."""
    yield field
    start = field.start
    for i, element in enumerate(field.element.sub_elements if field.element.is_mixed else ()):
        shape = tuple(ufl.FunctionSpace(field.domain, element).value_shape)
        yield from _with_parts(Field(field.block, (*field.path, i), element, shape, start))
        start += math.prod(shape)


def _whole(function: fem.Function, start: int = 0) -> Field:
    return Field(function, (), function.ufl_element(), function.ufl_shape, start)


def element_at(function: fem.Function, component: int) -> Any:
    """The unmixed element to which a component of a function belongs."""
    return [f for f in _with_parts(_whole(function)) if component in f.components][-1].element


class Unknowns:
    """The solution ``w``, with the components of all its fields numbered in a row.

    Attributes:
        blocks: The user's functions.
        fields: They and their parts, each mixed one before its own.
        comm: The communicator of their mesh.
    """

    def __init__(self, w: Any) -> None:
        functions = [w] if isinstance(w, fem.Function) else w
        if not (
            isinstance(functions, Sequence)
            and functions
            and all(isinstance(function, fem.Function) for function in functions)
        ):
            raise TypeError(
                "w must be the solution: the mixed Function, or the sequence of its blocks; "
                f"not a {type(w).__name__}."
            )
        self.blocks: list[Field] = []
        for function in functions:
            start = self.blocks[-1].components.stop if self.blocks else 0
            self.blocks.append(_whole(function, start))
        self.fields = [field for block in self.blocks for field in _with_parts(block)]
        self.comm = functions[0].function_space.mesh.comm

    def field_of(self, component: int) -> Field:
        """The unmixed field that has a component."""
        return [field for field in self.fields if component in field.components][-1]

    def start_of_argument(self, argument: ufl.Argument, position: int | None) -> int:
        """The first component of a test or trial function, given its block's row or column."""
        element, space = argument.ufl_element(), argument.ufl_function_space()
        options = self.blocks
        if len(options) == 1 and options[0].element != element:
            options = [field for field in self.fields if len(field.path) == 1]
        elif element.is_mixed and element.sub_elements == [b.element for b in options]:
            if all(block.domain == space.ufl_domain() for block in options):
                return 0
        fitting = [f for f in options if f.element == element and f.domain == space.ufl_domain()]
        if len(fitting) > 1:
            fitting = [f for f in fitting if f.block.function_space is space] or fitting
        if len(fitting) > 1:
            place = position if argument.part() is None else argument.part()
            fitting = [f for f in fitting if options.index(f) == place]
        if not fitting:
            raise ValueError(
                f"w has no block in the space of the equation's {element} function. Pass the "
                "solution of these very forms: the mixed Function, or all of its blocks in order."
            )
        return fitting[0].start

    def shares_values(self, function: fem.Function) -> list[bool]:
        """For each block, whether a function is seen on this rank to use the same array."""
        return [
            function is b.block or np.may_share_memory(function.x.array, b.block.x.array)
            for b in self.blocks
        ]

    def start_of_view(self, function: fem.Function, shared: Sequence[bool]) -> int | None:
        """The first component of a function that is the solution or a part of it."""
        path = tuple(function.function_space.component())
        for block in (b for b, shares in zip(self.blocks, shared, strict=True) if shares):
            root = tuple(block.block.function_space.component())
            if root[: len(path)] == path and len(root) > len(path):
                # The user passed the parts of this function.
                if function.ufl_element().sub_elements == [b.element for b in self.blocks]:
                    return 0
            for field in (f for f in self.fields if f.block is block.block):
                if root + field.path == path:
                    return field.start
                if root + field.path == path[:-1] and not field.element.is_mixed:
                    return field.start + path[-1]
        if any(shared):
            raise ValueError(
                "w holds only some parts of a mixed function that the forms use; pass all of it."
            )
        return None
