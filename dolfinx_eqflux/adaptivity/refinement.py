"""Local refinement that rebalances the mesh, follows its walls and carries its data along."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from dolfinx_eqflux.adaptivity.carrying import carried, check_carry
from dolfinx_eqflux.adaptivity.children import Children
from dolfinx_eqflux.adaptivity.placement import Placement
from dolfinx_eqflux.adaptivity.snapping import Snap, check_snap
from dolfinx_eqflux.adaptivity.transfer import tags_by_cell
from dolfinx_eqflux.cells.connections import cell_entities, flagged
from dolfinx_eqflux.cells.geometry import SIMPLICES, check_mesh
from dolfinx_eqflux.cells.maps import coordinate_element
from dolfinx_eqflux.checks import require, worst_place

__all__ = ["refine"]

# Each further attempt refines twice as many layers of cells around those that would be squeezed.
_ATTEMPTS = 6


def refine(
    msh: mesh.Mesh,
    cells: npt.ArrayLike,
    facet_tags: mesh.MeshTags | None = None,
    *,
    snap: Snap | None = None,
    carry: Sequence[mesh.MeshTags | fem.Function] = (),
) -> tuple[Any, ...]:
    """Halve every edge of the given cells, and as many others as keep the mesh conforming.

    Args:
        msh: A mesh of triangles or tetrahedra, straight or curved.
        cells: Local indices of the cells to refine, as ``mark`` gives them.
        facet_tags: Tags of boundary or interior facets of ``msh``.
        snap: For some of those tags, a function from points (3, n) to their places on the true
            wall. It moves the new nodes of the facets with that tag.
        carry: Cell tags and ``Function``s on ``msh``.

    Returns:
        ``(mesh, facet_tags, *carried)``. The mesh has the geometry's degree of ``msh`` and no
        folded cell, and is partitioned anew with ghost cells across facets. The facet tags are
        ``None`` if none were given. If no rank names a cell, the arguments themselves.
    """
    check_mesh(msh)
    if (cell := msh.topology.cell_name()) not in SIMPLICES:
        raise NotImplementedError(
            f"msh has {cell} cells, and DOLFINx cannot refine quadrilaterals and hexahedra "
            "locally. Use triangles or tetrahedra, or mesh again with smaller cells."
        )
    marked = _as_cells(msh, cells)
    table = None if facet_tags is None else tags_by_cell(msh, facet_tags)
    snap = check_snap(msh.comm, snap, table)
    check_carry(msh, carry)
    if not msh.comm.allreduce(len(marked)):
        return msh, facet_tags, *carry

    if snap or coordinate_element(msh).degree > 1:
        regions = [item for item in carry if isinstance(item, mesh.MeshTags)]
        children = _placed_children(msh, marked, facet_tags, snap, regions)
    else:
        children = Children(msh, marked)
    tags = None if facet_tags is None else children.tags(facet_tags)
    return children.msh, tags, *(carried(children, item) for item in carry)


def _placed_children(
    msh: mesh.Mesh,
    marked: np.ndarray,
    facet_tags: mesh.MeshTags | None,
    snap: Snap,
    regions: list[mesh.MeshTags],
) -> Children:
    """Refine, and refine more around any cell that cannot follow its wall."""
    vertices, vertex_map = cell_entities(msh, 0), msh.topology.index_map(0)
    for attempt in range(_ATTEMPTS):
        children = Children(msh, marked)
        placement = Placement(children, facet_tags, regions)
        squeezed, folded = placement.snap(snap)
        crowded = children.parents_of(squeezed)
        for _ in range(2**attempt):
            crowded = np.flatnonzero(flagged(vertex_map, vertices[crowded])[vertices].any(axis=1))
        if not msh.comm.allreduce(len(np.setdiff1d(crowded, marked))):
            break
        marked = np.union1d(marked, crowded).astype(np.int32)
    found, place = worst_place(msh.comm, folded, children.coordinates.mean(axis=1))
    if found:
        raise ValueError(
            f"Following the wall would fold the cell near {place}. Start from a mesh with shorter "
            "cells along that wall, and check that any snap gives the nearest point of it."
        )
    placement.straighten()
    return children


def _as_cells(msh: mesh.Mesh, cells: npt.ArrayLike) -> np.ndarray:
    indices = np.asarray(cells)
    integers = indices.ndim == 1 and (indices.size == 0 or indices.dtype.kind in "iu")
    if not msh.comm.allreduce(integers, op=MPI.LAND):
        raise TypeError("cells must be a flat array of integer cell indices, as mark returns.")
    cell_map = msh.topology.index_map(msh.topology.dim)
    require(
        msh.comm,
        ((indices >= 0) & (indices < cell_map.size_local + cell_map.num_ghosts)).all(),
        "cells holds an index that is not a local cell of msh. If the indicators are on a "
        "barycentric split, mark macro_indicators(msh, indicators).",
    )
    return np.unique(indices).astype(np.int32)
