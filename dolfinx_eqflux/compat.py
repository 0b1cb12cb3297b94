"""All that differs between the versions of DOLFINx and UFL."""

from typing import Any

import numpy as np
import ufl
from dolfinx import common, fem, mesh

__all__ = ["bc_space", "cell_name", "geometric_dimension", "geometry_dofmap", "sharing_ranks"]

_TAG = 7412


def geometry_dofmap(msh: mesh.Mesh) -> np.ndarray:
    """The nodes of each cell: (local cells, nodes)."""
    return msh.geometry.dofmaps[0]


def cell_name(cell: ufl.Cell) -> str:
    """The name of a UFL cell."""
    return cell.cellname


def geometric_dimension(domain: ufl.Mesh) -> int:
    """The number of a UFL mesh's coordinates."""
    return domain.geometric_dimension


def sharing_ranks(index_map: common.IndexMap) -> tuple[np.ndarray, np.ndarray]:
    """The other ranks that hold each index, as data and offsets. Collective."""
    sharers = index_map.index_to_dest_ranks(_TAG)
    return sharers.array, sharers.offsets


def bc_space(bc: fem.DirichletBC) -> Any:
    """The C++ space of a condition."""
    return bc.function_space
