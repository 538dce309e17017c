"""Sets of points that carry bits: one for all streams, or one for each."""

import hashlib
import reprlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mimodet.common.arrays import Numbers, as_numbers, check_finite
from mimodet.modulation.posterior import posterior

MOST_POINTS = 4096
_CLOSEST = 1e-4  # Of two points, relative to the set's size. Single precision blurs nearer ones.
_DISTANCES = 1 << 20  # That are held at once.


def frozen(array: Numbers) -> Numbers:
    array.setflags(write=False)
    return array


class Constellation:
    """Any set of points, used as given. A point's index is its bits, most significant first.

    >>> pam = Constellation([-3, -1, 3, 1])
    >>> pam.to_bits(pam.nearest(2.5)).tolist()
    [1, 0]
    """

    order: int
    _streams: int | None = None  # Known in `detect`, where it tells real symbols from coordinates.

    def __init__(self, points: ArrayLike) -> None:
        points = _checked(points)
        vars(self).update(order=len(points), points=frozen(points))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a constellation cannot be changed")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Constellation({self.order} points, sha256={self._digest})"

    def __str__(self) -> str:
        return f"{self.order} points"

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.points.tobytes()).hexdigest()[:16]

    @cached_property
    def points(self) -> NDArray[np.complex128]:
        raise NotImplementedError

    @property
    def bits_per_symbol(self) -> int:
        return self.order.bit_length() - 1

    @cached_property
    def energy(self) -> float:
        """The mean of |point|²."""
        return float(f"{np.mean(abs(self.points) ** 2):.12g}")

    @cached_property
    def _bits(self) -> NDArray[np.int8]:
        shifts = np.arange(self.bits_per_symbol)[::-1]
        return (np.arange(self.order)[:, None] >> shifts & 1).astype(np.int8)

    def nearest(self, symbols: ArrayLike) -> NDArray[np.int32]:
        """The index of the point nearest to each symbol."""
        symbols = np.asarray(symbols)
        if symbols.dtype.kind not in "iufc" or not np.isfinite(symbols).all():
            raise ValueError(f"symbols has type {symbols.dtype}; expected finite numbers")
        return self._nearest(symbols)

    def _nearest(self, symbols: Numbers) -> NDArray[np.int32]:
        flat, step = symbols.reshape(-1, 1), _DISTANCES // self.order
        indices = np.empty(len(flat), np.int32)
        for start in range(0, len(flat), step):
            indices[start : start + step] = abs(flat[start : start + step] - self.points).argmin(1)
        return indices.reshape(symbols.shape)[()]

    def posterior(self, mean: Any, variance: Any, prior: Any = None) -> tuple[Any, Any]:
        """The mean and variance of a symbol that is seen as `mean`, through noise of this variance.

        Complex means are symbols. Real ones are the coordinates of the real model, in the order
        re x₀, im x₀, re x₁, ..., each with its own variance. `prior` holds the symbols' LLRs.

        >>> [round(float(value), 3) for value in Constellation([-1, 1]).posterior([0.5, 0], 1)[0]]
        [0.462, 0.0]
        """
        return posterior({self: []}, self._streams, mean, variance, prior)

    def to_symbols(self, indices: ArrayLike, dtype: Any = complex) -> Numbers:
        return self.points.astype(dtype).take(_whole_numbers("indices", indices, self.order))

    def to_bits(self, indices: ArrayLike) -> NDArray[np.int8]:
        """`[...]` indices to `[..., bits_per_symbol]` bits."""
        return self._bits.take(_whole_numbers("indices", indices, self.order), axis=0)

    def to_indices(self, bits: ArrayLike) -> NDArray[np.int32]:
        """`[..., bits_per_symbol]` bits to `[...]` indices."""
        bits = _whole_numbers("bits", bits, 2)
        if bits.shape[-1:] != (self.bits_per_symbol,):
            raise ValueError(f"bits has shape {bits.shape}; expected [..., {self.bits_per_symbol}]")
        indices = np.zeros(bits.shape[:-1], np.int32)
        for place in range(self.bits_per_symbol):
            indices += indices + bits[..., place].astype(np.int32)
        return indices[()]


