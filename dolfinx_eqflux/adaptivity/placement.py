"""Placing the nodes of a refined mesh: on the true walls, with straight edges and no fold."""

import basix
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem

from dolfinx_eqflux.adaptivity.children import Children
from dolfinx_eqflux.adaptivity.snapping import Snap, snapped
from dolfinx_eqflux.cells.connections import Connections, flagged
from dolfinx_eqflux.cells.folds import adjugates, orientations
from dolfinx_eqflux.cells.maps import CellMaps, lagrange
from dolfinx_eqflux.compat import geometry_dofmap
from dolfinx_eqflux.elements.polynomials import hats

__all__ = ["Placement"]

# A cell is squeezed below this share of its volume, or of its Jacobian's largest value.
_SQUEEZED = 0.25
# A barycentric coordinate above this is not zero.
_INSIDE = 1e-9
_SPREADING = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8}


class Placement:
    """Moves the nodes of ``children.msh`` in place. All of it is collective.

    The boundary, the tagged facets and those between regions of different tags keep their shape.
    """

    def __init__(
        self, children: Children, facet_tags: mesh.MeshTags | None, regions: list[mesh.MeshTags]
    ) -> None:
        self._msh, self._maps = children.msh, CellMaps(children.msh)
        cells, self._element = Connections(self._msh), self._maps.element
        count, dim = len(cells.order), cells.dim
        self._dofmap, self._x = geometry_dofmap(self._msh)[:count], self._msh.geometry.x[:, :dim]
        self._hats, self._local = hats(self._element.points), len(children.coordinates)
        self._turns = np.sign(_volumes(children.coordinates[:count]))
        # How many of its parent's vertices each node lies between.
        self._spans = np.count_nonzero(self._hats @ children.weights[:count] > _INSIDE, axis=2)

        held = cells.exterior.copy()
        for tags in regions:
            values = np.repeat(children.table(tags)[:count].astype(float), dim + 1, axis=1)
            held |= (cells.sums(dim - 1, cells.facets, values)[cells.facets] != 2 * values).any(
                axis=2
            )
        held = np.take_along_axis(held, cells.order.argsort(axis=1), 1)
        self._table = np.zeros((*held.shape, 2))
        if facet_tags is not None:
            self._table = children.table(facet_tags)[:count]
        self._held = self._nodes_on(held | (self._table[..., 0] != 0))
        self._move(self._x)

    def snap(self, snap: Snap) -> tuple[np.ndarray, np.ndarray]:
        """Move the new nodes onto their walls, and make room for them if that is needed.

        Returns:
            Whether each local cell is squeezed, and whether it is folded.
        """
        comm, start = self._msh.comm, self._x.copy()
        new, (tagged, values) = self._nodes(self._spans > 1), self._table.transpose(2, 0, 1)
        new[self._msh.geometry.index_map().size_local :] = False
        on = {tag: self._nodes_on((tagged != 0) & (values == tag)) & new for tag in snap}
        self._move(snapped(comm, snap, self._msh.geometry.x, on)[:, : start.shape[1]])
        squeezed, folded = self._faults()
        if snap and comm.allreduce(int(squeezed.sum())):
            shift = self._x - start
            self._move(start)
            self._move(start + self._spread(shift))
            squeezed, folded = self._faults()
        return squeezed, folded

    def straighten(self) -> None:
        """Straighten the edges that no wall or parent bends, unless that squeezes a cell."""
        if self._element.degree == 1:
            return
        safe, dofmap = self._x.copy(), geometry_dofmap(self._msh)
        count, width = len(self._dofmap), self._hats.shape[1]
        on_edges = np.count_nonzero(self._hats > _INSIDE, axis=1) <= 2
        bent = self._maps.bulges.any(axis=2)
        kept = self._held | self._nodes(bent & (self._spans == 2))
        # Nodes inside faces and cells follow the quadratic through the edges' midpoints.
        quadratic = lagrange(self._element.cell_type, 2)
        blend = _table(quadratic, self._element.points) @ _table(self._element, quadratic.points)
        while True:
            nodes = self._hats @ safe[dofmap[:, :width]]
            nodes = np.where(kept[dofmap, None], safe[dofmap], nodes)
            inner = nodes[:, :1] + blend @ (nodes - nodes[:, :1])
            self._x[dofmap] = np.where((kept[dofmap] | on_edges)[..., None], nodes, inner)
            self._move(self._x)
            bad = self._folded(2 * _SQUEEZED) & ~kept[dofmap[:count, width:]].all(axis=1)
            if not self._msh.comm.allreduce(int(bad.sum())):
                return
            kept |= self._nodes(bad)

    def _faults(self) -> tuple[np.ndarray, np.ndarray]:
        volumes = _volumes(self._x[self._dofmap]) * self._turns
        folded = self._folded() | (volumes <= 0)
        squeezed = folded | (volumes < _SQUEEZED * np.abs(_volumes(self._maps.nodes)))
        ghosts = (0, self._local - len(folded))
        return np.pad(squeezed, ghosts), np.pad(folded, ghosts)

    def _folded(self, *margin: float) -> np.ndarray:
        maps = CellMaps(self._msh)
        folded, rows = np.zeros_like(maps.bulged), maps.bulged
        folded[rows] = orientations(self._element, maps.nodes[rows], *margin) != self._turns[rows]
        return folded

    def _spread(self, shift: np.ndarray) -> np.ndarray:
        """The harmonic extension from the held nodes, under which thin layers move as one."""
        space = fem.functionspace(self._msh, self._msh.ufl_domain().ufl_coordinate_element())
        dofs = np.empty(len(shift), dtype=np.int32)
        dofs[geometry_dofmap(self._msh)] = space.dofmap.list
        given = fem.Function(space, dtype=np.float64)
        given.x.array.reshape(shift.shape)[dofs] = shift
        u, v, dx = (
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
            ufl.dx(degree=2 * self._element.degree),
        )
        extension = LinearProblem(
            ufl.inner(ufl.grad(u), ufl.grad(v)) * dx,
            ufl.inner(fem.Constant(self._msh, np.zeros(shift.shape[1])), v) * dx,
            bcs=[fem.dirichletbc(given, np.sort(dofs[self._held]))],
            petsc_options=_SPREADING,
            petsc_options_prefix="snap_of_eqflux_",
        ).solve()
        return np.where(self._held[:, None], shift, extension.x.array.reshape(shift.shape)[dofs])

    def _nodes(self, chosen: np.ndarray) -> np.ndarray:
        """From a mask on the owned cells (n,) or their nodes (n, N), one on the local nodes."""
        return flagged(self._msh.geometry.index_map(), self._dofmap[chosen])

    def _nodes_on(self, facets: np.ndarray) -> np.ndarray:
        return self._nodes(facets @ (self._hats.T < _INSIDE))

    def _move(self, positions: np.ndarray) -> None:
        """Put the nodes where their owners say."""
        vector = la.vector(self._msh.geometry.index_map(), positions.shape[1])
        vector.array[:] = positions.ravel()
        vector.scatter_forward()
        self._x[:] = vector.array.reshape(positions.shape)


def _volumes(nodes: np.ndarray) -> np.ndarray:
    """The signed determinants of the straight simplices through the vertices."""
    return adjugates(nodes[:, 1 : nodes.shape[2] + 1] - nodes[:, :1])[1]


def _table(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    return element.tabulate(0, points)[0, :, :, 0]
