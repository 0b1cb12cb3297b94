"""Values at the midpoints of the user's own cells, without the cost of ``Simplices``."""

from typing import cast

import basix
import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.simplices import Simplices

__all__ = ["midpoint_values"]


class _WholeCells:
    """All that a ``Sampler`` needs, for points of the mesh's own reference cell."""

    affine = False

    def __init__(self, msh: mesh.Mesh, cells: np.ndarray) -> None:
        self.source = self.msh = msh
        self.parents = self.order = cells
        self.dim = msh.topology.dim

    def locate(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(points, (len(rows), *points.shape[-2:]))


def midpoint_values(expr: ufl.core.expr.Expr, msh: mesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """Those of a scalar expression in some cells. Call it on every rank."""
    midpoint = np.mean(basix.geometry(msh.basix_cell()), axis=0, keepdims=True)
    return Sampler(expr, cast(Simplices, _WholeCells(msh, cells))).at(slice(None), midpoint)[:, 0]
