"""Arrays of lanes as Python holds them, and how they pass into a kernel."""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    make_attribute_wrapper,
    models,
    register_model,
    unbox,
)
from numpy.typing import DTypeLike, NDArray

from mimodet.common.arrays import address_of
from mimodet.lanes.simd import REGISTER_BYTES, LanesType

ALIGNMENT = 64


@cache
def full_width(dtype: DTypeLike) -> int:
    """How many problems of this precision fit a register."""
    return REGISTER_BYTES // np.empty(0, dtype).real.itemsize


class LaneArray:
    """Aligned memory for lanes. `values` is [*shape, width], or [*shape, 2, width] if complex."""

    __slots__ = ("_numba_type_", "dtype", "place", "shape", "values")

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], width: int) -> None:
        self._numba_type_, real, tail = _describe(dtype, width, len(shape))
        raw = np.empty(math.prod(shape + tail) * real.itemsize + ALIGNMENT, np.uint8)
        start = address_of(raw)
        skip = -start % ALIGNMENT
        self.shape, self.dtype = shape, dtype
        self.place = start + skip, *shape  # All that a kernel reads.
        self.values: NDArray[Any] = np.ndarray(shape + tail, real, raw.data, skip)


def across_lanes(array: NDArray[Any], axis: int = -1) -> LaneArray:
    """A copy of a real array with one axis dealt over full lanes, and padded with zeros."""
    width, axis = full_width(array.dtype), axis % array.ndim
    before, length, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
    whole, rest = divmod(length, width)
    lanes = LaneArray((*before, whole + (rest > 0), *after), array.dtype, width)
    target, source = np.moveaxis(lanes.values, axis, -2), np.moveaxis(array, axis, -1)
    target[..., :whole, :] = source[..., : length - rest].reshape(*source.shape[:-1], whole, width)
    if rest:
        target[..., whole, :rest], target[..., whole, rest:] = source[..., length - rest :], 0
    return lanes


@cache
def _describe(dtype: np.dtype[Any], width: int, ndim: int) -> Any:
    kind = ArrayType(LanesType(numba.from_dtype(dtype), width), ndim)
    if dtype.kind == "c":
        return kind, np.finfo(dtype).dtype, (2, width)
    return kind, dtype, (width,)


class ArrayType(types.Type):
    def __init__(self, lanes: LanesType, ndim: int) -> None:
        self.lanes, self.ndim = lanes, ndim
        super().__init__(f"Array_{lanes}_{ndim}d")


@register_model(ArrayType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, array: ArrayType) -> None:
        members = [
            ("meminfo", types.MemInfoPointer(types.voidptr)),  # Null unless a kernel allocated it.
            ("data", types.CPointer(array.lanes)),
            ("shape", types.UniTuple(types.intp, array.ndim)),
        ]
        super().__init__(manager, array, members)


make_attribute_wrapper(ArrayType, "shape", "shape")


def make_array(
    context: Any, builder: Any, kind: Any, data: Any, shape: Any, meminfo: Any = None
) -> Any:
    array = context.make_helper(builder, kind)
    array.data = builder.bitcast(data, array.data.type)
    array.shape = cgutils.pack_array(builder, shape)
    if meminfo is not None:
        array.meminfo = meminfo
    return array._getvalue()


def fields(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, list[Any], Any]:
    """The data pointer, shape and owner of an array in LLVM code."""
    array = context.make_helper(builder, kind, value)
    return array.data, cgutils.unpack_tuple(builder, array.shape), array.meminfo


@unbox(ArrayType)
def _unbox(kind: ArrayType, source: Any, boxing: Any) -> Any:
    builder, python = boxing.builder, boxing.pyapi
    found = attribute_of(boxing, source, "place")
    place = boxing.unbox(types.UniTuple(types.intp, 1 + kind.ndim), found).value
    python.decref(found)
    address, *shape = cgutils.unpack_tuple(builder, place)
    data = builder.inttoptr(address, cgutils.voidptr_t)
    return NativeValue(make_array(boxing.context, builder, kind, data, shape))


def attribute_of(boxing: Any, source: Any, name: str) -> Any:
    """The name's Python string is made once. A new one for each array would slow small calls."""
    builder, python, label = boxing.builder, boxing.pyapi, f"interned.{name}"
    if label not in builder.module.globals:
        slot = cgutils.add_global_variable(builder.module, python.pyobj, label)
        slot.linkage, slot.initializer = "internal", python.pyobj(None)
    slot = builder.module.get_global(label)
    with builder.if_then(cgutils.is_null(builder, builder.load(slot)), likely=False):
        kind = ir.FunctionType(python.pyobj, [python.cstring])
        intern = cgutils.get_or_insert_function(builder.module, kind, "PyUnicode_InternFromString")
        text = boxing.context.insert_const_string(builder.module, name)
        builder.store(builder.call(intern, [text]), slot)
    return python.object_getattr(source, builder.load(slot))
