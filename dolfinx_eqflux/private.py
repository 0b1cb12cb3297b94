"""All that the package uses of Basix's, UFL's, DOLFINx's and numba's private API."""

from typing import Any

import basix.ufl
import ufl
from dolfinx import fem, mesh
from numba.core import cgutils

__all__ = ["RenamedElement", "are_tags_of", "cgutils", "compiled", "with_operands"]


class RenamedElement(basix.ufl._BasixElement):
    """A base for elements that change a Basix element's map.

    Compiled forms are cached by an element's name, so it must differ from the plain element's.
    """

    def __init__(self, element: basix.finite_element.FiniteElement, name: str) -> None:
        super().__init__(element)
        self._repr: str = f"{name} ({self._repr})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and super().__eq__(other)

    def __hash__(self) -> int:
        return super().__hash__()


def with_operands(node: ufl.core.expr.Expr, *operands: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The node's operator on other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def compiled(wrapper: mesh.Mesh | fem.FunctionSpace) -> Any:
    """The C++ object inside; a ``DirichletBC`` gives only those."""
    return wrapper._cpp_object


def are_tags_of(tags: mesh.MeshTags, msh: mesh.Mesh) -> bool:
    """Whether the tags were made with this mesh."""
    return tags._cpp_object.topology is msh.topology._cpp_object
