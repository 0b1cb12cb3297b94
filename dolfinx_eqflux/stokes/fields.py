"""A solution on ``cells.msh`` as arrays, and on the user's mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import hats, num_modes, reordered_bases, vertices

__all__ = ["legendre_coefficients", "on_source"]


def legendre_coefficients(cells: Simplices, function: fem.Function) -> np.ndarray:
    """Those (n, modes, *shape) of a function on ``cells.msh``, at its own degree. Collective."""
    degree, shape = function.ufl_element().embedded_superdegree, function.ufl_shape
    broken = fem.Function(fem.functionspace(cells.msh, ("DG", degree, shape)))
    broken.interpolate(function)
    space, count = broken.function_space, len(cells.volumes)
    bases = reordered_bases(degree, space.element.interpolation_points, cells.orders)
    result = broken.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:count]]
    for index, table in enumerate(np.linalg.inv(bases.mT)):
        rows = cells.order_index == index
        result[rows] = table @ result[rows]
    return result.reshape(count, num_modes(cells.dim, degree), *shape)


def on_source(cells: Simplices, function: fem.Function) -> fem.Function:
    """The same function on the user's mesh, which must be one of simplices. Collective.

    If it takes two values where cells touch only at a vertex or an edge, its space is DG.
    """
    if cells.msh is cells.source:
        return function
    element, coefficients = function.ufl_element(), legendre_coefficients(cells, function)
    degree = element.embedded_superdegree
    space = fem.functionspace(cells.source, ("DG", degree, function.ufl_shape))
    broken = fem.Function(space, name=function.name)
    corners = cells.locate(slice(None), vertices(cells.dim))
    orders = hats(corners.reshape(-1, cells.dim)).argmax(axis=1).reshape(corners.shape[:2])
    bases = reordered_bases(degree, space.element.interpolation_points, cells.orders)
    values = broken.x.array.reshape(-1, space.dofmap.bs)
    coefficients = coefficients.reshape(*coefficients.shape[:2], space.dofmap.bs)
    for order, basis in zip(cells.orders, bases, strict=True):
        rows = (orders == order).all(axis=1)
        values[space.dofmap.list[cells.parents[rows]]] = basis.T @ coefficients[rows]
    broken.x.scatter_forward()

    joined = fem.Function(fem.functionspace(cells.source, element), name=function.name)
    joined.interpolate(broken)
    joined.x.scatter_forward()
    again = fem.Function(space)
    again.interpolate(joined)
    gap, size = (
        cells.msh.comm.allreduce(np.abs(part).max(initial=0.0), op=MPI.MAX)
        for part in (again.x.array - broken.x.array, broken.x.array)
    )
    return joined if gap <= tolerances.DATA_ROUND_OFF * size else broken
