"""Square QAM, Gray-labelled as in 3GPP TS 38.211 §5.1."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mimodet.options import Options

ORDERS = (4, 16, 64, 256, 1024, 4096)


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.setflags(write=False)
    return array


@dataclass(frozen=True)
class QAM(Options):
    """`order` points of unit mean energy. A point's index is its bits, most significant first.

    >>> qam = QAM(16)
    >>> complex(qam.points[0b0010] * 10**0.5)
    (3+1j)
    >>> qam.to_bits(2).tolist()
    [0, 0, 1, 0]
    """

    order: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order not in ORDERS:
            raise ValueError(f"QAM order is {self.order}; expected one of {ORDERS}")

    @property
    def bits_per_symbol(self) -> int:
        return self.order.bit_length() - 1

    @cached_property
    def levels(self) -> NDArray[np.float64]:
        """The values that a real or imaginary part takes, in rising order."""
        side = 1 << self.bits_per_symbol // 2
        return _frozen(np.arange(1 - side, side, 2) / np.sqrt(2 * (self.order - 1) / 3))

    @cached_property
    def _labels(self) -> NDArray[np.int32]:
        """The point at levels (i, q) has the index 2·labels[i] + labels[q]."""
        side = len(self.levels)
        rest, labels = np.arange(1 - side, side, 2), np.zeros(side, np.int32)
        while side := side // 2:  # A level is ±(side − the level that the later bits give).
            labels = 4 * labels + (rest < 0)
            rest = side - abs(rest)
        return _frozen(labels)

    @cached_property
    def points(self) -> NDArray[np.complex128]:
        points = np.empty(self.order, complex)
        points[2 * self._labels[:, None] + self._labels] = self.levels[:, None] + 1j * self.levels
        return _frozen(points)

    @cached_property
    def _bits(self) -> NDArray[np.int8]:
        shifts = np.arange(self.bits_per_symbol)[::-1]
        return (np.arange(self.order)[:, None] >> shifts & 1).astype(np.int8)

    def nearest(self, symbols: ArrayLike) -> NDArray[np.int32]:
        """The index of the point nearest to each symbol."""
        symbols, edges = np.asarray(symbols), (self.levels[1:] + self.levels[:-1]) / 2
        if symbols.dtype.kind not in "iufc" or not np.isfinite(symbols).all():
            raise ValueError(f"symbols has type {symbols.dtype}; expected finite numbers")
        real, imag = (
            self._labels[edges.searchsorted(part)] for part in (symbols.real, symbols.imag)
        )
        return 2 * real + imag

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


def _whole_numbers(name: str, values: ArrayLike, end: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "iub":
        raise ValueError(f"{name} has type {array.dtype}; expected integers")
    if array.size and not 0 <= array.min() <= array.max() < end:
        raise ValueError(
            f"{name} runs from {array.min()} to {array.max()}; expected 0 to {end - 1}"
        )
    return array


def check_qpsk(name: str, qam: QAM) -> None:
    if qam.order != 4:
        raise ValueError(f"{name} is for QPSK only, but qam has {qam.order} points")
