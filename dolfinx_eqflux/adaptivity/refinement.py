"""Local refinement that rebalances the mesh and keeps its facet tags."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from dolfinx_eqflux.adaptivity.transfer import tags_by_cell, tags_from_cells
from dolfinx_eqflux.cells.geometry import check_mesh
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.compat import geometry_dofmap

__all__ = ["refine"]


def refine(
    msh: mesh.Mesh, cells: npt.ArrayLike, facet_tags: mesh.MeshTags | None = None
) -> tuple[mesh.Mesh, mesh.MeshTags | None]:
    """Halve every edge of the given cells, and as many others as keep the mesh conforming.

    Args:
        msh: A mesh of triangles or tetrahedra.
        cells: Local indices of the cells to refine, as ``mark`` gives them.
        facet_tags: Tags of boundary or interior facets of ``msh``.

    Returns:
        The refined mesh, partitioned anew with ghost cells across facets, and its facet tags
        (``None`` if none were given). If no rank names a cell, ``msh`` and ``facet_tags``
        themselves.
    """
    check_mesh(msh)
    dim = msh.topology.dim
    if geometry_dofmap(msh).shape[1] != dim + 1:
        raise NotImplementedError("msh has a higher-order geometry; refine a first-order one.")
    marked = _as_cells(msh, cells)
    table = None if facet_tags is None else tags_by_cell(msh, facet_tags)
    if not msh.comm.allreduce(len(marked)):
        return msh, facet_tags

    msh.topology.create_entities(1)
    msh.topology.create_connectivity(dim, 1)
    refined, parent_cells, parent_facets = mesh.refine(
        msh,
        mesh.compute_incident_entities(msh.topology, marked, dim, 1),
        mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2),
        mesh.RefinementOption.parent_cell_and_facet,
    )
    if facet_tags is None or table is None:
        return refined, None

    # The parents are listed for the children as they were before the partitioning, which is why
    # DOLFINx's transfer_meshtag cannot be used. A facet inside its parent cell has the parent -1.
    parent_facets = parent_facets.reshape(-1, dim + 1)
    table = table[parent_cells[:, None], parent_facets]
    table[parent_facets < 0] = 0
    return refined, tags_from_cells(refined, table, facet_tags.name)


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
