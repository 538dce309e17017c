"""Arrays of lanes inside kernels: indexing, allocating and views.

A kernel indexes one with integers from zero: all of them give lanes, fewer give a view.
Complex lanes are the real parts followed by the imaginary parts, so a complex vector is
also its real model (re x₀, im x₀, re x₁, ...). `as_real` gives that view.
"""

import operator
from typing import Any, TypeAlias

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed, lower_builtin
from numba.core.typing.templates import infer_global as infer
from numba.extending import (
    intrinsic,
)

from mimodet.lanes.memory import ALIGNMENT, ArrayType, fields, full_width, make_array
from mimodet.lanes.simd import Lanes, LanesType, Template
from mimodet.runtime.compile import inline

Array: TypeAlias = Any  # For annotations: a LaneArray as a kernel sees it.


def _integers(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """An integer, or a tuple of them, as a list of LLVM values."""
    if not isinstance(kind, types.BaseTuple):
        return [context.cast(builder, value, kind, types.intp)]
    pairs = zip(cgutils.unpack_tuple(builder, value), kind, strict=True)
    return [context.cast(builder, item, item_kind, types.intp) for item, item_kind in pairs]


def _count(index: Any) -> int:
    return len(index) if isinstance(index, types.BaseTuple) else 1


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any], Any]:
    """As `fields`, for the part of an array that an index selects."""
    data, shape, meminfo = fields(context, builder, signature.args[0], values[0])
    indices = _integers(context, builder, signature.args[1], values[1])
    offset = cgutils.intp_t(0)
    for axis, length in enumerate(shape):
        offset = builder.mul(offset, length, flags=["nsw"])
        if axis < len(indices):
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, indices[axis], length, axis)
            offset = builder.add(offset, indices[axis], flags=["nsw"])
    return builder.gep(data, [offset], inbounds=True), shape[len(indices) :], meminfo


@infer(operator.getitem)
class _GetItem(Template):
    def generic(self, args: Any, keywords: Any) -> Any:
        array, index = args
        if not isinstance(array, ArrayType):
            return None
        left = array.ndim - _count(index)
        return (ArrayType(array.lanes, left) if left else array.lanes)(array, index)


@infer(operator.setitem)
class _SetItem(Template):
    def generic(self, args: Any, keywords: Any) -> Any:
        array, index, _ = args
        if isinstance(array, ArrayType) and _count(index) == array.ndim:
            return types.none(array, index, array.lanes)
        return None


@infer(len)
class _Length(Template):
    def generic(self, args: Any, keywords: Any) -> Any:
        return types.intp(*args) if isinstance(args[0], ArrayType) else None


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, shape, meminfo = _locate(context, builder, signature, values)
    if not shape:
        return builder.load(pointer)
    view = make_array(context, builder, signature.return_type, pointer, shape, meminfo)
    return impl_ret_borrowed(context, builder, signature.return_type, view)


@lower_builtin(operator.setitem, ArrayType, types.Any, LanesType)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _locate(context, builder, signature, values)[0])
    return context.get_dummy_value()


@lower_builtin(len, ArrayType)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return fields(context, builder, signature.args[0], values[0])[1][0]


def _size(builder: Any, shape: list[Any]) -> Any:
    size = cgutils.intp_t(1)
    for length in shape:
        size = builder.mul(size, length)
    return size


def _allocation(lanes: LanesType, shape: Any, like: Any) -> Any:
    kind = ArrayType(lanes, _count(shape))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lengths = _integers(context, builder, shape, values[0])
        item = cgutils.intp_t(context.get_abi_sizeof(context.get_value_type(lanes)))
        size = _size(builder, [*lengths, item])
        meminfo = context.nrt.meminfo_alloc_aligned(builder, size, ALIGNMENT)
        data = context.nrt.meminfo_data(builder, meminfo)
        cgutils.memset(builder, data, size, 0)
        return make_array(context, builder, kind, data, lengths, meminfo)

    return kind(shape, like), emit


@intrinsic
def zeros(typing: Any, shape: Any, like: Any) -> Any:
    """A new array with the same kind of lanes as the array `like`."""
    return _allocation(like.lanes, shape, like)


@intrinsic
def real_zeros(typing: Any, shape: Any, like: Any) -> Any:
    return _allocation(like.lanes.real, shape, like)


