"""Carrying per-cell data and tags to a mesh that has been partitioned anew.

DOLFINx numbers the cells that a mesh was made from rank by rank, and remembers each cell's number
in ``original_cell_index``. Data is laid out in that order and fetched by that number.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh

from dolfinx_eqflux.cells.connections import cell_entities
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.private import are_tags_of

__all__ = [
    "Route",
    "cell_values",
    "tag_table",
    "tags_by_cell",
    "tags_from_cells",
    "tags_from_table",
]


class Route:
    """The way between the rows of a distributed array and the ranks that refer to them.

    Args:
        comm: The communicator.
        num_rows: The number of rows on this rank; rows are numbered rank by rank.
        indices: The global numbers of the rows that this rank refers to.
    """

    def __init__(self, comm: MPI.Comm, num_rows: int, indices: np.ndarray) -> None:
        starts = np.cumsum([0, *comm.allgather(num_rows)])
        self._comm, self._num_rows = comm, num_rows
        self._order = np.argsort(indices)
        wanted = np.asarray(indices, dtype=np.int64)[self._order]
        self._asked = np.diff(np.searchsorted(wanted, starts))
        self._served = np.array(comm.alltoall(self._asked.tolist()))
        self._rows = self._exchange(wanted, self._asked, self._served) - starts[comm.rank]

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """Given this rank's rows, return the row of each index."""
        received = self._exchange(rows[self._rows], self._served, self._asked)
        result = np.empty_like(received)
        result[self._order] = received
        return result

    def deliver(self, values: np.ndarray) -> np.ndarray:
        """Give each row the sum of the values of the indices that refer to it."""
        rows = np.zeros((self._num_rows, *values.shape[1:]), dtype=values.dtype)
        np.add.at(rows, self._rows, self._exchange(values[self._order], self._asked, self._served))
        return rows

    def _exchange(self, data: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = int(np.prod(data.shape[1:]))
        result = np.empty((received.sum(), *data.shape[1:]), dtype=data.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(data), sent * width], [result, received * width])
        return result


def cell_values(indicators: fem.Function) -> np.ndarray:
    """Check the indicators, and return their value on each owned cell."""
    if not isinstance(indicators, fem.Function):
        raise TypeError(
            f"indicators must be a DG0 Function, not a {type(indicators).__name__}; "
            "pass estimate.indicators, or the .indicators of a quantity."
        )
    space = indicators.function_space
    if indicators.ufl_shape != () or space.ufl_element().embedded_superdegree != 0:
        raise ValueError("indicators must have one value a cell; pass a scalar DG0 Function.")
    if np.iscomplexobj(indicators.x.array):
        raise TypeError("indicators is complex; pass real cell norms.")
    topology, comm = space.mesh.topology, space.mesh.comm
    dofs = space.dofmap.list[: topology.index_map(topology.dim).size_local].ravel()
    values = indicators.x.array[dofs].astype(np.float64)
    require(comm, np.isfinite(values).all(), "indicators is not finite; check what computed it.")
    require(comm, (values >= 0).all(), "indicators has negative values; pass cell norms.")
    return values


def tags_by_cell(msh: mesh.Mesh, facet_tags: mesh.MeshTags) -> np.ndarray:
    """Check facet tags, and give their ``tag_table``."""
    if not isinstance(facet_tags, mesh.MeshTags):
        raise TypeError(f"facet_tags must be MeshTags, not a {type(facet_tags).__name__}.")
    dim = msh.topology.dim
    if facet_tags.dim != dim - 1:
        raise ValueError(
            f"facet_tags marks entities of dimension {facet_tags.dim}; "
            f"pass tags of facets, which have dimension {dim - 1}."
        )
    if not are_tags_of(facet_tags, msh):
        raise ValueError("facet_tags belongs to a different mesh; pass the tags made with msh.")
    return tag_table(msh, facet_tags)


def tag_table(msh: mesh.Mesh, tags: mesh.MeshTags) -> np.ndarray:
    """For each entity of each owned cell, 1 and its tag, or zeros: (cells, entities, 2)."""
    entities = _entities(msh, tags.dim)[: msh.topology.index_map(msh.topology.dim).size_local]
    # By name, because 64-bit tags come as longlong, which la.vector does not take for int64.
    dtype = np.dtype(tags.values.dtype.name)
    # An entity's owner decides, because tags often leave out the ghosts.
    vector = la.vector(msh.topology.index_map(tags.dim), 2, dtype=dtype)
    table = vector.array.reshape(-1, 2)
    table[:] = 0
    table[tags.indices, 0] = 1
    table[tags.indices, 1] = tags.values
    vector.scatter_forward()
    return table[entities]


def tags_from_table(msh: mesh.Mesh, table: np.ndarray, like: mesh.MeshTags) -> mesh.MeshTags:
    """Tags with the dimension and name of ``like``, from a table for all local cells."""
    tagged = table[..., 0] != 0
    entities, first = np.unique(_entities(msh, like.dim)[tagged], return_index=True)
    tags = mesh.meshtags(msh, like.dim, entities, table[..., 1][tagged][first])
    tags.name = like.name
    return tags


def tags_from_cells(msh: mesh.Mesh, table: np.ndarray, like: mesh.MeshTags) -> mesh.MeshTags:
    """The same from a table of the cells that ``msh`` was made from."""
    route = Route(msh.comm, len(table), msh.topology.original_cell_index)
    return tags_from_table(msh, route.fetch(table), like)


def _entities(msh: mesh.Mesh, dim: int) -> np.ndarray:
    entities = cell_entities(msh, dim)
    msh.topology.create_connectivity(dim, msh.topology.dim)
    return entities
