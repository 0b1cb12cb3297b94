"""Sorts cells and facets into regions on which the same integrals act."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from dolfinx_eqflux.private import are_tags_of
from dolfinx_eqflux.problem.forms.expansion import Term

__all__ = ["cell_facets", "covered", "distinct_rows", "is_everywhere", "measure_name"]

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}


def _ids(term: Term) -> tuple[int | str, ...]:
    ids = term.integral.subdomain_id()
    return ids if isinstance(ids, tuple) else (ids,)


def is_everywhere(term: Term) -> bool:
    """Whether its measure has no tag."""
    return any(isinstance(i, str) for i in _ids(term))


def measure_name(term: Term) -> str:
    """As the user writes it."""
    kind = term.integral.integral_type()
    tags = "" if is_everywhere(term) else f"({term.integral.subdomain_id()})"
    return _MEASURES.get(kind, kind) + tags


def cell_facets(msh: mesh.Mesh) -> np.ndarray:
    """The facets of each local cell: (cells, facets of a cell)."""
    topology = msh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    count = len(msh.ufl_cell().sub_entities(topology.dim - 1))
    return topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)


def covered(term: Term, msh: mesh.Mesh) -> np.ndarray:
    """How often a tagged cell or boundary integral counts each local cell or facet."""
    on_cells, tags = term.integral.integral_type() == "cell", term.tags
    dim = msh.topology.dim - (not on_cells)
    index_map = msh.topology.index_map(dim)
    if isinstance(tags, list):
        found = [np.asarray(entities) for i, entities in tags if i in _ids(term)]
        if not on_cells:
            found = [cell_facets(msh)[tuple(pairs.reshape(-1, 2).T)] for pairs in found]
    elif isinstance(tags, mesh.MeshTags) and tags.dim == dim and are_tags_of(tags, msh):
        found = [tags.find(i) for i in _ids(term)]
    else:
        raise ValueError(
            f"The equation's measure {measure_name(term)} has no tags of this mesh's "
            f"{'cells' if on_cells else 'facets'}. Make it with ufl.Measure(..., "
            "subdomain_data=tags), for the solve too."
        )
    entities = np.concatenate([np.zeros(0, dtype=np.int32), *found])
    return np.bincount(entities, minlength=index_map.size_local + index_map.num_ghosts)


def distinct_rows(comm: MPI.Comm, traits: np.ndarray) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """The distinct rows of integer ``traits`` (n, k) on all ranks, and which each row is."""
    labels = np.zeros(len(traits), dtype=np.int64)
    for column in traits.T:  # Much faster than sorting rows.
        codes = labels * (int(column.max(initial=0)) + 1) + column
        labels = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
    examples = np.zeros(labels.max(initial=-1) + 1, dtype=np.int64)
    examples[labels] = np.arange(len(labels))
    own = [tuple(row) for row in traits[examples].tolist()]
    rows = sorted({row for part in comm.allgather(own) for row in part})
    return rows, np.array([rows.index(row) for row in own], dtype=np.int64)[labels]
