"""Arrays and integers that pass through kernels as one pointer.

A tuple of arrays is unpacked at each call from Python, and its references are counted at each call
inside. Compiling that took longer than compiling the arithmetic.
"""

import hashlib
import struct
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox
from numba.np.arrayobj import populate_array

from mimodet.lanes.memory import ArrayType, LaneArray, attribute_of, make_array


@dataclass(frozen=True, eq=False)
class Bundle:
    """Subclass it as a dataclass of LaneArrays, NumPy arrays, integers and tuples of integers.

    A kernel reads its fields as it would a named tuple's, but cannot make or return one.
    """

    def _replace(self, **changes: Any) -> Self:
        new = object.__new__(type(self))
        vars(new).update(
            {name: getattr(self, name) for name in self.__dataclass_fields__}, **changes
        )
        return new

    @cached_property
    def _numba_type_(self) -> "BundleType":
        values = (getattr(self, name) for name in self.__dataclass_fields__)
        return _type_of(cast(type, type(self)), *map(self._kind, values))

    @staticmethod
    def _kind(value: Any) -> Any:
        if isinstance(value, LaneArray):
            return value._numba_type_
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            return value.dtype, value.ndim, "C"
        return len(value) if isinstance(value, tuple) else None

    @cached_property
    def _words(self) -> bytes:
        words: list[int] = []
        for name in self.__dataclass_fields__:
            if isinstance(value := getattr(self, name), LaneArray):
                words += value.place
            elif isinstance(value, np.ndarray):
                words += value.ctypes.data, *value.shape, *value.strides
            else:
                words += value if isinstance(value, tuple) else (value,)
        return struct.pack(f"{len(words)}q", *words)


@cache
def _type_of(cls: Any, *kinds: Any) -> "BundleType":
    members, start = {}, 0
    for name, kind in zip(cls.__dataclass_fields__, kinds, strict=True):
        if isinstance(kind, ArrayType):
            member, count = kind, 1 + kind.ndim
        elif isinstance(kind, tuple):
            member, count = types.Array(numba.from_dtype(kind[0]), *kind[1:]), 1 + 2 * kind[1]
        else:
            member, count = (
                (types.int64, 1) if kind is None else (types.UniTuple(types.int64, kind), kind)
            )
        members[name], start = (member, start, count), start + count
    return BundleType(cls.__name__, members)


class BundleType(types.Type):
    def __init__(self, name: str, members: dict[str, tuple[Any, int, int]]) -> None:
        self.members = members  # Each one's type, first word, and number of words.
        super().__init__(f"{name}_{hashlib.sha256(repr(members).encode()).hexdigest()[:12]}")


@register_model(BundleType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: BundleType) -> None:
        super().__init__(manager, bundle, cgutils.intp_t.as_pointer())


@unbox(BundleType)
def _unbox(kind: BundleType, source: Any, boxing: Any) -> Any:
    words = attribute_of(boxing, source, "_words")
    start = boxing.pyapi.bytes_as_string(words)
    boxing.pyapi.decref(words)  # The bundle keeps them.
    return NativeValue(boxing.builder.bitcast(start, cgutils.intp_t.as_pointer()))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = BundleType

    def generic_resolve(self, bundle: BundleType, name: str) -> Any:
        return bundle.members[name][0] if name in bundle.members else None


@lower_getattr_generic(BundleType)
def _member(context: Any, builder: Any, bundle: BundleType, pointer: Any, name: str) -> Any:
    kind, start, count = bundle.members[name]
    words = [builder.load(builder.gep(pointer, [cgutils.intp_t(start + i)])) for i in range(count)]
    for word in words:  # So that no store in a loop makes LLVM read them again.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if kind == types.int64:
        return words[0]
    if isinstance(kind, types.UniTuple):
        return context.make_tuple(builder, kind, words)
    data, shape = builder.inttoptr(words[0], cgutils.voidptr_t), words[1 : 1 + kind.ndim]
    if isinstance(kind, ArrayType):
        return make_array(context, builder, kind, data, shape)
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    data, size = builder.bitcast(data, item.as_pointer()), context.get_abi_sizeof(item)
    populate_array(array, data, shape, words[1 + kind.ndim :], size, None)
    return array._getvalue()
