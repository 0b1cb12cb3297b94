"""Sparse symmetric systems of 6×6 tiles: their pattern, their factors, and solves with those.

A tile is 36 consecutive numbers, by rows. Row i has the tiles starts[i]:starts[i + 1] of the upper
triangle, diagonal first, in ascending ``columns``. Six suits vectors in 2D and in 3D, and a tile
just fits a processor's vector registers.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from dolfinx_eqflux.cells.jit import inline, kernel
from dolfinx_eqflux.patches.simd import TILE, number, row, store, total
from dolfinx_eqflux.private import cgutils

__all__ = ["factorise_tiles", "fill_in", "hold_directions", "solve_tiles"]

# Up to this many rows update the rest at once, which keeps the sums in registers.
_DEPTH = 4
_AREA = TILE**2


def _product(accumulate: bool) -> Any:
    """c[k] = Σ a[i + t]ᵀ b[j + t] over t < depth, or += that. c[k] may be among the factors.

    It is written in LLVM's vector types, since the same loops in Python compile to scalar code.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        double, word = ir.DoubleType(), ir.IntType(32)
        quad = ir.VectorType(double, 4)

        def integer(argument: int) -> Any:
            return context.cast(builder, arguments[argument], signature.args[argument], numba.intp)

        def entry(argument: int, tile: Any, offset: int, length: int) -> Any:
            """A pointer to ``length`` numbers of an argument's tile."""
            array = context.make_array(signature.args[argument])(
                context, builder, arguments[argument]
            )
            start = builder.gep(array.data, [builder.mul(tile, tile.type(_AREA))])
            return builder.bitcast(
                builder.gep(start, [word(offset)]), ir.VectorType(double, length).as_pointer()
            )

        def pick(first: Any, second: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(first, second, ir.VectorType(word, 4)(lanes))

        targets = [entry(0, integer(1), 4 * q, 4) for q in range(9)]
        starts = [builder.load(target, align=8) if accumulate else quad(None) for target in targets]
        sums = [cgutils.alloca_once_value(builder, start) for start in starts]
        with cgutils.for_range(builder, integer(6)) as loop:
            i, j = builder.add(integer(3), loop.index), builder.add(integer(5), loop.index)
            # Each row of a and b adds an outer product. Two rows of that are three vectors of four.
            for line in range(0, _AREA, TILE):
                low, high = (builder.load(entry(4, j, line + at, 4), align=8) for at in (0, 2))
                rights = [low, pick(high, low, [2, 3, 4, 5]), high]
                for pair in range(3):
                    values = (
                        builder.load(entry(2, i, line + 2 * pair + r, 1), align=8) for r in (0, 1)
                    )
                    upper, lower = (pick(value, value, [0] * 4) for value in values)
                    lefts = [upper, pick(upper, lower, [0, 1, 6, 7]), lower]
                    for part, left, right in zip(sums[3 * pair :], lefts, rights, strict=False):
                        term = builder.fmul(left, right, flags=["contract"])
                        builder.store(
                            builder.fadd(builder.load(part), term, flags=["contract"]), part
                        )
        for part, target in zip(sums, targets, strict=True):
            builder.store(builder.load(part), target, align=8)

    def typed(context: Any, c: Any, k: Any, a: Any, i: Any, b: Any, j: Any, depth: Any) -> Any:
        return numba.void(c, k, a, i, b, j, depth), generate

    return intrinsic(typed)


_add_product, _set_product = _product(True), _product(False)


@kernel
def fill_in(offsets: np.ndarray, slots: np.ndarray, firsts: np.ndarray) -> tuple:
    """The ``starts`` and ``columns`` of the factors of some patches, one after the other.

    Args:
        offsets: (patches + 1,), each patch's members.
        slots: (members, runs), unknowns that a member couples, or -1.
        firsts: (patches + 1,), each patch's rows of tiles, from zero.
    """
    bound = longest = 0
    for patch in range(len(firsts) - 1):
        size = firsts[patch + 1] - firsts[patch]
        bound, longest = bound + size * (size + 1) // 2, max(longest, size)
    starts, columns = np.empty(firsts[-1] + 1, np.int32), np.empty(bound, np.int32)
    linked, count = np.empty((longest, longest), np.bool_), 0
    for patch in range(len(firsts) - 1):
        base, size = firsts[patch], firsts[patch + 1] - firsts[patch]
        for i in range(size):
            for j in range(size):
                linked[i, j] = i == j
        for member in range(offsets[patch], offsets[patch + 1]):
            for a in range(slots.shape[1]):
                for b in range(slots.shape[1]):
                    if 0 <= slots[member, a] < slots[member, b]:
                        i, j = slots[member, a] // TILE - base, slots[member, b] // TILE - base
                        linked[i, j] = True
        for i in range(size):
            starts[base + i] = first = count
            for j in range(i, size):
                if linked[i, j]:
                    columns[count] = base + j
                    count += 1
            # The first row that this one updates inherits its pattern, and passes it on in turn.
            for tile in range(first + 2, count):
                linked[columns[first + 1] - base, columns[tile] - base] = True
    starts[-1] = count
    return starts, columns[:count]


@kernel
def hold_directions(
    tiles: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    sizes: np.ndarray,
    held: np.ndarray,
    projectors: np.ndarray,
) -> None:
    """A ← PAP + s(1 - P), where row i has P = projectors[held[i]], or 1 if held[i] < 0.

    ``sizes`` (rows, 6) are as in ``factorise_tiles``; s is the largest of a row's.
    """
    for k in range(len(held)):
        for i in range(TILE if held[k] >= 0 else 0):
            for j in range(i):
                tiles[starts[k], i, j] = tiles[starts[k], j, i]
        for tile in range(starts[k], starts[k + 1]):
            if held[k] >= 0:
                _set_product(tiles, tile, projectors, held[k], tiles, tile, 1)
            if held[columns[tile]] >= 0:
                _transpose(tiles, tile)
                _set_product(tiles, tile, tiles, tile, projectors, held[columns[tile]], 1)
        if held[k] >= 0:
            size = 0.0
            for i in range(TILE):
                size = max(size, sizes[k, i])
            for i in range(TILE):
                sizes[k, i] = max(sizes[k, i], size * (1 - projectors[held[k], i, i]))
                for j in range(TILE):
                    tiles[starts[k], i, j] += size * ((i == j) - projectors[held[k], i, j])


@kernel
def factorise_tiles(
    tiles: np.ndarray, starts: np.ndarray, columns: np.ndarray, sizes: np.ndarray
) -> float:
    """In place, A = WᵀD⁻¹W with W block triangular and D its diagonal, which is stored as D⁻¹.

    Args:
        tiles: (tiles, 6, 6).
        starts: (rows + 1,).
        columns: (tiles,).
        sizes: (rows, 6), each unknown's diagonal entry before any elimination. Zero marks
            padding, and a negative number a multiplier. Multipliers have rows of their own,
            after those that they constrain.

    Returns:
        The least ratio of a pivot to its size, or zero if one failed. Its inverse is about the
        factor by which round-off has grown.
    """
    longest = 0
    for k in range(len(sizes)):
        longest = max(longest, starts[k + 1] - starts[k])
    negated, root, signed = _DEPTH * longest, 2 * _DEPTH * longest, 2 * _DEPTH * longest + 1
    work, signs = np.empty((signed + 1, TILE, TILE)), np.empty(TILE)
    worst, depth, sized = 1.0, 0, 0
    for k in range(len(sizes)):
        first, last = starts[k], starts[k + 1] - 1
        # A multiplier's size is its diagonal entry once all that it constrains is eliminated.
        sized = max(sized, k)
        while sized < len(sizes) and sizes[sized, 0] < 0:
            for i in range(TILE):
                if sizes[sized, i] < 0:
                    sizes[sized, i] = min(tiles[starts[sized], i, i], -1e-300)
            sized += 1

        # Elimination leaves its multipliers below the diagonal, where they accumulate to L⁻¹.
        for p in range(TILE):
            size, line = number(sizes, k * TILE + p), first * TILE + p
            pivot = number(tiles, line * TILE + p) if size != 0 else 1.0
            if size != 0:
                worst = min(worst, pivot / size) if pivot / size > 0 else 0.0
            inverse, pivot_row = 1 / pivot, row(tiles, line)
            signs[p] = -1.0 if size < 0 else 1.0
            for r in range(p + 1, TILE):
                factor, other = number(tiles, line * TILE + r) * inverse, first * TILE + r
                store(tiles, other, row(tiles, other) - pivot_row * factor)
                store(tiles, other * TILE + p, -factor)
            scale = np.sqrt(inverse * signs[p])
            for c in range(TILE):
                value = scale * number(tiles, line * TILE + c) if c < p else scale * (c == p)
                store(work, root * _AREA + c * TILE + p, value)
                store(work, signed * _AREA + c * TILE + p, -signs[p] * value)

        # RᵀDR = S, the signs. Copy U = RᵀW and -SU from the row's end, to line up with rows above.
        count = last - first
        for back in range(count):
            _set_product(work, back * _DEPTH + depth, work, root, tiles, last - back, 1)
            _set_product(work, negated + back * _DEPTH + depth, work, signed, tiles, last - back, 1)
        _transpose(work, root)
        for r in range(TILE):
            store(work, signed * TILE + r, row(work, root * TILE + r) * signs[r])
        _set_product(tiles, first, work, root, work, signed, 1)
        depth += 1

        # If the next row has the same pattern, only it needs its update now; the rest can wait.
        waits = 0 < count and depth < _DEPTH and columns[first + 1] == k + 1
        waits = waits and starts[k + 2] - starts[k + 1] == count
        waits = waits and (sizes[k, 0] < 0) == (sizes[k + 1, 0] < 0)
        for left in range(count - 1 if waits else 0, count):
            target = starts[np.uint64(columns[np.uint64(last - left)] + 1)] - 1
            for right in range(left + 1):
                while columns[np.uint64(target)] != columns[np.uint64(last - right)]:
                    target -= 1
                _add_product(
                    tiles, target, work, left * _DEPTH, work, negated + right * _DEPTH, depth
                )
        depth *= waits
    return worst


@kernel
def solve_tiles(
    tiles: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    firsts: np.ndarray,
    held: np.ndarray,
    projectors: np.ndarray,
    x: np.ndarray,
) -> None:
    """x ← PA⁻¹Px, from the factors in either precision. x is (rows + 1, 6), ending in scratch.

    The rows firsts[p]:firsts[p + 1] are a system of their own, which is solved while in cache.
    """
    scratch = len(held)
    for patch in range(len(firsts) - 1):
        for k in range(firsts[patch], firsts[patch + 1]):
            if held[k] >= 0:
                store(x, k, _times(x, k, projectors, held[k]))
        for k in range(firsts[patch], firsts[patch + 1]):
            store(x, scratch, _times(x, k, tiles, starts[k]))
            for tile in range(starts[k] + 1, starts[k + 1]):
                column = columns[np.uint64(tile)]
                store(x, column, row(x, column) - _times(x, scratch, tiles, tile))
        for k in range(firsts[patch + 1] - 1, firsts[patch] - 1, -1):
            a = b = c = d = e = f = row(x, k) * 0.0
            for tile in range(starts[k] + 1, starts[k + 1]):
                known, at = row(x, columns[np.uint64(tile)]), tile * TILE
                a += row(tiles, at) * known
                b += row(tiles, at + 1) * known
                c += row(tiles, at + 2) * known
                d += row(tiles, at + 3) * known
                e += row(tiles, at + 4) * known
                f += row(tiles, at + 5) * known
            at, line = starts[k] * TILE, k * TILE
            result = row(tiles, at) * (number(x, line) - total(a))
            result += row(tiles, at + 1) * (number(x, line + 1) - total(b))
            result += row(tiles, at + 2) * (number(x, line + 2) - total(c))
            result += row(tiles, at + 3) * (number(x, line + 3) - total(d))
            result += row(tiles, at + 4) * (number(x, line + 4) - total(e))
            result += row(tiles, at + 5) * (number(x, line + 5) - total(f))
            store(x, k, result)
            if held[k] >= 0:
                store(x, k, _times(x, k, projectors, held[k]))


@inline
def _times(x: np.ndarray, k: int, tiles: np.ndarray, tile: int) -> Any:
    """x[k] @ tiles[tile]."""
    result = row(tiles, tile * TILE) * number(x, k * TILE)
    for i in range(1, TILE):
        result += row(tiles, tile * TILE + i) * number(x, k * TILE + i)
    return result


@inline
def _transpose(tiles: np.ndarray, tile: int) -> None:
    for i in range(TILE):
        for j in range(i):
            lower, upper = tile * _AREA + i * TILE + j, tile * _AREA + j * TILE + i
            value = number(tiles, lower)
            store(tiles, lower, number(tiles, upper))
            store(tiles, upper, value)
