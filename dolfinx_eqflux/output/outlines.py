"""The cells of a mesh as polygons in a plane: all cells in 2D, and those on a cut in 3D."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

from dolfinx_eqflux.cells.maps import coordinate_element
from dolfinx_eqflux.compat import geometry_dofmap

__all__ = ["Outlines", "outline_cells"]

_CURVED_SEGMENTS = 6  # For each side of a polygon, if the geometry is curved.


@dataclass(frozen=True)
class Outlines:
    """Polygons with a value each. Rank 0 has them all, and the other ranks have none.

    Attributes:
        polygons: (n, points, 2); a polygon with fewer corners repeats one.
        values: (n,).
        axes: The names of the two coordinates.
        cut: In 3D the plane, as in ``"z = 0.4"``; empty in 2D.
    """

    polygons: np.ndarray
    values: np.ndarray
    axes: tuple[str, ...]
    cut: str


def outline_cells(field: fem.Function) -> Outlines:
    """The outlines for a DG0 function. Collective.

    The cut in 3D passes through the cell with the largest value, across the domain's shortest side.
    """
    msh = field.function_space.mesh
    dim, cell = msh.topology.dim, msh.basix_cell()
    owned = msh.topology.index_map(dim).size_local
    values = field.x.array[field.function_space.dofmap.list[:owned, 0]]
    nodes, reference = msh.geometry.x[geometry_dofmap(msh)[:owned]], basix.geometry(cell)
    shown, cut = [0, 1], ""
    if dim == 2:
        ring = reference[[0, 1, 2] if len(reference) == 3 else [0, 1, 3, 2]]
        corners = np.broadcast_to(ring, (owned, *ring.shape))
    else:
        vertices = nodes[:, : len(reference)]
        normal, level = _plane(msh.comm, vertices, values)
        shown, cut = [axis for axis in range(3) if axis != normal], f"{'xyz'[normal]} = {level:.4g}"
        above = vertices[..., normal] > level
        rows = above.any(axis=1) & ~above.all(axis=1)
        nodes, values = nodes[rows], values[rows]
        corners = _sections(cell, vertices[rows][..., normal] - level, vertices[rows][..., shown])
    parts = (_mapped(msh, nodes[..., shown], corners), values)
    polygons, values = (np.concatenate(msh.comm.gather(part) or [part[:0]]) for part in parts)
    return Outlines(polygons, values, tuple("xyz"[axis] for axis in shown), cut)


def _plane(comm: MPI.Comm, vertices: np.ndarray, values: np.ndarray) -> tuple[int, float]:
    """The axis that is normal to the cut, and the cut's place on it."""
    reach = np.array([(sign * vertices).max(axis=(0, 1), initial=-np.inf) for sign in (1, -1)])
    comm.Allreduce(MPI.IN_PLACE, reach, op=MPI.MAX)
    sides = reach.sum(axis=0)
    normal = int(np.flatnonzero(sides <= 1.01 * sides.min())[-1])
    worst = (-np.inf, 0.0)
    if len(values):
        row = np.nan_to_num(values, nan=np.inf).argmax()
        worst = (float(np.nan_to_num(values[row], nan=np.inf)), vertices[row, :, normal].mean())
    return normal, float(comm.allreduce(worst, op=MPI.MAX)[1])


def _sections(cell: basix.CellType, heights: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where the edges cross height zero, in order around each cell: (n, edges, 3) on the reference.

    Args:
        cell: The cells' shape.
        heights: (n, vertices), over the plane.
        places: (n, vertices, 2), in the plane.
    """
    start, end = np.array(basix.topology(cell)[1]).T
    crosses = (heights[:, start] > 0) != (heights[:, end] > 0)
    drops = np.where(crosses, heights[:, start] - heights[:, end], 1.0)
    shares, reference = (heights[:, start] / drops)[..., None], basix.geometry(cell)
    points = (1 - shares) * places[:, start] + shares * places[:, end]
    offsets = points - points.mean(axis=1, keepdims=True, where=crosses[..., None])
    order = np.where(crosses, np.arctan2(offsets[..., 1], offsets[..., 0]), np.inf).argsort(axis=1)
    slots = np.minimum(np.arange(len(start)), crosses.sum(axis=1, keepdims=True) - 1)
    corners = (1 - shares) * reference[start] + shares * reference[end]
    return np.take_along_axis(corners, np.take_along_axis(order, slots, 1)[..., None], 1)


def _mapped(msh: mesh.Mesh, nodes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The images (n, points, 2) of reference polygons, for cells with nodes (n, nodes, 2)."""
    element = coordinate_element(msh)
    segments = _CURVED_SEGMENTS if element.degree > 1 else 1
    if not len(nodes):
        return np.empty((0, segments * corners.shape[1], 2))
    corners = corners[:1] if msh.topology.dim == 2 else corners  # In 2D all are the same.
    shares = np.arange(segments)[:, None] / segments
    points = (1 - shares) * corners[:, :, None] + shares * np.roll(corners, -1, 1)[:, :, None]
    table = element.tabulate(0, points.reshape(-1, corners.shape[2]))
    return table.reshape(len(corners), -1, element.dim) @ nodes
