"""Sparse symmetric systems of 6×6 tiles, factorised and solved in one pass.

A tile is 36 consecutive numbers, by rows. ``index[i, j]``, for i ≤ j, is the number of tile (i, j)
in the array of tiles, or -1 if it is zero. Six suits vectors in 2D and in 3D, and a tile just
fits a processor's vector registers.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from dolfinx_eqflux.private import cgutils

__all__ = ["DEPTH", "TILE", "add_product", "fill_in", "kernel", "set_product", "solve_tiles"]

TILE = 6
# Up to this many rows update the rest at once, which keeps the sums in registers.
DEPTH = 4

# Reassociation lets sums vectorise. NaNs must still propagate: they report a failed pivot.
kernel = numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")

# Multipliers are scaled to have pivots of at most about one. Below this, one is redundant.
_REDUNDANT = 1e-13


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
            start = builder.gep(array.data, [builder.mul(tile, tile.type(TILE**2))])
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
            for row in range(0, TILE**2, TILE):
                low, high = (builder.load(entry(4, j, row + at, 4), align=8) for at in (0, 2))
                rights = [low, pick(high, low, [2, 3, 4, 5]), high]
                for pair in range(3):
                    values = (
                        builder.load(entry(2, i, row + 2 * pair + r, 1), align=8) for r in (0, 1)
                    )
                    upper, lower = (pick(value, value, [0] * 4) for value in values)
                    lefts = [upper, pick(upper, lower, [0, 1, 6, 7]), lower]
                    for total, left, right in zip(sums[3 * pair :], lefts, rights, strict=False):
                        term = builder.fmul(left, right, flags=["contract"])
                        builder.store(
                            builder.fadd(builder.load(total), term, flags=["contract"]), total
                        )
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(total), target, align=8)

    def typed(context: Any, c: Any, k: Any, a: Any, i: Any, b: Any, j: Any, depth: Any) -> Any:
        return numba.void(c, k, a, i, b, j, depth), generate

    return intrinsic(typed)


add_product, set_product = _product(True), _product(False)


@kernel
def fill_in(index: np.ndarray, starts: np.ndarray, columns: np.ndarray) -> int:
    """Add the factor's tiles to those marked by ``index >= 0``, number all by rows, and count them.

    Row i then has the tiles starts[i]:starts[i + 1], diagonal first, in the ``columns``.
    """
    count = 0
    for i in range(len(index)):
        starts[i], index[i, i] = count, 0
        for j in range(i, len(index)):
            if index[i, j] >= 0:
                index[i, j], columns[count] = count, j
                count += 1
        # The first row that this one updates inherits its pattern, and passes it on in turn.
        for tile in range(starts[i] + 2, count):
            index[columns[starts[i] + 1], columns[tile]] = 0
    starts[len(index)] = count
    return count


@kernel
def solve_tiles(
    tiles: np.ndarray,
    index: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    signs: np.ndarray,
    x: np.ndarray,
    work: np.ndarray,
) -> None:
    """x ← A⁻¹x, by Cholesky's method with the pivots' ``signs``; A's ``tiles`` are overwritten.

    ``signs`` and x have shape (rows, 6), and ``work`` (2 DEPTH rows, 6, 6). A negative sign marks
    a multiplier. If its constraint follows from earlier ones, it is dropped.
    """
    flat, values, packed = tiles.reshape(-1), x.reshape(-1), work.reshape(-1)
    negated, root, depth = DEPTH * len(index), len(work) - 1, 0
    for k in range(len(index)):
        first, last = starts[k], starts[k + 1] - 1
        _invert_root(flat, first, signs, k)
        for r in range(TILE - 1, -1, -1):
            total = 0.0
            for t in range(r + 1):
                total += flat[_at(first, t, r)] * values[_at(0, k, t)]
            values[_at(0, k, r)] = total

        # Copy the row U, and -SU, counting from its end: there it lines up with the rows above.
        for r in range(TILE):
            for c in range(TILE):
                packed[_at(root, r, c)] = -signs[k, c] * flat[_at(first, r, c)]
        for back in range(last - first):
            slot, tile = back * DEPTH + depth, last - back
            set_product(work, slot, tiles, first, tiles, tile, 1)
            set_product(work, negated + slot, work, root, tiles, tile, 1)
            column = columns[np.uint64(tile)]
            for c in range(TILE):
                total = 0.0
                for r in range(TILE):
                    total += packed[_at(negated + slot, r, c)] * values[_at(0, k, r)]
                values[_at(0, column, c)] += total
        depth += 1

        # If the next row has the same pattern, only it needs its update now; the rest can wait.
        count = last - first
        waits = 0 < count and depth < DEPTH and columns[first + 1] == k + 1
        waits = waits and starts[k + 2] - starts[k + 1] == count
        for left in range(count - 1 if waits else 0, count):
            row = np.uint64(columns[np.uint64(last - left)])
            for right in range(left + 1):
                target = index[row, np.uint64(columns[np.uint64(last - right)])]
                add_product(tiles, target, work, left * DEPTH, work, negated + right * DEPTH, depth)
        depth *= waits

    # The tiles off the diagonal still hold W = R⁻ᵀU, so x = RS(y - RᵀWx).
    for k in range(len(index) - 1, -1, -1):
        first = starts[k]
        for r in range(TILE):
            total = 0.0
            for tile in range(first + 1, starts[k + 1]):
                for c in range(TILE):
                    total += flat[_at(tile, r, c)] * values[_at(0, columns[np.uint64(tile)], c)]
            for c in range(r, TILE):
                values[_at(0, k, c)] -= total * flat[_at(first, r, c)]
            values[_at(0, k, r)] *= signs[k, r]
        for r in range(TILE):
            total = 0.0
            for c in range(r, TILE):
                total += flat[_at(first, r, c)] * values[_at(0, k, c)]
            values[_at(0, k, r)] = total


@numba.njit(inline="always")
def _at(tile: int, row: int, column: int) -> Any:
    """An entry's place in a flat array. Being unsigned, it spares the wrap-around check."""
    return np.uint64((tile * TILE + row) * TILE + column)


@kernel
def _invert_root(flat: np.ndarray, tile: int, signs: np.ndarray, row: int) -> None:
    """Replace a diagonal tile D by the upper triangular R with RᵀDR = diag(signs)."""
    # Elimination leaves its multipliers below the diagonal, where they accumulate to L⁻¹.
    for p in range(TILE):
        pivot, sign = flat[_at(tile, p, p)], signs[row, p]
        inverse = 0.0 if sign < 0 and pivot > -_REDUNDANT else 1 / pivot
        for r in range(p + 1, TILE):
            factor = flat[_at(tile, p, r)] * inverse
            for c in range(TILE):
                flat[_at(tile, r, c)] -= factor * flat[_at(tile, p, c)]
            flat[_at(tile, r, p)] = -factor
        flat[_at(tile, p, p)] = np.sqrt(inverse * sign)
    for r in range(TILE):
        for c in range(r):
            flat[_at(tile, c, r)] = flat[_at(tile, r, c)] * flat[_at(tile, r, r)]
            flat[_at(tile, r, c)] = 0.0
