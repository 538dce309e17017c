"""Moving numbers between ordinary arrays, a row per problem, and lanes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mimodet.kernels.arrays import Array, width
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.memory import fields


def _row_pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Where `table[rows[lane], start]` lies for each lane, as pointers to vectors."""
    table = context.make_array(signature.args[0])(context, builder, values[0])
    rows = context.make_array(signature.args[1])(context, builder, values[1])
    vector = ir.VectorType(table.data.type.pointee, signature.args[3].lanes.width)
    row_length = builder.extract_value(table.shape, 1)
    pointers = []
    for lane in range(vector.count):
        row = builder.load(builder.gep(rows.data, [cgutils.intp_t(lane)]))
        pointer = builder.gep(table.data, [builder.add(builder.mul(row, row_length), values[2])])
        pointers.append(builder.bitcast(pointer, vector.as_pointer()))
    return pointers


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose a square by swapping ever larger off-diagonal blocks."""
    size = len(vectors)
    order = ir.VectorType(cgutils.int32_t, size)
    for step in (1 << bit for bit in range(size.bit_length() - 1)):
        low = order([size + k - step if k & step else k for k in range(size)])
        high = order([size + k if k & step else k + step for k in range(size)])
        for i in (i for i in range(size) if not i & step):
            pair = vectors[i], vectors[i + step]
            vectors[i] = builder.shuffle_vector(*pair, low)
            vectors[i + step] = builder.shuffle_vector(*pair, high)
    return vectors


@intrinsic
def _gather_square(typing: Any, table: Any, rows: Any, start: Any, target: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _row_pointers(context, builder, signature, values)
        vectors = [builder.load(pointer, align=1) for pointer in pointers]
        data = builder.gep(fields(context, builder, target, values[3])[0], [values[4]])
        for i, vector in enumerate(_transpose(builder, vectors)):
            builder.store(vector, builder.gep(data, [cgutils.intp_t(i)]))

    return types.none(table, rows, types.intp, target, types.intp), emit


@intrinsic
def _gather_one(typing: Any, table: Any, rows: Any, start: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(like.lanes)(None)
        for lane, pointer in enumerate(_row_pointers(context, builder, signature, values)):
            number = builder.load(builder.bitcast(pointer, vector.type.element.as_pointer()))
            vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
        return vector

    return like.lanes(table, rows, types.intp, like), emit


@intrinsic
def prefetch(typing: Any, table: Any, rows: Any, start: Any, like: Any) -> Any:
    """Ask for each lane's `table[rows[lane], start]` to be cached."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, in_level_two, as_data = map(cgutils.int32_t, (0, 2, 1))
        for pointer in _row_pointers(context, builder, signature, values):
            address = builder.bitcast(pointer, cgutils.voidptr_t)
            builder.call(fetch, [address, for_reading, in_level_two, as_data])

    return types.none(table, rows, types.intp, like), emit


@inline
def gather(table: NDArray[Any], rows: NDArray[Any], start: int, count: int, target: Array) -> None:
    """Lane l of target[i] becomes table[rows[l], start + i], for i below `count`. All are real."""
    side = width(target)
    if count < side:
        for i in range(count):
            target[i] = _gather_one(table, rows, start + i, target)
        return
    for i in range(0, count, side):
        at = min(i, count - side)  # The last square overlaps its neighbour rather than overrun.
        _gather_square(table, rows, start + at, target, at)


@kernel
def gather_rows(table: NDArray[Any], rows: NDArray[Any], target: Array) -> None:
    """Fill `target` [groups, run, count] from the table's `rows` [groups, run, width]."""
    for group in range(target.shape[0]):
        for vector in range(target.shape[1]):
            gather(table, rows[group, vector], 0, target.shape[2], target[group, vector])


def _scatter(is_square: bool) -> Any:
    @intrinsic
    def write(typing: Any, table: Any, rows: Any, start: Any, source: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = _row_pointers(context, builder, signature, values)
            stored = pointers[0].type.pointee
            data = builder.gep(fields(context, builder, source, values[3])[0], [values[2]])
            count = stored.count if is_square else 1
            vectors = [builder.load(builder.gep(data, [cgutils.intp_t(i)])) for i in range(count)]
            if vectors[0].type != stored:
                cast = builder.fptosi if isinstance(table.dtype, types.Integer) else builder.fptrunc
                vectors = [cast(vector, stored) for vector in vectors]
            if is_square:
                for pointer, vector in zip(pointers, _transpose(builder, vectors), strict=True):
                    builder.store(vector, pointer, align=1)
                return
            for lane, pointer in enumerate(pointers):
                number = builder.extract_element(vectors[0], cgutils.int32_t(lane))
                builder.store(number, builder.bitcast(pointer, stored.element.as_pointer()))

        return types.none(table, rows, types.intp, source), emit

    return write


_scatter_square, _scatter_one = _scatter(True), _scatter(False)


@inline
def scatter(source: Array, table: NDArray[Any], rows: NDArray[Any]) -> None:
    """The reverse of `gather`, for whole rows. The table may hold integers, or fewer digits."""
    side, count = width(source), len(source)
    if count < side:
        for i in range(count):
            _scatter_one(table, rows, i, source)
        return
    for i in range(0, count, side):
        _scatter_square(table, rows, min(i, count - side), source)
