"""Compiled kernels that number, factorise and solve patch problems.

A member's dofs are e private ones, then m that it shares. Its bordered matrix is ordered as
[private, multiplier of its constraint, shared], and the first e + 1 rows are eliminated.
"""

import numba
import numpy as np

__all__ = ["factorise", "kernel", "number_dofs", "number_entities", "substitute"]

# Reassociation lets sums vectorise. NaNs must still propagate: they report a failed pivot.
kernel = numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")

# A constraint that adds less than this share to the span of the others is redundant.
_REDUNDANT = 1e-9


@kernel
def number_entities(
    offsets: np.ndarray,
    cells: np.ndarray,
    corners: np.ndarray,
    vertices: np.ndarray,
    wall: np.ndarray,
    masks: np.ndarray,
) -> np.ndarray:
    """Identify entities across the members of each patch.

    Entity j of a member is the patch's vertex and those of the d others that masks[j] selects.

    Returns:
        (members, masks): the flat index of the entity's first occurrence in this array, or -1
        if it lies in a wall.
    """
    dim, width = vertices.shape[1] - 1, len(masks)
    first = np.empty(len(cells) * width, dtype=np.int64)
    keys = np.empty((len(first), dim), dtype=np.int64)
    walled = np.zeros(len(first), dtype=np.bool_)
    for patch in range(len(offsets) - 1):
        start, stop = offsets[patch] * width, offsets[patch + 1] * width
        for entry in range(start, stop):
            cell, corner = cells[entry // width], corners[entry // width]
            count, in_wall = 0, False
            for other in range(dim):
                keys[entry, other] = -1
                vertex = other + (other >= corner)
                if (masks[entry % width] >> other) & 1:
                    keys[entry, count] = vertices[cell, vertex]
                    count += 1
                elif wall[cell, vertex]:
                    in_wall = True
            for earlier in range(start, entry + 1):
                same = 0
                while same < dim and keys[earlier, same] == keys[entry, same]:
                    same += 1
                if same == dim:
                    first[entry] = earlier
                    walled[earlier] |= in_wall
                    break
        for entry in range(start, stop):
            if walled[first[entry]]:
                first[entry] = -1
    return first.reshape(len(cells), width)


@kernel
def number_dofs(
    offsets: np.ndarray,
    entities: np.ndarray,
    entity_of: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Number each patch's unknowns so that its matrix has a narrow envelope.

    Members are visited breadth first, and a dof is numbered when it is first met.

    Args:
        offsets: (patches + 1,).
        entities: (members, masks), from ``number_entities``.
        entity_of: (m,), the column of ``entities`` that each dof belongs to.

    Returns:
        Each dof's unknown (members, m), -1 where it is fixed, and the counts (patches,).
    """
    width, m = entities.shape[1], len(entity_of)
    dofs = np.empty((len(entities), m), dtype=np.int32)
    sizes = np.zeros(len(offsets) - 1, dtype=np.int64)
    slot = np.zeros(m, dtype=np.int64)
    for j in range(m):
        for i in range(j):
            slot[j] += entity_of[i] == entity_of[j]
    longest = 1
    for patch in range(len(offsets) - 1):
        longest = max(longest, offsets[patch + 1] - offsets[patch])
    unknown = np.empty((longest * width, m), dtype=np.int32)
    queue = np.empty(longest, dtype=np.int64)
    for patch in range(len(offsets) - 1):
        start, count = offsets[patch], offsets[patch + 1] - offsets[patch]
        unknown[: count * width] = -2
        for i in range(count):
            queue[i] = start + i
        reached = 0
        for head in range(count):
            member = queue[head]
            reached = max(reached, head + 1)
            for i in range(reached, count):
                common = 0
                for a in range(width):
                    for b in range(width):
                        common += entities[member, a] == entities[queue[i], b] >= 0
                # Across a facet, members share at least a third of their entities.
                if 3 * common >= width:
                    queue[i], queue[reached] = queue[reached], queue[i]
                    reached += 1
            for j in range(m):
                entity = entities[member, entity_of[j]] - start * width
                if entity < 0:
                    dofs[member, j] = -1
                    continue
                if unknown[entity, slot[j]] == -2:
                    unknown[entity, slot[j]] = sizes[patch]
                    sizes[patch] += 1
                dofs[member, j] = unknown[entity, slot[j]]
    return dofs, sizes


@numba.njit(inline="always")
def _dot(a: np.ndarray, i: int, b: np.ndarray, j: int, count: int) -> float:
    """a[i:i + count] · b[j:j + count]. Unsigned indices spare the wrap-around check."""
    total = 0.0
    for t in range(count):
        total += a[np.uint64(i + t)] * b[np.uint64(j + t)]
    return total


@numba.njit(inline="always")
def _subtract(a: np.ndarray, i: int, factor: float, b: np.ndarray, j: int, count: int) -> None:
    """a[i:i + count] -= factor b[j:j + count]."""
    for t in range(count):
        a[np.uint64(i + t)] -= factor * b[np.uint64(j + t)]


@kernel
def _forward(lower: np.ndarray, rows: np.ndarray, x: np.ndarray, at: int, n: int) -> None:
    """x[at:at + n] ← L⁻¹x. Row i of L is lower[rows[i]:rows[i + 1]], ending in 1 / L_ii."""
    for i in range(n):
        count = rows[i + 1] - rows[i] - 1
        rest = x[at + i] - _dot(lower, rows[i], x, at + i - count, count)
        x[at + i] = rest * lower[rows[i + 1] - 1]


@kernel
def factorise(
    offsets: np.ndarray,
    dofs: np.ndarray,
    sizes: np.ndarray,
    matrices: np.ndarray,
    constraints: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Condense each member, then factorise each patch's matrix as LLᵀ within its envelope.

    A constraint that involves private dofs is eliminated with them. The others, C, are kept as
    [Q, R], with orthonormal rows Q = R C L⁻ᵀ.

    Args:
        offsets: (patches + 1,), from zero.
        dofs: (members, m), with ``sizes`` (patches,) from ``number_dofs``.
        sizes: See ``dofs``.
        matrices: (members, e + m, e + m).
        constraints: (members, e + m).

    Returns:
        The eliminated rows (members, e + 1, e + 1 + m); the rows of all L and their offsets; the
        rows of all [Q, R] and each patch's offset in them.
    """
    members, m = dofs.shape
    e = matrices.shape[1] - m
    width = e + 1 + m
    kept = np.zeros(members, dtype=np.bool_)
    rows = np.zeros(sizes.sum() + 1, dtype=np.int64)
    starts = np.zeros(len(sizes) + 1, dtype=np.int64)
    base = 0
    for patch in range(len(sizes)):
        n, length = sizes[patch], offsets[patch + 1] - offsets[patch]
        starts[patch + 1] = starts[patch]
        for member in range(offsets[patch], offsets[patch + 1]):
            least, private, shared = n, False, False
            for j in range(e):
                private |= constraints[member, j] != 0
            for j in range(m):
                if dofs[member, j] >= 0:
                    least = min(least, dofs[member, j])
                    shared |= constraints[member, e + j] != 0
            for j in range(m):
                if dofs[member, j] >= 0:
                    row = base + dofs[member, j] + 1
                    rows[row] = max(rows[row], dofs[member, j] - least + 1)
            kept[member] = shared and not private
            starts[patch + 1] += kept[member] * (n + length)
        base += n
    for row in range(base):
        rows[row + 1] += rows[row]

    eliminated = np.empty((members, (e + 1) * width))
    lower, bases = np.zeros(rows[-1]), np.zeros(starts[-1])
    work = np.empty(width * width)
    base = 0
    for patch in range(len(sizes)):
        n, length = sizes[patch], offsets[patch + 1] - offsets[patch]
        own = rows[base : base + n + 1]
        base += n
        for member in range(offsets[patch], offsets[patch + 1]):
            for i in range(e + m):
                row = i + (i >= e)
                for j in range(e):
                    work[row * width + j] = matrices[member, i, j]
                for j in range(e, e + m):
                    work[row * width + j + 1] = matrices[member, i, j]
                work[row * width + e] = work[e * width + row] = constraints[member, i]
            work[e * width + e] = 0.0
            for i in range(e + 1):
                pivot = work[i * width + i]
                inverse = 0.0 if i == e and pivot == 0 else 1 / pivot
                for j in range(i + 1, width):
                    factor = work[i * width + j] * inverse
                    _subtract(work, j * width + j, factor, work, i * width + j, width - j)
                work[i * width + i] = inverse
            for j in range((e + 1) * width):
                eliminated[member, j] = work[j]
            for i in range(m):
                for j in range(i, m):
                    a, b = dofs[member, i], dofs[member, j]
                    if min(a, b) >= 0:
                        value = work[(e + 1 + i) * width + e + 1 + j]
                        lower[own[max(a, b) + 1] - 1 - abs(a - b)] += value

        for i in range(n):
            end = own[i + 1] - 1
            count = end - own[i]
            for gap in range(count, 0, -1):
                above = own[i - gap + 1] - 1
                overlap = min(count - gap, above - own[i - gap])
                done = _dot(lower, end - gap - overlap, lower, above - overlap, overlap)
                lower[end - gap] = (lower[end - gap] - done) * lower[above]
            lower[end] = 1 / np.sqrt(lower[end] - _dot(lower, own[i], lower, own[i], count))

        at = starts[patch]
        for member in range(offsets[patch], offsets[patch + 1]):
            if not kept[member]:
                continue
            for j in range(m):
                if dofs[member, j] >= 0:
                    bases[at + dofs[member, j]] = constraints[member, e + j]
            bases[at + n + member - offsets[patch]] = 1.0
            _forward(lower, own, bases, at, n)
            before = _dot(bases, at, bases, at, n)
            for _ in range(2):  # Gram-Schmidt is orthogonal to round-off only the second time.
                for other in range(starts[patch], at, n + length):
                    _subtract(bases, at, _dot(bases, at, bases, other, n), bases, other, n + length)
            after = _dot(bases, at, bases, at, n)
            scale = 1 / np.sqrt(after) if after > _REDUNDANT**2 * before else 0.0
            for j in range(n + length):
                bases[at + j] *= scale
            at += n + length
    return eliminated, lower, rows, bases, starts


@kernel
def substitute(
    offsets: np.ndarray,
    dofs: np.ndarray,
    sizes: np.ndarray,
    eliminated: np.ndarray,
    lower: np.ndarray,
    rows: np.ndarray,
    bases: np.ndarray,
    starts: np.ndarray,
    loads: np.ndarray,
    fluxes: np.ndarray,
    solution: np.ndarray,
) -> None:
    """Solve with the result of ``factorise``: x = L⁻ᵀ(y - Qᵀ(Qy - Rg)), y = L⁻¹b.

    ``loads`` b and ``solution`` x have shape (members, e + m), and ``fluxes`` g (members,).
    """
    m = dofs.shape[1]
    e = loads.shape[1] - m
    width = e + 1 + m
    factors = eliminated.ravel()
    local = np.empty(len(dofs) * width)
    x = np.empty(sizes.max())
    base = 0
    for patch in range(len(sizes)):
        n, length = sizes[patch], offsets[patch + 1] - offsets[patch]
        own = rows[base : base + n + 1]
        base += n
        x[:n] = 0.0
        for member in range(offsets[patch], offsets[patch + 1]):
            at = (member - offsets[patch]) * width
            for i in range(e + m):
                local[at + i + (i >= e)] = loads[member, i]
            local[at + e] = fluxes[member]
            for i in range(e + 1):
                pivot = (member * (e + 1) + i) * width + i
                factor = local[at + i] * factors[pivot]
                _subtract(local, at + i + 1, factor, factors, pivot + 1, width - i - 1)
            for j in range(m):
                if dofs[member, j] >= 0:
                    x[dofs[member, j]] += local[at + e + 1 + j]

        _forward(lower, own, x, 0, n)
        for at in range(starts[patch], starts[patch + 1], n + length):
            excess = _dot(bases, at, x, 0, n) - _dot(bases, at + n, fluxes, offsets[patch], length)
            _subtract(x, 0, excess, bases, at, n)
        for i in range(n - 1, -1, -1):
            count = own[i + 1] - own[i] - 1
            x[i] *= lower[own[i + 1] - 1]
            _subtract(x, i - count, x[i], lower, own[i], count)

        for member in range(offsets[patch], offsets[patch + 1]):
            at = (member - offsets[patch]) * width
            for j in range(m):
                local[at + e + 1 + j] = x[dofs[member, j]] if dofs[member, j] >= 0 else 0.0
            for i in range(e, -1, -1):
                pivot = (member * (e + 1) + i) * width + i
                done = _dot(factors, pivot + 1, local, at + i + 1, width - i - 1)
                local[at + i] = (local[at + i] - done) * factors[pivot]
            for i in range(e + m):
                solution[member, i] = local[at + i + (i >= e)]
