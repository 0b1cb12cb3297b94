"""The directions that slip and parallel facets leave free, also where they meet at a kink."""

from collections.abc import Callable

import numpy as np

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.elements.polynomials import hats
from dolfinx_eqflux.problem.flattening import facet_widths
from dolfinx_eqflux.problem.traces import facet_nodes

__all__ = ["Guides", "free_directions"]

# Directions count as the same up to the square of this angle; eigenvalues resolve no less.
_PARALLEL = 1e-13
# A kink of a smaller angle does not pin the flow: that bound would be of no use.
_SHALLOW, _SHALLOW_CURVED = 1e-3, 0.6
# Round-off puts a vertex within this share of its coordinates from its plane.
_DOUBLE = 16 * np.finfo(float).eps


class Guides:
    """Facets that hold some directions at zero.

    Args:
        facets: The facets.
        slips: (F,), whether each holds its normal, and not its tangents.

    Attributes:
        held: (F, d, d), the projectors onto what the straight facets hold.
    """

    def __init__(self, facets: Facets, slips: np.ndarray) -> None:
        self.facets, self._slips = facets, slips
        self.held = self._projectors(facets.normals[:, None])[:, 0]

    def at_vertices(self) -> np.ndarray:
        """The projectors (local vertices, d, d) onto what the straight facets leave free.

        The stress is equilibrated on those, also where the true ones are curved. Collective.
        """
        facets, cells = self.facets, self.facets.cells
        corners, straight = cells.local_vertices[facets.vertices], np.zeros_like(facets.warped)
        areas = np.repeat((facets.determinants * facets.normals.T).T[:, None], cells.dim, axis=1)
        return self._freedom(areas, straight, lambda parts: cells.sums(0, corners, parts))

    def at_nodes(self, skeleton: Skeleton) -> np.ndarray:
        """The projectors (near, N, d, d) onto what the true facets leave free at nodes."""
        facets = self.facets
        areas = facets.areas(facet_nodes(skeleton.cells.dim, skeleton.degree))
        return self._freedom(areas, facets.warped, lambda parts: skeleton.total(facets, parts))

    def at_pieces(self) -> np.ndarray:
        """The same (pieces, d, d) for constant fields."""
        return free_directions(self.facets.cells.pieces.sums(self.held, self.facets.owners))

    def ignored_kink(self, floating: np.ndarray) -> tuple[float, str]:
        """The largest angle above round-off that is let pass among straight facets, and its place.

        ``floating`` has the constant fields that are taken to be free. Collective.
        """
        facets, cells, skeleton = self.facets, self.facets.cells, Skeleton(self.facets.cells, 2)
        freedom = skeleton.on_facets(facets, self.at_nodes(skeleton))
        leaks = np.linalg.norm(self.held[:, None] @ freedom, axis=(2, 3))
        drifts = self.held @ floating[cells.pieces.labels[facets.owners]]
        leaks = np.maximum(leaks, np.linalg.norm(drifts, axis=(1, 2))[:, None])
        own = _DOUBLE * (np.abs(cells.box).max() / facet_widths(facets) + 1)
        # Beside a curved facet, every angle is let pass, and the note is another.
        parts = np.repeat(np.where(facets.warped, 2.0, own)[:, None, None], leaks.shape[1], axis=1)
        noise = skeleton.on_facets(facets, skeleton.total(facets, parts)).max(axis=1)
        places = hats(facet_nodes(cells.dim, 2)) @ facets.coordinates
        return worst_place(cells.msh.comm, 2 * leaks * (leaks > noise), places)

    def _projectors(self, normals: np.ndarray) -> np.ndarray:
        products = normals[..., :, None] * normals[..., None, :]
        across = np.eye(normals.shape[-1]) - products
        return np.where(self._slips[:, None, None, None], products, across)

    def _freedom(
        self, areas: np.ndarray, curved: np.ndarray, total: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """From normals (F, Q, d) as long as the surface element. ``total`` sums at each point."""
        dim = self.facets.cells.dim
        sizes = np.linalg.norm(areas, axis=2, keepdims=True)
        held = self._projectors(areas / sizes).reshape(*sizes.shape[:2], dim * dim)
        curved = np.broadcast_to(curved[:, None, None], sizes.shape)
        sums = total(np.concatenate([held, sizes * held, curved], axis=2))
        freedom = np.tile(np.eye(dim), (*sums.shape[:-1], 1, 1))
        sums = sums[touched := sums.any(axis=-1)]
        plain, weighted = sums[:, :-1].reshape(-1, 2, dim, dim).swapaxes(0, 1)
        values, vectors = np.linalg.eigh(plain)
        ratios, angles = values / values[:, -1:], np.where(sums[:, -1:], _SHALLOW_CURVED, _SHALLOW)
        free = ratios <= np.tan(angles / 2) ** 2
        # At a kink, the normal that is averaged by area lets no net flux through.
        kinked = (free & (ratios > _PARALLEL)).any(axis=1)
        vectors[kinked] = np.linalg.eigh(weighted[kinked])[1]
        freedom[touched] = (vectors * free[:, None]) @ vectors.mT
        return freedom


def free_directions(products: np.ndarray) -> np.ndarray:
    """From sums of projectors (..., d, d), the projectors onto what all of them send to zero."""
    freedom = np.broadcast_to(np.eye(products.shape[-1]), products.shape).copy()
    held = products.any(axis=(-2, -1))
    values, vectors = np.linalg.eigh(products[held])
    freedom[held] = (vectors * (values <= _PARALLEL * values[:, -1:])[:, None]) @ vectors.mT
    return freedom
