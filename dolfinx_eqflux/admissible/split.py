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

__all__ = ["SplitTables", "bubble_tables", "split_tables"]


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
    nodal = _NodalFields(dim, degree)
    extensions = nodal.least(nodal.boundary - nodal.lift @ nodal.divergence @ nodal.boundary)
    fields, restriction = np.hstack([nodal.bubbles, extensions]), _restriction(dim, degree - 1)
    lift, num_bubbles = nodal.lift @ restriction, nodal.bubbles.shape[1]
    outflow = restriction[:, 0] @ nodal.divergence @ nodal.boundary / polynomials.constant_mode(dim)
    points, weights = polynomials.quadrature(dim, 2 * degree)
    cell_modes = legendre(degree - 1, points)
    members = [_member_dofs(polynomials.boundary_nodes(dim, degree), i) for i in range(dim + 1)]
    return SplitTables(
        num_bubbles,
        nodal.gradient @ fields,
        np.r_[np.zeros(num_bubbles), outflow],
        nodal.values @ fields,
        restriction,
        nodal.gradient @ lift,
        nodal.values @ lift,
        np.einsum("qv,mq,nq->vmn", hats(points), cell_modes * weights, cell_modes),
        np.array([num_bubbles + dofs for dofs, _ in members]),
        members[0][1],
    )


@cache
def bubble_tables(dim: int, degree: int) -> GradientTables:
    """Fields that vanish on the boundary. Their dofs are the modes of their divergence."""
    nodal = _NodalFields(dim, degree)
    lift = nodal.least(nodal.lift)
    count = lift.shape[1]
    return GradientTables(count, nodal.gradient @ lift, np.zeros(count), nodal.values @ lift)


class _NodalFields:
    """Operators on fields that are given as columns of values at the split's equispaced nodes.

    Attributes:
        gradient: (modes, d, d, values).
        values: (value modes, d, values).
        divergence: (modes, values).
        boundary: The fields with one value on the boundary.
        bubbles: A basis of the divergence-free fields that vanish there.
        lift: For each mode, a field that vanishes there and has that divergence less its mean.
    """

    def __init__(self, dim: int, degree: int) -> None:
        # A node has integer weights on the d + 1 vertices and, last, on the barycentre.
        weights_of = itertools.product(range(degree + 1), repeat=dim + 1)
        nodes = np.array([(*w, degree - sum(w)) for w in weights_of if sum(w) <= degree and 0 in w])
        lower = polynomials.num_modes(dim, degree - 1)
        shapes = np.zeros((dim + 1, polynomials.num_modes(dim, degree), len(nodes)))
        slopes = np.zeros((dim + 1, lower, dim, len(nodes)))
        for child, corners in enumerate(polynomials.children(dim)):
            inside = nodes[:, child] == 0
            local = nodes[inside, :-1] / degree
            local[:, child] = nodes[inside, -1] / degree
            basis = np.linalg.inv(legendre(degree, local[:, 1:]).T) / np.sqrt(dim + 1)
            partials = polynomials.derivatives(dim, degree)[:, :lower] @ basis
            inverse = np.linalg.inv((corners[1:] - corners[0]).T)
            shapes[child][..., inside] = basis
            slopes[child][..., inside] = np.einsum("cb,cmx->mbx", inverse, partials)
        stacked, eye = slopes.reshape(-1, dim, len(nodes)), np.eye(dim)
        self.gradient = np.einsum("mbx,ac->mabxc", stacked, eye).reshape(len(stacked), dim, dim, -1)
        self.values = np.kron(shapes.reshape(-1, len(nodes)), eye).reshape(
            -1, dim, len(nodes) * dim
        )
        self.divergence = np.einsum("maax->mx", self.gradient)

        outside, identity = np.repeat(nodes[:, -1] == 0, dim), np.eye(len(nodes) * dim)
        left, singular, right = np.linalg.svd(self.divergence[:, ~outside])
        rank = len(stacked) - 1  # Only the mean is out of reach.
        self.boundary, inner = identity[:, outside], identity[:, ~outside]
        self.bubbles = inner @ right[rank:].T
        self.lift = inner @ ((right[:rank].T / singular[:rank]) @ left[:, :rank].T)

        frame = regular_jacobian(dim)
        regular = (np.linalg.inv(frame).T @ stacked).reshape(-1, len(nodes))
        self._stiffness = np.kron(regular.T @ regular, frame.T @ frame)

    def least(self, fields: np.ndarray) -> np.ndarray:
        """The fields plus the bubbles that give them the least gradient on the regular simplex."""
        tested = self.bubbles.T @ self._stiffness
        return fields - self.bubbles @ np.linalg.solve(tested @ self.bubbles, tested @ fields)


def _restriction(dim: int, degree: int) -> np.ndarray:
    """From the cell's Legendre basis of a degree to the children's."""
    points, weights = polynomials.quadrature(dim, 2 * degree)
    moments = legendre(degree, points) * weights / np.sqrt(dim + 1)
    return np.vstack(
        [moments @ legendre(degree, x).T for x in hats(points) @ polynomials.children(dim)]
    )


def _member_dofs(nodes: np.ndarray, vertex: int) -> tuple[np.ndarray, np.ndarray]:
    """The dofs of the boundary nodes on entities that hold the vertex, and the entities' masks."""
    dim = nodes.shape[1] - 1
    near = np.flatnonzero(nodes[:, vertex])
    masks = (np.delete(nodes[near], vertex, axis=1) > 0) @ 2 ** np.arange(dim)
    # Within an entity the nodes stay in lexicographic order, on which neighbours agree.
    order = np.argsort(masks, kind="stable")
    return (near[order, None] * dim + np.arange(dim)).ravel(), np.repeat(masks[order], dim)
