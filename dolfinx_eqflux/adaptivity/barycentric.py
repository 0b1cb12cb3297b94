"""The barycentric split of a mesh, and the ways between it and its macro cells.

Child i of a macro cell has the barycentre in place of vertex i, so its facet i is the macro cell's
facet i. Its ``original_cell_index`` is (dim + 1) * (global number of the macro cell) + i.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.adaptivity.transfer import Route, cell_values, tags_by_cell, tags_from_cells
from dolfinx_eqflux.cells.functions import cell_function
from dolfinx_eqflux.cells.geometry import SIMPLICES, check_mesh
from dolfinx_eqflux.cells.maps import CellMaps
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.compat import cell_partitioner, geometry_dofmap

__all__ = ["barycentric_refine", "barycentric_tags", "macro_indicators"]


def barycentric_refine(msh: mesh.Mesh) -> mesh.Mesh:
    """Split each triangle into three, or each tetrahedron into four, at its barycentre.

    Args:
        msh: The macro mesh, of straight triangles or tetrahedra.

    Returns:
        The split mesh, on which the Scott-Vogelius pair is stable. It is partitioned anew, with
        ghost cells across facets.
    """
    _check_macro_mesh(msh)
    dim, comm = msh.topology.dim, msh.comm
    corners = _corners(msh)
    node_map = msh.geometry.index_map()
    nodes = geometry_dofmap(msh)[: len(corners), : dim + 1]
    numbers = node_map.local_to_global(nodes.ravel()).reshape(nodes.shape)

    # Each rank lists its own nodes and then its barycentres, which shifts later ranks' nodes.
    node_ends, cell_ends = np.cumsum(comm.allgather((node_map.size_local, len(corners))), axis=0).T
    cell_starts = np.concatenate([[0], cell_ends[:-1]])
    numbers = numbers + cell_starts[np.searchsorted(node_ends, numbers, side="right")]
    centres = node_ends[comm.rank] + cell_starts[comm.rank] + np.arange(len(corners))
    children = np.where(np.eye(dim + 1, dtype=bool), centres[:, None, None], numbers[:, None, :])
    points = np.vstack([msh.geometry.x[: node_map.size_local, :dim], corners.mean(axis=1)])

    domain = ufl.Mesh(basix.ufl.element("Lagrange", msh.basix_cell(), 1, shape=(dim,)))
    partitioner = cell_partitioner(mesh.GhostMode.shared_facet)
    return mesh.create_mesh(comm, children.reshape(-1, dim + 1), domain, points, partitioner)


def barycentric_tags(msh: mesh.Mesh, split: mesh.Mesh, facet_tags: mesh.MeshTags) -> mesh.MeshTags:
    """Carry facet tags from a macro mesh onto its split.

    Args:
        msh: The macro mesh.
        split: The result of ``barycentric_refine(msh)``.
        facet_tags: Tags of boundary or interior facets of ``msh``.

    Returns:
        The tags of the same facets in ``split``. Facets inside a macro cell have none.
    """
    _route_to_children(msh, split, "split")
    macro = tags_by_cell(msh, facet_tags)
    count = msh.topology.dim + 1
    table = np.where(np.eye(count, dtype=bool)[:, :, None], macro[:, None], 0)
    return tags_from_cells(split, table.reshape(-1, count, 2), facet_tags)


def macro_indicators(msh: mesh.Mesh, indicators: fem.Function) -> fem.Function:
    """Give each macro cell the mean of its children's indicators.

    Refine the macro mesh and split it again: refining the split mesh would lose its structure.

    Args:
        msh: The macro mesh.
        indicators: A DG0 function on ``barycentric_refine(msh)``.

    Returns:
        A DG0 function on ``msh``, for ``mark``.
    """
    values = cell_values(indicators)
    route = _route_to_children(msh, indicators.function_space.mesh, "The mesh of indicators")
    means = route.deliver(values).reshape(-1, msh.topology.dim + 1).mean(axis=1)
    return cell_function(msh, means, indicators.name)


def _check_macro_mesh(msh: mesh.Mesh) -> None:
    check_mesh(msh)
    if (cell := msh.topology.cell_name()) not in SIMPLICES:
        raise NotImplementedError(
            f"msh has {cell} cells, which have no barycentric split; use triangles or tetrahedra."
        )
    if msh.comm.allreduce(int(CellMaps(msh).bulged.sum())):
        raise NotImplementedError(
            "msh has curved cells, which the barycentric split would straighten; use a "
            "first-order geometry."
        )


def _corners(msh: mesh.Mesh) -> np.ndarray:
    """The vertex coordinates of the owned cells, of shape (cells, dim + 1, dim)."""
    dim = msh.topology.dim
    owned = msh.topology.index_map(dim).size_local
    return msh.geometry.x[:, :dim][geometry_dofmap(msh)[:owned, : dim + 1]]


def _route_to_children(msh: mesh.Mesh, split: mesh.Mesh, name: str) -> Route:
    """The route from the children of owned macro cells to the owned cells of a true split."""
    _check_macro_mesh(msh)
    if not isinstance(split, mesh.Mesh):
        raise TypeError(f"{name} must be a DOLFINx mesh, not a {type(split).__name__}.")
    message = f"{name} is not the split of msh; make it with barycentric_refine(msh)."
    dim = msh.topology.dim
    size = (dim + 1) * msh.topology.index_map(dim).size_global
    if split.topology.dim != dim or split.topology.index_map(dim).size_global != size:
        raise ValueError(message)
    macro, children = _corners(msh), _corners(split)
    numbers = split.topology.original_cell_index[: len(children)]
    route = Route(msh.comm, (dim + 1) * len(macro), numbers)
    means = route.deliver(children.mean(axis=1)).reshape(macro.shape).mean(axis=1)
    gaps = np.abs(means - macro.mean(axis=1)).max(axis=1)
    require(msh.comm, (gaps <= 1e-12 * np.abs(macro).max(axis=(1, 2))).all(), message)
    return route
