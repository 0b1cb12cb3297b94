"""The boundary conditions on the dofs of a pair."""

import numpy as np
from petsc4py import PETSc

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import hats, legendre, quadrature
from dolfinx_eqflux.petsc import sparse_matrix
from dolfinx_eqflux.problem.boundary import Boundary, free_directions
from dolfinx_eqflux.problem.walls import WallValues
from dolfinx_eqflux.stokes.spaces import Spaces

__all__ = ["Constraints", "wall_velocity"]

# Curved facets that meet at under 30 degrees are one smooth wall. This is tan² of half of that.
_SMOOTH = 0.07


def wall_velocity(data: WallValues, spaces: Spaces) -> tuple[np.ndarray, int]:
    """The Legendre coefficients and the degree of a continuous field with the Dirichlet values.

    It keeps each facet's flux if the pair has dofs on facets.
    """
    cells, degree = spaces.cells, spaces.pair.velocity.embedded_subdegree
    trace = data.interpolate(degree)
    if spaces.velocity.space.dofmap.dof_layout.entity_dofs(cells.dim - 1, 0):
        trace, degree = data.with_fluxes(trace), max(degree, cells.dim)
    skeleton = Skeleton(cells, degree)
    fit = np.linalg.pinv(legendre(degree, skeleton.points).T)
    coefficients = np.zeros((len(cells.volumes), len(fit), cells.dim))
    coefficients[skeleton.near] = fit @ skeleton.spread(data.boundary.walls, trace)
    return coefficients, degree


class Constraints:
    """What the conditions hold of the velocity's dofs. Making one is collective.

    A continuous velocity is held on walls, and in some directions at the nodes of slip and
    parallel facets. One in H(div) has its normal part held on walls and slip facets.

    Attributes:
        fixed: The mixed dofs, with ghosts, whose values are given.
    """

    def __init__(self, spaces: Spaces, boundary: Boundary) -> None:
        self._spaces, dim, continuous = spaces, spaces.cells.dim, spaces.pair.continuous
        parts = [boundary.walls] if continuous else [boundary.walls, boundary.slips]
        dofs = np.concatenate([_facet_dofs(spaces, facets).ravel() for facets in parts])
        is_fixed = spaces.sums(dofs, 1.0) > 0
        self.fixed = np.flatnonzero(is_fixed).astype(np.int32)
        self._guides = continuous and boundary.guided.exists
        self._nodes, self._held = np.zeros((0, dim), dtype=np.int32), np.zeros((0, dim, dim))
        if self._guides:
            nodes, held = _held_directions(spaces, boundary)
            self._nodes, self._held = (part[~is_fixed[nodes[:, 0]]] for part in (nodes, held))

    def free_part(self, values: np.ndarray) -> np.ndarray:
        """Owned values less all that is held."""
        values = values.copy()
        values[self.fixed[self.fixed < len(values)]] = 0.0
        values[self._nodes] -= (self._held @ values[self._nodes][..., None])[..., 0]
        return values

    def restrict(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """PAP + sH, with H the projector onto held directions and P = 1 - H. A is destroyed."""
        if not self._guides:
            return matrix
        comm, (first, last) = self._spaces.cells.msh.comm, matrix.getOwnershipRange()
        indices = np.broadcast_arrays(first + self._nodes[:, :, None], first + self._nodes[:, None])
        rows, columns = (np.append(part, np.arange(first, last)) for part in indices)
        free = sparse_matrix(
            comm, last - first, rows, columns, np.append(-self._held, np.ones(last - first))
        )
        diagonal = matrix.getDiagonal()
        sizes = diagonal.array_r[self._nodes].mean(axis=1)[:, None, None]
        penalty = sparse_matrix(comm, last - first, indices[0], indices[1], sizes * self._held)
        result = matrix.ptap(free)
        result.axpy(1.0, penalty)
        for petsc_object in (matrix, free, penalty, diagonal):
            petsc_object.destroy()
        return result


def _held_directions(spaces: Spaces, boundary: Boundary) -> tuple[np.ndarray, np.ndarray]:
    """The dofs (nodes, d) of the owned nodes on guided facets, and projectors (nodes, d, d)."""
    guided, dim = boundary.guided, spaces.cells.dim
    dofs = _facet_dofs(spaces, guided)
    areas = _node_areas(spaces, guided)
    sizes = np.linalg.norm(areas, axis=2)[..., None, None]
    held = areas[..., :, None] * areas[..., None, :] / sizes**2
    parallel = boundary.parallels.mask[guided.mask]
    held[parallel] = np.eye(dim) - held[parallel]

    nodes = spaces.velocity.owned.reshape(-1, dim)
    plain, weighted = (spaces.sums(dofs, part) for part in (held, held * sizes))
    nodes = nodes[plain[nodes].any(axis=(1, 2))]
    projectors = np.eye(dim) - free_directions(plain[nodes])
    # Holding the normals of both sides of a curved wall's slight kink would stop the flow there.
    # Their mean, weighted by area, lets none of it through.
    smooth = spaces.sums(dofs[guided.warped], 1.0)[nodes[:, 0]] > 0
    strengths = np.linalg.eigvalsh(plain[nodes[smooth]])
    vectors = np.linalg.eigh(weighted[nodes[smooth]])[1]
    vectors *= (strengths > _SMOOTH * strengths[:, -1:])[:, None]
    projectors[smooth] = vectors @ vectors.mT
    return nodes, projectors


def _node_areas(spaces: Spaces, facets: Facets) -> np.ndarray:
    """The true normal times the surface element (F, nodes, d), at the nodes of ``_facet_dofs``."""
    cells, dim = spaces.cells, spaces.cells.dim
    scalar, degree = spaces.pair.velocity.sub_elements[0], (dim - 1) * (cells.geometry_degree - 1)
    points, weights = quadrature(dim - 1, 2 * degree)
    coefficients = legendre(degree, points) * weights @ facets.areas(points)
    shares = hats(scalar.basix_element.points)[_closures(spaces, facets)]
    places = np.take_along_axis(shares, cells.order[facets.vertices][:, None, 1:], axis=2)
    if not len(facets):
        return np.zeros((*places.shape[:2], dim))
    basis = legendre(degree, places.reshape(-1, dim - 1)).T
    return basis.reshape(*places.shape[:2], -1) @ coefficients


def _closures(spaces: Spaces, facets: Facets) -> np.ndarray:
    """The cell's own numbers (F, nodes) of the nodes on the closure of each facet."""
    cells, layout = spaces.cells, spaces.velocity.space.dofmap.dof_layout
    table = np.array([layout.entity_closure_dofs(cells.dim - 1, i) for i in range(cells.dim + 1)])
    return table[cells.order[facets.owners, facets.corners]]


def _facet_dofs(spaces: Spaces, facets: Facets) -> np.ndarray:
    """The mixed space's velocity dofs at those nodes: (F, nodes, block size)."""
    size = spaces.velocity.space.dofmap.bs
    entries = size * _closures(spaces, facets)[..., None] + np.arange(size)
    return spaces.velocity.cell_dofs[facets.owners[:, None, None], entries]
