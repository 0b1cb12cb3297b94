"""Continuous vector fields on the barycentric split of the reference cell.

There, every piecewise polynomial with mean zero is the divergence of a field that vanishes on
the cell's boundary. Child i has the cell's vertices, with the barycentre in place of vertex i.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import hats, legendre
from dolfinx_eqflux.patches.gradients import GradientTables
from dolfinx_eqflux.terms.constants import regular_jacobian

__all__ = ["SplitTables", "split_tables"]


@dataclass(frozen=True)
class SplitTables(GradientTables):
    """Fields of a degree on the split. Their boundary dofs are values at equispaced nodes.

    A gradient's modes are the Legendre basis of each child in turn, times √(d + 1). N counts the
    cell's own Legendre modes of one degree less than the fields.

    Attributes:
        restriction: (modes, N), from the cell's basis to the children's.
        lifting: (N, modes d d), the gradient of a field that vanishes on the boundary and whose
            divergence is the mode less its mean.
        hat_products: (d + 1, N, N), the projection of φ_V times a mode.
        orders: (d + 1, member dofs), the boundary dofs that do not vanish opposite each vertex.
        entities: (member dofs,), their entities, as ``PatchProblems`` takes them.
    """

    restriction: np.ndarray
    lifting: np.ndarray
    hat_products: np.ndarray
    orders: np.ndarray
    entities: np.ndarray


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
        restrictions.append(moments @ legendre(degree - 1, hats(points) @ corners).T)
    restriction = np.vstack(restrictions)

    gradient = np.einsum("mbx,ac->mabxc", slopes.reshape(-1, dim, len(nodes)), np.eye(dim))
    inner, outer = (
        gradient[:, :, :, part].reshape(len(gradient), dim, dim, -1)
        for part in (~on_boundary, on_boundary)
    )
    left, singular, right = np.linalg.svd(np.einsum("maax->mx", inner))
    rank = len(gradient) - 1  # Only the mean is out of reach.
    bubbles = inner @ right[rank:].T
    lift = inner @ (right[:rank].T / singular[:rank]) @ left[:, :rank].T
    outer_divergence = np.einsum("maax->mx", outer)
    extensions = outer - lift @ outer_divergence
    # Take the extensions of least gradient on the regular simplex.
    frame = regular_jacobian(dim)
    regular = (
        np.einsum("ia,mabx,bj->mijx", frame, part, np.linalg.inv(frame), optimize=True)
        for part in (bubbles, extensions)
    )
    fields, targets = (part.reshape(len(gradient) * dim * dim, -1) for part in regular)
    extensions -= bubbles @ np.linalg.solve(fields.T @ fields, fields.T @ targets)
    cell_modes = legendre(degree - 1, points)
    one = restriction @ cell_modes @ weights

    num_bubbles = bubbles.shape[-1]
    members = [_member_dofs(nodes[on_boundary, :-1], vertex) for vertex in range(dim + 1)]
    return SplitTables(
        num_bubbles,
        np.concatenate([bubbles, extensions], axis=-1),
        np.r_[np.zeros(num_bubbles), one @ outer_divergence],
        restriction,
        (lift @ restriction).reshape(-1, len(cell_modes)).T.copy(),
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
