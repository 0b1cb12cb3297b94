"""A solution on ``cells.msh``, carried to the user's mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.simplices import Simplices

__all__ = ["on_source"]


def on_source(cells: Simplices, function: fem.Function) -> fem.Function:
    """The same function on the user's mesh, which must be one of simplices. Collective.

    If it takes two values where cells touch only at a vertex or an edge, its space is DG.
    """
    if cells.msh is cells.source:
        return function
    element = function.ufl_element()
    degree = element.embedded_superdegree
    broken = cells.to_function(project(cells, function, degree, 2 * degree), degree, on_source=True)
    broken.name = function.name
    joined = fem.Function(fem.functionspace(cells.source, element), name=function.name)
    joined.interpolate(broken)
    joined.x.scatter_forward()
    again = fem.Function(broken.function_space)
    again.interpolate(joined)
    gap, size = (
        cells.msh.comm.allreduce(np.abs(part).max(initial=0.0), op=MPI.MAX)
        for part in (again.x.array - broken.x.array, broken.x.array)
    )
    return joined if gap <= tolerances.DATA_ROUND_OFF * size else broken
