"""The careful solver: patches by QR factorisation of the gradient itself.

On cells of aspect ratio a, the energy's matrix GᵀG has a condition number of about a⁴, and cannot
even be stored beyond a = 10⁴. G has only a², and its QR factorisation gives the same triangular
factor without ever forming the product.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.unknowns import Unknowns, basis_matrix

__all__ = ["Orthogonal"]

Block = tuple[np.ndarray, np.ndarray]


class Orthogonal:
    """The factors of some patches of a batch.

    With G = QR and y = Rx, the problem is to project R⁻ᵀb onto Wᵀy = g, where W = R⁻ᵀCᵀ and C gives
    the net fluxes. A second QR factorisation, of W, does that.

    Args:
        unknowns: The batch.
        chosen: (members,), whether a member's patch is one of those to factorise.
        operators: On the chosen members.

    Attributes:
        nbytes: About the memory that the factors take.
    """

    def __init__(self, unknowns: Unknowns, chosen: np.ndarray, operators: CellGradients) -> None:
        space = operators.space
        numbers, frames, labels = unknowns.basis(space.num_bubbles, len(space.outflow))
        numbers, frames, patches = numbers[chosen], frames[chosen], unknowns.member_patches[chosen]
        used = numbers >= 0
        kept, numbers[used] = np.unique(numbers[used], return_inverse=True)
        self._basis = basis_matrix(numbers, frames)
        upper = _triangular_factor(numbers, operators.root() @ frames, labels[kept])
        # With no reordering and no pivoting, SuperLU only takes the triangle as it is.
        self._upper = splu(upper, "NATURAL", diag_pivot_thresh=0.0, options={"Equil": False})

        each = np.arange(len(numbers))
        starts = np.searchsorted(patches, patches)
        fluxes = np.zeros((*numbers.shape, (each - starts).max() + 1))
        fluxes[each, :, each - starts] = operators.outflow(each)
        images = self._upper.solve(self._basis.T @ fluxes.reshape(numbers.size, -1), "T")
        constrained, bases, inverses, first = unknowns.constrained[chosen], [], [], 0
        for members in np.split(each, np.unique(starts)[1:]):
            end = max(first, numbers[members].max() + 1)
            active = np.flatnonzero(constrained[members])
            basis, triangle = np.linalg.qr(images[first:end, active])
            inverse = np.zeros((len(members), len(active)))
            inverse[active] = np.linalg.inv(_nonsingular(triangle))
            bases.append(scipy.sparse.coo_array(basis))
            inverses.append(scipy.sparse.coo_array(inverse))
            first = end
        self._images = scipy.sparse.block_diag(bases, "csr")
        self._inverses = scipy.sparse.block_diag(inverses, "csr")
        self.nbytes = 16 * (upper.nnz + self._images.nnz + self._basis.nnz)

    def solve(self, loads: np.ndarray, fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each member's dofs (members, dofs) and multiplier, for its load and its net flux."""
        free = self._upper.solve(self._basis.T @ loads.ravel(), "T")
        excess = self._images.T @ free - self._inverses.T @ fluxes
        x = self._basis @ self._upper.solve(free - self._images @ excess)
        return x.reshape(loads.shape), self._inverses @ excess


def _triangular_factor(
    numbers: np.ndarray, roots: np.ndarray, labels: np.ndarray
) -> scipy.sparse.csc_array:
    """R of the matrix whose rows are the members' ``roots``, in the columns ``numbers``."""
    columns, values, lengths = [], [], []
    for front, rows in _fronts(numbers, roots, labels):
        above = np.arange(len(front)) >= np.arange(len(rows))[:, None]
        columns.append(np.broadcast_to(front, rows.shape)[above])
        values.append(_nonsingular(rows)[above])
        lengths.append(len(front) - np.arange(len(rows)))
    starts = np.r_[0, np.cumsum(np.concatenate(lengths))]
    entries = (np.concatenate(values), np.concatenate(columns), starts)
    return scipy.sparse.csr_array(entries, (len(labels),) * 2).tocsc()


def _fronts(numbers: np.ndarray, roots: np.ndarray, labels: np.ndarray) -> Iterator[Block]:
    """R's columns and rows for each label in turn. Other rows wait for their first column."""
    waiting: defaultdict[int, list[Block]] = defaultdict(list)

    def defer(columns: np.ndarray, rows: np.ndarray) -> None:
        if len(columns):
            waiting[labels[columns[0]]].append((columns, rows))

    for own, root in zip(numbers, roots, strict=True):
        order = np.argsort(own)[np.count_nonzero(own < 0) :]
        defer(own[order], _triangle(root[:, order]))
    for label, count in zip(*np.unique(labels, return_counts=True), strict=True):
        blocks = waiting.pop(label)
        front, rows = blocks[0]
        if len(blocks) > 1:
            front = np.unique(np.concatenate([columns for columns, _ in blocks]))
            stacked, end = np.zeros((sum(len(part) for _, part in blocks), len(front))), 0
            for columns, part in blocks:
                stacked[end : end + len(part), np.searchsorted(front, columns)] = part
                end += len(part)
            rows = _triangle(stacked)
        if len(rows) < count:
            rows = np.pad(rows, ((0, count - len(rows)), (0, 0)))
        yield front, rows[:count]
        defer(front[count:], rows[count:, count:])


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.qr(matrix, "r")


def _nonsingular(triangle: np.ndarray) -> np.ndarray:
    """Replace pivots that are zero. A singular patch then fails its check, and no rank raises."""
    zero = np.flatnonzero(~(np.abs(triangle.diagonal()) > 0))
    triangle[zero, zero] = 1.0
    return triangle
