"""Short vectors of numbers that the processor works on at once.

Loops over a few numbers compile to scalar code, so the kernels name their vectors. ``lanes``,
``row`` and ``number`` read the i-th run of 8, 6 or 1 numbers of a contiguous array of any shape,
in double precision and unchecked. Vectors add, subtract, multiply and divide, also with numbers.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dolfinx_eqflux.cells.jit import inline

__all__ = [
    "BLOCK",
    "LANES",
    "TILE",
    "lanes",
    "map_vector",
    "multiply",
    "number",
    "packed",
    "row",
    "store",
    "total",
]

LANES, TILE = 8, 6
# This many sums of vectors fill the processor's registers.
BLOCK = 4

_WORD = ir.IntType(32)


class Vector(numba.types.Type):
    """numba's type for a vector of doubles."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector({width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _run(ir.DoubleType(), vector.width))


def _run(element: Any, width: int) -> Any:
    return element if width == 1 else ir.VectorType(element, width)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    """The address of a run, from the first two arguments: an array and an index."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], numba.intp)
    start = builder.gep(array.data, [builder.mul(index, index.type(width))])
    element = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(start, _run(element, width).as_pointer())


def _reader(width: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, arguments, width), align=4)
        return builder.fpext(value, _run(ir.DoubleType(), width))

    def read(context: Any, array: Any, index: Any) -> Any:
        result = numba.float64 if width == 1 else Vector(width)
        return (result(array, index), generate) if array.layout == "C" else None

    return intrinsic(read)


lanes, row, number = _reader(LANES), _reader(TILE), _reader(1)


@intrinsic
def store(context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector or a number as the run ``index`` of its length, in an array of doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = _pointer(context, builder, signature, arguments, getattr(value, "width", 1))
        builder.store(arguments[2], target, align=8)

    fits = array.layout == "C" and array.dtype == numba.float64
    return (numba.void(array, index, value), generate) if fits else None


@intrinsic
def total(context: Any, vector: Any) -> Any:
    """The sum of a vector's numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_element(arguments[0], _WORD(i)) for i in range(vector.width)]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        return terms[0]

    return numba.float64(vector), generate


def _define(operation: Any, instruction: str) -> None:
    """Let an operator take a vector on its left, and a vector or a number on its right."""

    def typer(left: Any, right: Any) -> Any:
        return left if isinstance(left, Vector) and right in (left, numba.float64) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if right.type != left.type:
            first = builder.insert_element(left.type(None), right, _WORD(0))
            right = builder.shuffle_vector(first, first, _run(_WORD, left.type.count)(None))
        return getattr(builder, instruction)(left, right, flags=["contract"])

    type_callable(operation)(lambda context: typer)
    for right in (Vector, numba.float64):
        lower_builtin(operation, Vector, right)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), "f" + _name.removeprefix("true"))


def packed(matrix: np.ndarray) -> np.ndarray:
    """A matrix in blocks of four rows, padded with zeros: (blocks, columns, 4)."""
    rows = np.zeros((len(matrix) + -len(matrix) % BLOCK, matrix.shape[1]))
    rows[: len(matrix)] = matrix
    return np.ascontiguousarray(rows.reshape(-1, BLOCK, matrix.shape[1]).mT)


@inline
def multiply(
    table: np.ndarray, first: int, blocks: int, columns: int, x: np.ndarray, result: np.ndarray
) -> None:
    """In each lane, result ← Ax, where A is some blocks of a packed table from ``first`` on."""
    for block in range(blocks):
        at = (first + block) * columns * BLOCK
        a = b = c = d = lanes(x, 0) * 0.0
        for j in range(columns):
            entry = lanes(x, j)
            a += entry * number(table, at + j * BLOCK)
            b += entry * number(table, at + j * BLOCK + 1)
            c += entry * number(table, at + j * BLOCK + 2)
            d += entry * number(table, at + j * BLOCK + 3)
        store(result, block * BLOCK, a)
        store(result, block * BLOCK + 1, b)
        store(result, block * BLOCK + 2, c)
        store(result, block * BLOCK + 3, d)


@inline
def map_vector(work: np.ndarray, at: int, step: int, maps: np.ndarray, m: int, dim: int) -> None:
    """In each lane, w ← wM, for w = work[at::step] and the d×d matrix M from maps[m] on."""
    x, y = lanes(work, at), lanes(work, at + step)
    if dim == 2:
        store(work, at, x * lanes(maps, m) + y * lanes(maps, m + 2))
        store(work, at + step, x * lanes(maps, m + 1) + y * lanes(maps, m + 3))
    else:
        z = lanes(work, at + 2 * step)
        for b in range(3):
            part = x * lanes(maps, m + b) + y * lanes(maps, m + 3 + b)
            store(work, at + b * step, part + z * lanes(maps, m + 6 + b))
