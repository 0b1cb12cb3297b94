"""Continuous vector fields on the barycentric split of the reference cell.

There, every piecewise polynomial with mean zero is the divergence of a field that vanishes on
the cell's boundary. Child i has the cell's vertices, with the barycentre in place of vertex i.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import hats, legendre, regular_jacobian
from dolfinx_eqflux.patches.gradients import GradientTables

__all__ = ["SplitTables", "split_tables"]


@dataclass(frozen=True)
class SplitTables(GradientTables):
    """Fields of a degree on the split. Their boundary dofs are values at equispaced nodes.

    A gradient's modes are the Legendre basis of each child in turn, times √(d + 1). N counts the
    cell's own Legendre modes of one degree less than the fields.

    Attributes:
        restriction: (modes, N), from the cell's basis to the children's.
        lifting: (modes, d, d, N), the gradient of a field that vanishes on the boundary and whose
            divergence is the mode less its mean.
        lifting_values: (value modes, d, N), that field itself.
        hat_products: (d + 1, N, N), the projection of φ_V times a mode.
        orders: (d + 1, member dofs), the boundary dofs that do not vanish opposite each vertex.
        entities: (member dofs,), their entities, as ``PatchProblems`` takes them.
    """

    restriction: np.ndarray
    lifting: np.ndarray
    lifting_values: np.ndarray
    hat_products: np.ndarray
    orders: np.ndarray
    entities: np.ndarray

    @cached_property
    def whole(self) -> GradientTables:
        """The fields of any divergence: its N modes lead the dofs, and the first has no effect."""
        count = self.lifting.shape[-1]
        return GradientTables(
            count + self.num_bubbles,
            np.concatenate([self.lifting, self.gradient], axis=-1),
            np.r_[np.zeros(count), self.outflow],
            np.concatenate([self.lifting_values, self.values], axis=-1),
        )


@cache
def split_tables(dim: int, degree: int) -> SplitTables:
    """The tables for fields of a degree, which is at least ``dim``."""
    # A node has integer weights on the d + 1 vertices and, last, on the barycentre.
    weights_of = itertools.product(range(degree + 1), repeat=dim + 2)
    nodes = np.array([w for w in weights_of if sum(w) == degree and 0 in w[:-1]])
    on_boundary = nodes[:, -1] == 0
    points, weights = polynomials.quadrature(dim, 2 * degree)
    moments = legendre(degree - 1, points) * weights / np.sqrt(dim + 1)
    derivatives = polynomials.derivatives(dim, degree)[:, : len(moments)] / np.sqrt(dim + 1)

    slopes = np.zeros((dim + 1, len(moments), dim, len(nodes)))
    shapes = np.zeros((dim + 1, polynomials.num_modes(dim, degree), len(nodes)))
    restrictions = []
    for child in range(dim + 1):
        corners = polynomials.vertices(dim)
        corners[child] = corners.mean(axis=0)
        inside = nodes[:, child] == 0
        local = nodes[inside, :-1] / degree
        local[:, child] = nodes[inside, -1] / degree
        basis = np.linalg.inv(legendre(degree, local[:, 1:]).T)
        inverse = np.linalg.inv((corners[1:] - corners[0]).T)
        slopes[child][..., inside] = np.einsum("cb,cmx->mbx", inverse, derivatives @ basis)
        shapes[child][..., inside] = basis / np.sqrt(dim + 1)
        restrictions.append(moments @ legendre(degree - 1, hats(points) @ corners).T)
    restriction = np.vstack(restrictions)

    gradient = np.einsum("mbx,ac->mabxc", slopes.reshape(-1, dim, len(nodes)), np.eye(dim))
    gradient = gradient.reshape(len(gradient), dim, dim, -1)
    values = np.kron(shapes.reshape(-1, len(nodes)), np.eye(dim)).reshape(-1, dim, len(nodes) * dim)
    divergence = np.einsum("maax->mx", gradient)

    # From here on, a field is a column of values at the nodes.
    outside, identity = np.repeat(on_boundary, dim), np.eye(len(nodes) * dim)
    left, singular, right = np.linalg.svd(divergence[:, ~outside])
    rank = len(gradient) - 1  # Only the mean is out of reach.
    bubbles = identity[:, ~outside] @ right[rank:].T
    lift = identity[:, ~outside] @ (right[:rank].T / singular[:rank]) @ left[:, :rank].T
    extensions = identity[:, outside] - lift @ divergence[:, outside]
    # Take the extensions of least gradient on the regular simplex.
    frame = regular_jacobian(dim)
    regular = np.einsum("ia,mabx,bj->mijx", frame, gradient, np.linalg.inv(frame), optimize=True)
    stiffness = np.tensordot(regular, regular, ((0, 1, 2), (0, 1, 2)))
    tested = bubbles.T @ stiffness
    extensions -= bubbles @ np.linalg.solve(tested @ bubbles, tested @ extensions)
    fields, lift = np.hstack([bubbles, extensions]), lift @ restriction
    cell_modes = legendre(degree - 1, points)
    one = restriction @ cell_modes @ weights

    num_bubbles = bubbles.shape[-1]
    members = [_member_dofs(nodes[on_boundary, :-1], vertex) for vertex in range(dim + 1)]
    return SplitTables(
        num_bubbles,
        gradient @ fields,
        np.r_[np.zeros(num_bubbles), one @ divergence[:, outside]],
        values @ fields,
        restriction,
        gradient @ lift,
        values @ lift,
        np.einsum("qv,mq,nq->vmn", hats(points), cell_modes * weights, cell_modes),
        np.array([num_bubbles + dofs for dofs, _ in members]),
        members[0][1],
    )


def _member_dofs(nodes: np.ndarray, vertex: int) -> tuple[np.ndarray, np.ndarray]:
    """The dofs of the boundary nodes on entities that hold the vertex, and the entities' masks."""
    dim = nodes.shape[1] - 1
    near = np.flatnonzero(nodes[:, vertex])
    masks = (np.delete(nodes[near], vertex, axis=1) > 0) @ 2 ** np.arange(dim)
    # Within an entity the nodes stay in lexicographic order, on which neighbours agree.
    order = np.argsort(masks, kind="stable")
    return (near[order, None] * dim + np.arange(dim)).ravel(), np.repeat(masks[order], dim)
