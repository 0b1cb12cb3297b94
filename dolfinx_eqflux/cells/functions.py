"""From values on cells to DOLFINx's functions."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from dolfinx_eqflux.private import compiled

__all__ = ["cell_function"]

# Each new space and each new vector takes MPI communicators, of which there may be only 2,048.
# Copies take none. These parts do not refer to the Python mesh, so they go when it does.
_ZEROS: WeakKeyDictionary[mesh.Mesh, tuple[ufl.AbstractFiniteElement, Any, la.Vector]]
_ZEROS = WeakKeyDictionary()


def cell_function(msh: mesh.Mesh, values: np.ndarray, name: str) -> fem.Function:
    """The DG0 function with the given values on the owned cells. Collective.

    All those on one mesh share their space and their communicators, so any number may be kept.
    """
    if msh not in _ZEROS:
        space = fem.functionspace(msh, ("DG", 0))
        _ZEROS[msh] = (space.ufl_element(), compiled(space), la.vector(space.dofmap.index_map))
    element, shared_space, zeros = _ZEROS[msh]
    function = fem.Function(fem.FunctionSpace(msh, element, shared_space), zeros).copy()
    function.name = name
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function
