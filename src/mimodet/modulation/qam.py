"""Square and cross QAM."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mimodet.common.arrays import Numbers
from mimodet.modulation.constellation import Constellation, Modulation, frozen
from mimodet.parts.options import Options

ORDERS = (4, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096)

Labels = Literal["3gpp", "matlab"]


def gray(count: int) -> Numbers:
    """The Gray code of each place in a row."""
    return np.arange(count) ^ np.arange(count) >> 1


@dataclass(frozen=True)
class QAM(Options, Constellation):
    """`order` points of unit mean energy. A point's index is its bits, most significant first.

    `labels` are those of 3GPP TS 38.211 §5.1, or of MATLAB's `qammod`. 3GPP has no cross QAM (32,
    128, 512 and 2048 points), so that always has MATLAB's.

    >>> qam = QAM(16)
    >>> complex(qam.points[0b0010] * 10**0.5)
    (3+1j)
    >>> qam.to_bits(2).tolist()
    [0, 0, 1, 0]
    """

    order: int
    labels: Labels = field(default="3gpp", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order not in ORDERS:
            other = f". For PSK, use PSK({self.order}) or {self.order}psk" * (self.order in (2, 8))
            raise ValueError(f"QAM order is {self.order}; expected one of {ORDERS}{other}")

    def __str__(self) -> str:
        name = "QPSK" if self.order == 4 else f"{self.order}-QAM"
        return name + " (MATLAB labels)" * (self.labels == "matlab")

    @cached_property
    def levels(self) -> NDArray[np.float64]:
        """The values that a real or imaginary part takes, in rising order."""
        return frozen(np.unique(self.points.real))

    @cached_property
    def points(self) -> NDArray[np.complex128]:
        is_3gpp = self.labels == "3gpp" and self.bits_per_symbol % 2 == 0
        whole = _as_3gpp(self._bits) if is_3gpp else _as_qammod(self.bits_per_symbol)
        scale = math.sqrt(np.mean(whole.real**2 + whole.imag**2))
        return frozen((whole.view(float) / scale).view(complex))

    def _nearest(self, symbols: Numbers) -> NDArray[np.int32]:
        if self.bits_per_symbol % 2:
            return super()._nearest(symbols)
        edges, side = (self.levels[1:] + self.levels[:-1]) / 2, len(self.levels)
        rising = np.lexsort((self.points.imag, self.points.real)).astype(np.int32)
        return rising[side * edges.searchsorted(symbols.real) + edges.searchsorted(symbols.imag)]


def _as_3gpp(bits: Numbers) -> Numbers:
    """Bits alternate between the axes. A level is ±(a power of two − what the later bits give)."""
    signs = 1.0 - 2 * bits.reshape(len(bits), -1, 2)
    parts = np.zeros((len(bits), 2))
    for power in range(signs.shape[1]):
        parts = signs[:, -1 - power] * (2**power - parts)
    return parts.view(complex)[:, 0]


def _as_qammod(bits: int) -> Numbers:
    """Gray columns from the left, and in each Gray rows from the top."""
    columns, rows = 1 << (bits + 1) // 2, 1 << bits // 2
    x, y = np.meshgrid(
        2 * gray(columns).argsort() + 1 - columns,
        rows - 1 - 2 * gray(rows).argsort(),
        indexing="ij",
    )
    if columns > rows:  # A cross: the rectangle's outer columns move to its top and bottom.
        is_outer, is_far = abs(x) > 3 * columns // 4, abs(y) > rows // 2
        across = np.where(is_far, abs(x) - rows, columns - abs(x))
        up = np.where(is_far, 2 * rows - abs(y), rows + abs(y))
        x, y = np.where(is_outer, np.sign(x) * across, x), np.where(is_outer, np.sign(y) * up, y)
    return (x + 1j * y).ravel()


def square_qam(name: str, qam: Modulation) -> QAM:
    """For a detector that takes no other."""
    if not isinstance(qam, QAM) or qam.bits_per_symbol % 2:
        raise ValueError(
            f"{name} takes one square QAM for all streams, but qam is {qam}; ep and auto take any"
        )
    return qam


def check_qpsk(name: str, qam: Modulation) -> None:
    if not isinstance(qam, QAM) or qam.order != 4:
        raise ValueError(f"{name} is for QPSK only, but qam is {qam}; ep and auto take any")
