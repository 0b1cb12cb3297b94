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
    """All that a ``Sampler`` needs, with each cell shrunk to its midpoint."""

    affine = True

    def __init__(self, msh: mesh.Mesh, cells: np.ndarray) -> None:
        self.source = self.msh = msh
        self.parents = self.order = cells
        self.order_index = np.zeros_like(cells)
        self.dim = msh.topology.dim
        self.midpoint = np.mean(basix.geometry(msh.basix_cell()), axis=0, keepdims=True)

    def locate(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.midpoint, (len(rows), points.shape[-2], self.dim))


def midpoint_values(expr: ufl.core.expr.Expr, msh: mesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """Those of a scalar expression in some cells. Call it on every rank."""
    whole = _WholeCells(msh, cells)
    return Sampler(expr, cast(Simplices, whole)).at(slice(None), whole.midpoint / 2)[:, 0]
