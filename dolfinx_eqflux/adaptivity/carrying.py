"""Cell tags and functions, from a mesh to its refinement."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from dolfinx_eqflux.adaptivity.children import Children
from dolfinx_eqflux.cells.sampling import is_polynomial
from dolfinx_eqflux.private import are_tags_of

__all__ = ["carried", "check_carry"]


def check_carry(msh: mesh.Mesh, carry: Any) -> None:
    """Accept only a sequence of cell tags and piecewise polynomial functions on the mesh."""
    if not isinstance(carry, Sequence):
        raise TypeError(
            f"carry must be a list of cell tags and Functions, not a {type(carry).__name__}; "
            "put even a single one in a list."
        )
    for index, item in enumerate(carry):
        name = f"carry[{index}]"
        if isinstance(item, mesh.MeshTags):
            if item.dim != msh.topology.dim:
                raise ValueError(
                    f"{name} marks entities of dimension {item.dim}; carry takes tags of cells, "
                    "and those of facets go in facet_tags."
                )
            own = are_tags_of(item, msh)
        elif isinstance(item, fem.Function):
            if not is_polynomial(item.ufl_element()):
                raise NotImplementedError(
                    f"{name} is in a macro or quadrature element; put it in a DG space first."
                )
            own = item.function_space.mesh.ufl_domain() == msh.ufl_domain()
        else:
            raise TypeError(f"{name} must be cell tags or a Function, not a {type(item).__name__}.")
        if not own:
            raise ValueError(f"{name} belongs to a different mesh; pass one made with msh.")


def carried(children: Children, item: mesh.MeshTags | fem.Function) -> mesh.MeshTags | fem.Function:
    """The same tags, or the function's interpolant in the same element. Collective."""
    if isinstance(item, mesh.MeshTags):
        return children.tags(item)
    space = fem.functionspace(children.msh, item.ufl_element())
    function = fem.Function(space, name=item.name, dtype=item.x.array.dtype)
    _interpolate(children, item, function)
    function.x.scatter_forward()
    return function


def _interpolate(children: Children, old: fem.Function, new: fem.Function) -> None:
    """Go through a DG space, whose dofs need no orientation and so can travel cell by cell."""
    if parts := old.function_space.num_sub_spaces:
        for part in range(parts):
            _interpolate(children, old.sub(part), new.sub(part))
        return
    source, shape = children.source, old.ufl_shape
    degree = old.ufl_element().embedded_superdegree
    element = basix.ufl.element("DG", source.basix_cell(), degree, shape=shape or None)
    broken = fem.Function(fem.functionspace(source, element), dtype=old.x.array.dtype)
    broken.interpolate(old)
    owned, size = source.topology.index_map(source.topology.dim).size_local, int(np.prod(shape))
    dofs = broken.x.array.reshape(-1, size)[broken.function_space.dofmap.list[:owned]]
    points = new.function_space.element.interpolation_points
    values = children.evaluate(element.basix_element, dofs, points)
    new.interpolate(lambda _: np.ascontiguousarray(values.reshape(-1, size).T))
