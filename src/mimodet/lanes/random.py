"""Random numbers that depend on a key and a position alone, so that any part can be drawn first.

The generator is Philox4x32-10 of Salmon et al., "Parallel Random Numbers: As Easy as 1, 2, 3".
"""

import hashlib
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from mimodet.lanes.arrays import Array, flat, zeros
from mimodet.lanes.maths import broadcast, log, maximum, series, sqrt
from mimodet.lanes.memory import LaneArray
from mimodet.lanes.simd import Lanes, LanesType
from mimodet.runtime.compile import inline, kernel

Key = tuple[int, int, int]  # Two words of key, and one that Philox takes in its counter.

_WIDTH = 16  # On every CPU, because the width fixes which number lands where.
_BLOCK = 4 * _WIDTH
_AT_ONCE = 64  # Lanes of complex numbers, whose words fit the cache.


def make_key(*labels: int | float | str) -> Key:
    digest = hashlib.blake2b(repr(labels).encode(), digest_size=12).digest()
    first, second, third = (int.from_bytes(digest[i : i + 4], "little") for i in (0, 4, 8))
    return first, second, third


@intrinsic(prefer_literal=True)
def _multiply(typing: Any, words: Any, factor: Any) -> Any:
    """The high and low halves of the 64-bit product with a constant."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # CPUs multiply the even words of a register, so the odd ones take a second turn.
        count = words.width
        wide = ir.VectorType(ir.IntType(64), max(1, count // 2))
        halves = ir.VectorType(cgutils.int32_t, 2 * wide.count)
        pairs = (builder.zext if count == 1 else builder.bitcast)(values[0], wide)
        even = builder.and_(pairs, wide([2**32 - 1] * wide.count))
        odd = builder.lshr(pairs, wide([32] * wide.count))
        scale = wide([factor.literal_value] * wide.count)
        products = [builder.bitcast(builder.mul(part, scale), halves) for part in (even, odd)]
        low = [k + count - 1 if k % 2 else k for k in range(count)]
        orders = [values[0].type([k + shift for k in low]) for shift in (1, 0)]
        results = [builder.shuffle_vector(*products, order) for order in orders]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(words, 2)(words, factor), emit


@intrinsic
def _to_float(typing: Any, words: Any, like: Any) -> Any:
    result = LanesType(like.lanes.real.dtype, words.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.uitofp(values[0], context.get_value_type(result))

    return result(words, like), emit


@inline
def philox(key: Key, a: Lanes, b: Lanes, c: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Four random words for the counter (a, b, c). `a` is lanes of uint32."""
    b, c, d = broadcast(b, a), broadcast(c, a), broadcast(key[2], a)
    first, second = key[0], key[1]
    for _ in range(10):
        high_a, low_a = _multiply(a, 0xD2511F53)
        high_c, low_c = _multiply(c, 0xCD9E8D57)
        a, b, c, d = high_c ^ b ^ first, low_c, high_a ^ d ^ second, low_a
        first, second = first + 0x9E3779B9, second + 0xBB67AE85
    return a, b, c, d


@inline
def uniform(words: Lanes, like: Array) -> Lanes:
    """Numbers strictly between 0 and 1, in the precision of the array `like`."""
    return _to_float(words >> 9, like) * 2.0**-23 + 2.0**-24


_sine = series(lambda k: (-1) ** k / math.factorial(2 * k + 1), 6, 11)
_cosine = series(lambda k: (-1) ** k / math.factorial(2 * k), 7, 12)


@inline
def normal(first: Lanes, second: Lanes, like: Array) -> tuple[Lanes, Lanes]:
    """Box-Muller: the two parts of a CN(0, 1) number. |z|² ends at 22.9, a tail of 1e-10."""
    radius = sqrt(maximum(-log(_to_float(first, like) * 2.0**-32 + 2.0**-33), 0.0))
    half = (uniform(second, like) - 0.5) * math.pi
    sine, cosine = half * _sine(half * half), _cosine(half * half)
    return radius * (cosine - sine) * (cosine + sine), radius * 2.0 * sine * cosine


@kernel
def _fill_words(key: Key, lane: Array, first: int, out: Array) -> None:
    for i in range(len(out)):
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = philox(
            key, lane[0], first + i, (first + i) >> 32
        )


@kernel
def _fill_normal(key: Key, lane: Array, first: int, out: Array) -> None:
    """In turns, since short loops let the CPU overlap their long chains of results."""
    words = zeros(2 * _AT_ONCE, lane)
    pairs = flat(out)
    for start in range(0, len(pairs), len(words)):
        count = len(words) if start + len(words) < len(pairs) else len(pairs) - start
        for i in range(0, count, 4):
            at = first + (start + i >> 2)
            words[i], words[i + 1], words[i + 2], words[i + 3] = philox(key, lane[0], at, at >> 32)
        for i in range(0, count, 2):
            pairs[start + i], pairs[start + i + 1] = normal(words[i], words[i + 1], out)


_LANE = LaneArray((1,), np.dtype(np.uint32), _WIDTH)
_LANE.values[0] = np.arange(_WIDTH)


def _stretch(fill: Any, dtype: DTypeLike, key: Key, start: int, count: int) -> NDArray[Any]:
    first, skip = divmod(start, _BLOCK)
    out = LaneArray((-(-(skip + count) // _BLOCK), 4), np.dtype(dtype), _WIDTH)
    fill(key, _LANE, first, out)
    return out.values.reshape(-1)[skip : skip + count]


def draw_words(key: Key, start: int, shape: tuple[int, ...]) -> NDArray[np.uint32]:
    """Rows `start` to `start + shape[0]` of the key's endless array of random words."""
    row = math.prod(shape[1:])
    return _stretch(_fill_words, np.uint32, key, start * row, shape[0] * row).reshape(shape)


def draw_normal(key: Key, start: int, shape: tuple[int, ...]) -> NDArray[np.complex64]:
    """As `draw_words`, for CN(0, 1) numbers."""
    row = 2 * math.prod(shape[1:])
    parts = _stretch(_fill_normal, np.float32, key, start * row, shape[0] * row)
    return parts.view(np.complex64).reshape(shape)
