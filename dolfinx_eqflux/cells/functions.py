"""From values on cells to DOLFINx's functions."""

import numpy as np
from dolfinx import fem, mesh

__all__ = ["cell_function"]


def cell_function(msh: mesh.Mesh, values: np.ndarray, name: str) -> fem.Function:
    """The DG0 function with the given values on the owned cells."""
    function = fem.Function(fem.functionspace(msh, ("DG", 0)), name=name, dtype=np.float64)
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function
