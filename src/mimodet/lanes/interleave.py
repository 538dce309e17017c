"""Moving numbers between ordinary arrays, a row per problem, and lanes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mimodet.lanes.arrays import Array, width
from mimodet.lanes.memory import fields, full_width
from mimodet.runtime.compile import kernel, step

_SQUARE = full_width(np.float32)


def _row_pointers(context: Any, builder: Any, signature: Any, values: Any, side: int) -> list[Any]:
    """Where `table[rows[lane], start]` lies for each lane, as pointers to so many numbers."""
    table = context.make_array(signature.args[0])(context, builder, values[0])
    rows = context.make_array(signature.args[1])(context, builder, values[1])
    vector = ir.VectorType(table.data.type.pointee, side)
    row_length = builder.extract_value(table.shape, 1)
    pointers = []
    for lane in range(signature.args[3].lanes.width):
        row = builder.load(builder.gep(rows.data, [cgutils.intp_t(lane)]))
        pointer = builder.gep(table.data, [builder.add(builder.mul(row, row_length), values[2])])
        pointers.append(builder.bitcast(pointer, vector.as_pointer()))
    return pointers


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose squares that lie side by side, by swapping ever larger off-diagonal blocks."""
    side, size = len(vectors), vectors[0].type.count
    order = ir.VectorType(cgutils.int32_t, size)
    for gap in (1 << bit for bit in range(side.bit_length() - 1)):
        low = order([size + k - gap if k & gap else k for k in range(size)])
        high = order([size + k if k & gap else k + gap for k in range(size)])
        for i in (i for i in range(side) if not i & gap):
            pair = vectors[i], vectors[i + gap]
            vectors[i] = builder.shuffle_vector(*pair, low)
            vectors[i + gap] = builder.shuffle_vector(*pair, high)
    return vectors


def _pick(builder: Any, a: Any, b: Any, start: int, count: int) -> Any:
    """So many lanes of a followed by b."""
    order = ir.VectorType(cgutils.int32_t, count)(list(range(start, start + count)))
    return builder.shuffle_vector(a, b, order)


def _gather(most: int) -> Any:
    """Of so many numbers from each row, or of as many as there are lanes."""

    @intrinsic
    def read(typing: Any, table: Any, rows: Any, start: Any, target: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            side = min(most, target.lanes.width)
            pointers = _row_pointers(context, builder, signature, values, side)
            vectors = [builder.load(pointer, align=1) for pointer in pointers]
            while len(vectors) > side:
                count = 2 * vectors[0].type.count
                firsts = [i for i in range(len(vectors)) if not i & side]
                vectors = [_pick(builder, vectors[i], vectors[i + side], 0, count) for i in firsts]
            data = builder.gep(fields(context, builder, target, values[3])[0], [values[4]])
            for i, vector in enumerate(_transpose(builder, vectors)):
                builder.store(vector, builder.gep(data, [cgutils.intp_t(i)]))

        return types.none(table, rows, types.intp, target, types.intp), emit

    return read


@intrinsic
def prefetch(typing: Any, table: Any, rows: Any, start: Any, like: Any) -> Any:
    """Ask for each lane's `table[rows[lane], start]` to be cached."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, in_level_two, as_data = map(cgutils.int32_t, (0, 2, 1))
        for pointer in _row_pointers(context, builder, signature, values, 1):
            address = builder.bitcast(pointer, cgutils.voidptr_t)
            builder.call(fetch, [address, for_reading, in_level_two, as_data])

    return types.none(table, rows, types.intp, like), emit


_gather_square, _gather_four, _gather_one = _gather(_SQUARE), _gather(4), _gather(1)


@step
def gather(table: NDArray[Any], rows: NDArray[Any], start: int, count: int, target: Array) -> None:
    """Lane l of target[i] becomes table[rows[l], start + i], for i below `count`. All are real."""
    side = width(target) if width(target) < _SQUARE else _SQUARE
    if count >= side:
        for i in range(0, count, side):
            at = i if i + side < count else count - side  # The last overlaps rather than overrun.
            _gather_square(table, rows, start + at, target, at)
    elif count >= 4:
        for i in range(0, count, 4):
            at = i if i + 4 < count else count - 4
            _gather_four(table, rows, start + at, target, at)
    else:
        for i in range(count):
            _gather_one(table, rows, start + i, target, i)


@kernel
def gather_rows(table: NDArray[Any], rows: NDArray[Any], target: Array) -> None:
    """Fill `target` [groups, run, count] from the table's `rows` [groups, run, width]."""
    for group in range(target.shape[0]):
        for vector in range(target.shape[1]):
            gather(table, rows[group, vector], 0, target.shape[2], target[group, vector])


def _scatter(most: int) -> Any:
    @intrinsic
    def write(typing: Any, table: Any, rows: Any, start: Any, source: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            side = min(most, source.lanes.width)
            pointers = _row_pointers(context, builder, signature, values, side)
            stored = ir.VectorType(pointers[0].type.pointee.element, len(pointers))
            data = builder.gep(fields(context, builder, source, values[3])[0], [values[2]])
            vectors = [builder.load(builder.gep(data, [cgutils.intp_t(i)])) for i in range(side)]
            if vectors[0].type != stored:
                cast = builder.fptosi if isinstance(table.dtype, types.Integer) else builder.fptrunc
                vectors = [cast(vector, stored) for vector in vectors]
            vectors = _transpose(builder, vectors)
            for lane, pointer in enumerate(pointers):
                own = vectors[lane % side]
                builder.store(_pick(builder, own, own, lane - lane % side, side), pointer, align=1)

        return types.none(table, rows, types.intp, source), emit

    return write


_scatter_square, _scatter_four, _scatter_one = _scatter(_SQUARE), _scatter(4), _scatter(1)


@step
def scatter(source: Array, table: NDArray[Any], rows: NDArray[Any]) -> None:
    """The reverse of `gather`, for whole rows. The table may hold integers, or fewer digits."""
    side, count = width(source) if width(source) < _SQUARE else _SQUARE, len(source)
    if count >= side:
        for i in range(0, count, side):
            _scatter_square(table, rows, i if i + side < count else count - side, source)
    elif count >= 4:
        for i in range(0, count, 4):
            _scatter_four(table, rows, i if i + 4 < count else count - 4, source)
    else:
        for i in range(count):
            _scatter_one(table, rows, i, source)


@kernel
def scatter_rows(source: Array, table: NDArray[Any], rows: NDArray[Any]) -> None:
    """The reverse of `gather_rows`."""
    for group in range(source.shape[0]):
        for vector in range(source.shape[1]):
            scatter(source[group, vector], table, rows[group, vector])
