"""The note that the bound is for a polygon, where that stands for a curved wall."""

import numpy as np

from dolfinx_eqflux.cells.connections import flagged
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.maps import coordinate_element
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.findings import Finding

__all__ = ["polygon_findings"]

# A wall is nearly flat where it turns by more than rounded coordinates do, and by at most an
# octagon's angle.
_LEAST_TURN, _GREATEST_TURN = 1e-3, np.radians(46)
# The indicators gather on cells whose mean square is this many times that of the others.
_GATHERED = 2.0


def polygon_findings(
    cells: Simplices, walls: Facets, indicators: np.ndarray
) -> tuple[Finding, ...]:
    """A note if the indicators (n,) gather at nearly flat wall vertices, or edges. Collective."""
    comm, dim = cells.msh.comm, cells.dim
    ends = cells.local_vertices[walls.vertices]
    ridges, corners = ends, walls.vertices[1]
    if dim == 3:
        ridges = cells.edges(walls.owners, corners, np.roll(corners, 1, axis=1))
    # The warped faces of first-order hexahedra follow a curved wall no better than flat ones.
    chords = ~walls.curved | (coordinate_element(cells.source).degree == 1)
    values = np.column_stack([walls.normals, np.ones(len(walls))]) * chords[:, None]
    sums = cells.sums(dim - 2, ridges, np.repeat(values[:, None], dim, axis=1))[ridges]
    cosines = np.linalg.norm(sums[..., :dim], axis=2) / 2
    kinks = (cosines < np.cos(_LEAST_TURN / 2)) & (cosines > np.cos(_GREATEST_TURN / 2))
    kinks &= sums[..., dim] == 2
    if not comm.allreduce(int(kinks.sum())):
        return ()

    if dim == 3:
        kinks |= np.roll(kinks, -1, axis=1)
    near = flagged(cells.msh.topology.index_map(0), ends[kinks])[cells.local_vertices].any(axis=1)
    squares = indicators**2
    totals = [squares[near].sum(), squares[~near].sum(), near.sum(), (~near).sum()]
    at_kinks, elsewhere, count, others = comm.allreduce(np.array(totals))
    if not at_kinks * max(others, 1) > _GATHERED * elsewhere * count:
        return ()
    scores = np.where(kinks, indicators[walls.owners, None], -1.0)
    place = worst_place(comm, scores, walls.coordinates)[1]
    where, shape = ("vertices", "polygon") if dim == 2 else ("edges", "polygonal surface")
    note = (
        f"The indicators gather at nearly flat {where} of the wall, as near {place}. The bound is "
        f"for the mesh's {shape}: if the true wall is curved, it leaves out the distance to the "
        "flow along that wall, which refinement alone does not reduce. Pass snap= to refine, or "
        "use curved cells (a second-order geometry)."
    )
    return (Finding(note),)