def _view(array: ArrayType, kind: ArrayType, reshape: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, shape, meminfo = fields(context, builder, array, values[0])
        view = make_array(context, builder, kind, data, reshape(builder, shape), meminfo)
        return impl_ret_borrowed(context, builder, kind, view)

    return kind(array), emit


@intrinsic
def as_real(typing: Any, array: Any) -> Any:
    """A complex array as real lanes, with the last axis twice as long."""
    factor = cgutils.intp_t(2 if array.lanes.is_complex else 1)
    kind = ArrayType(array.lanes.real, array.ndim)
    return _view(array, kind, lambda builder, shape: [*shape[:-1], builder.mul(shape[-1], factor)])


@intrinsic
def as_complex(typing: Any, array: Any) -> Any:
    """The reverse of `as_real`."""
    kind, one = ArrayType(array.lanes.complex, array.ndim), cgutils.intp_t(1)
    return _view(array, kind, lambda builder, shape: [*shape[:-1], builder.lshr(shape[-1], one)])


@intrinsic
def flat(typing: Any, array: Any) -> Any:
    return _view(array, ArrayType(array.lanes, 1), lambda builder, shape: [_size(builder, shape)])


@intrinsic
def part(typing: Any, array: Any, start: Any, length: Any) -> Any:
    """So many entries of a vector, as a view. It must not outlive the vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.gep(fields(context, builder, array, values[0])[0], [values[1]])
        return make_array(context, builder, array, data, [values[2]])

    return array(array, types.intp, types.intp), emit


def _at_address(lanes: LanesType, shape: Any, like: Any) -> Any:
    kind = ArrayType(lanes, _count(shape))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.inttoptr(values[0], cgutils.voidptr_t)
        lengths = _integers(context, builder, shape, values[1])
        return make_array(context, builder, kind, data, lengths)

    return kind(types.intp, shape, like), emit


@intrinsic
def array_at(typing: Any, address: Any, shape: Any, like: Any) -> Any:
    """The memory at an address, as an array with the same kind of lanes as the array `like`."""
    return _at_address(like.lanes, shape, like)


@intrinsic
def scalars_at(typing: Any, address: Any, shape: Any, like: Any) -> Any:
    """As `array_at`, one lane wide."""
    return _at_address(LanesType(like.lanes.dtype, 1), shape, like)


@intrinsic
def on_stack(typing: Any, length: Any, like: Any) -> Any:
    """Room for up to 16 values that LLVM can keep in registers. It must not outlive its caller."""
    kind = ArrayType(like.lanes, 1)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_value_type(like.lanes), size=16)
        return make_array(context, builder, kind, data, [values[0]])

    return kind(types.intp, like), emit


def constant(value: int, argument: Any) -> Any:
    """What an intrinsic returns to be a compile-time integer."""
    return types.intp(argument), lambda *_: cgutils.intp_t(value)


def _lanes_of(array: Any) -> LanesType:
    """A contiguous NumPy array is read in full lanes."""
    if isinstance(array, ArrayType):
        return array.lanes
    assert array.layout == "C"
    return LanesType(array.dtype, full_width(str(array.dtype)))


@intrinsic
def width(typing: Any, array: Any) -> Any:
    return constant(_lanes_of(array).width, array)


@intrinsic
def is_complex(typing: Any, array: Any) -> Any:
    return constant(int(array.lanes.is_complex), array)


def _window_pointer(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    lanes, data = _lanes_of(kind), context.make_helper(builder, kind, values[0]).data
    numbers = builder.bitcast(data, context.get_value_type(lanes.dtype).as_pointer())
    place = builder.gep(numbers, [values[1]])
    return builder.bitcast(place, context.get_value_type(lanes).as_pointer())


@intrinsic
def window(typing: Any, array: Any, start: Any) -> Any:
    """Lanes that begin at any number of a real array's memory, even inside an entry."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_window_pointer(context, builder, array, values), align=1)

    return _lanes_of(array)(array, types.intp), emit


@intrinsic
def short_window(typing: Any, array: Any, start: Any, count: Any) -> Any:
    """As `window`, but it reads no more than so many numbers. Further lanes are then zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _window_pointer(context, builder, array, values)
        kind, whole = pointer.type.pointee, cgutils.intp_t(pointer.type.pointee.count)
        out = cgutils.alloca_once(builder, kind)
        with builder.if_else(builder.icmp_signed(">=", values[2], whole), True) as (full, short):
            with full:
                builder.store(builder.load(pointer, align=1), out)
            with short:
                room = cgutils.alloca_once(builder, kind, zfill=True)
                numbers = (
                    builder.bitcast(own, kind.element.as_pointer()) for own in (room, pointer)
                )
                cgutils.memcpy(builder, *numbers, values[2])
                builder.store(builder.load(room), out)
        return builder.load(out)

    return _lanes_of(array)(array, types.intp, types.intp), emit


@intrinsic
def set_window(typing: Any, array: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _window_pointer(context, builder, array, values), align=1)

    return types.none(array, types.intp, _lanes_of(array)), emit


@inline
def fill(array: Array, value: Lanes) -> None:
    values = flat(array)
    for i in range(len(values)):
        values[i] = value


@inline
def copy(target: Array, source: Array) -> None:
    """Copy a vector to the start of another, as far as both reach."""
    for i in range(min(len(target), len(source))):
        target[i] = source[i]