def _checked(given: ArrayLike) -> NDArray[np.complex128]:
    array = as_numbers("points", given)
    if sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"points has shape {array.shape}; expected a list of complex numbers")
    count = array.size
    if count > MOST_POINTS:
        raise ValueError(f"points has {count:,} entries; the limit is {MOST_POINTS:,}")
    if count < 2 or count & (count - 1):
        raise ValueError(f"points has {count} entries; expected a power of two, from 2 on")
    check_finite("points", array)
    points = array.astype(complex).ravel() + 0.0
    largest = abs(points).max()
    for first, point in enumerate(points[:-1]):
        gaps = abs(points[first + 1 :] - point)
        if gaps.min() <= _CLOSEST * largest:
            raise ValueError(
                f"points {first} and {first + 1 + gaps.argmin()} are duplicates, at {point:.4g}; "
                "expected distinct points"
            )
    if not 1e-6 < largest < 1e6:
        raise ValueError(f"points reach {largest:.1e}; expected a size from 1e-6 to 1e6")
    return points


def _whole_numbers(name: str, values: ArrayLike, end: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "iub":
        raise ValueError(f"{name} has type {array.dtype}; expected integers")
    if array.size and not 0 <= array.min() <= array.max() < end:
        raise ValueError(
            f"{name} runs from {array.min()} to {array.max()}; expected 0 to {end - 1}"
        )
    return array


class PerStream(tuple[Constellation, ...]):
    """A constellation for each stream. It has their methods, for arrays `[..., tx]`.

    Bits are as wide as the largest needs. A stream's unused places come last and hold 0.
    """

    def __str__(self) -> str:
        return " + ".join(f"{len(streams)} × {qam}" for qam, streams in self.groups.items())

    @cached_property
    def groups(self) -> dict[Constellation, list[int]]:
        """The streams that use each constellation."""
        return {qam: [i for i, own in enumerate(self) if own == qam] for qam in dict.fromkeys(self)}

    @property
    def order(self) -> int:
        return max(qam.order for qam in self.groups)

    @property
    def bits_per_symbol(self) -> int:
        return self.order.bit_length() - 1

    def nearest(self, symbols: ArrayLike) -> NDArray[np.int32]:
        return self._each(np.asarray(symbols), np.int32, lambda qam, own: qam.nearest(own))

    def posterior(self, mean: Any, variance: Any, prior: Any = None) -> tuple[Any, Any]:
        return posterior(self.groups, len(self), mean, variance, prior)

    def to_symbols(self, indices: ArrayLike, dtype: Any = complex) -> Numbers:
        return self._each(np.asarray(indices), dtype, lambda qam, own: qam.to_symbols(own, dtype))

    def to_bits(self, indices: ArrayLike) -> NDArray[np.int8]:
        def widen(qam: Constellation, own: Numbers) -> Numbers:
            own = _whole_numbers("indices", own, qam.order).astype(np.int32)
            return own << self.bits_per_symbol - qam.bits_per_symbol

        widest = max(self.groups, key=lambda qam: qam.order)
        return widest.to_bits(self._each(np.asarray(indices), np.int32, widen))

    def to_indices(self, bits: ArrayLike) -> NDArray[np.int32]:
        wide = np.asarray(max(self.groups, key=lambda qam: qam.order).to_indices(bits))
        width = self.bits_per_symbol
        return self._each(wide, np.int32, lambda qam, own: own >> width - qam.bits_per_symbol)

    def _each(
        self, array: Numbers, dtype: Any, convert: Callable[[Constellation, Numbers], Numbers]
    ) -> Numbers:
        if array.shape[-1:] != (len(self),):
            raise ValueError(f"the shape is {array.shape}; expected [..., {len(self)}] streams")
        out = np.empty(array.shape, dtype)
        for qam, streams in self.groups.items():
            out[..., streams] = convert(qam, array[..., streams])
        return out


Modulation = Constellation | PerStream


def as_modulation(qam: object, tx: int | None = None) -> Modulation:
    """A list in which all are the same becomes that one."""
    if isinstance(qam, Constellation):
        return qam
    if not (
        isinstance(qam, list | tuple) and qam and all(isinstance(q, Constellation) for q in qam)
    ):
        raise ValueError(
            f"qam is {reprlib.repr(qam)}; expected a mimodet.QAM, such as QAM(16), a PSK, a "
            "Constellation, or a list with one for each stream"
        )
    if tx is not None and len(qam) != tx:
        raise ValueError(f"qam lists {len(qam)} constellations; expected {tx}, one for each stream")
    streams = qam if isinstance(qam, PerStream) else PerStream(qam)
    return streams if len(streams.groups) > 1 else streams[0]


def by_stream(qam: Modulation, tx: int) -> PerStream:
    return qam if isinstance(qam, PerStream) else PerStream([qam] * tx)
