"""How coded bits lie on symbol vectors: each stream has its own codewords, interleaved."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mimodet.coding.base import Code, Decoded
from mimodet.common.arrays import Numbers
from mimodet.lanes.random import draw_words, make_key
from mimodet.modulation.constellation import Constellation


@dataclass(frozen=True)
class Frame:
    """`length` vectors that carry the messages `[tx, words, message_bits]`.

    All streams have the same fixed, pseudo-random interleaver, unless the code has its own. Zeros
    fill the last symbol.
    """

    code: Code
    qam: Constellation

    def __post_init__(self) -> None:
        if self.code.symbol_bits not in (None, self.qam.bits_per_symbol):
            raise ValueError(
                f"{self.code} is for {self.code.symbol_bits} bits per symbol, but qam has "
                f"{self.qam.bits_per_symbol}; change qam, or the code's mcs or bits_per_symbol"
            )

    @property
    def _bits(self) -> int:
        return self.code.words_per_frame * self.code.coded_bits

    @property
    def length(self) -> int:
        return -(-self._bits // self.qam.bits_per_symbol)

    @property
    def rate(self) -> float:
        carried = self.code.words_per_frame * self.code.message_bits
        return carried / (self.length * self.qam.bits_per_symbol)

    def spread(self, coded: Numbers) -> Numbers:
        """Bits or LLRs `[..., tx, words, coded_bits]` to `[..., length, tx, bits_per_symbol]`."""
        *leading, tx, _, _ = coded.shape
        sources, filled = _places(self, tx)[1], -self._bits % self.qam.bits_per_symbol
        values = coded.reshape(*leading, tx * self._bits).take(sources, axis=-1)
        values[..., -1, :, self.qam.bits_per_symbol - filled :] = 0
        return values

    def collect(self, values: Numbers) -> Numbers:
        """The reverse of `spread`."""
        *leading, length, tx, bits = values.shape
        return values.reshape(*leading, length * tx * bits).take(_places(self, tx)[0], axis=-1)

    def encode(self, messages: ArrayLike) -> NDArray[np.int32]:
        """`[..., tx, words, message_bits]` to the symbols' indices `[..., length, tx]`."""
        shape, words = np.shape(messages), self.code.words_per_frame
        if len(shape) < 3 or shape[-2] != words:
            expected = f"[..., tx, {words}, {self.code.message_bits}]"
            raise ValueError(f"messages has shape {shape}; expected {expected}")
        return self.qam.to_indices(self.spread(self.code.encode(messages)))

    def decode(self, llr: ArrayLike, *, soft: bool = True) -> Decoded:
        """From a detector's LLRs `[..., length, tx, bits_per_symbol]`."""
        llr = np.asarray(llr)
        if llr.ndim < 3 or llr.shape[-3::2] != (self.length, self.qam.bits_per_symbol):
            expected = f"[..., {self.length}, tx, {self.qam.bits_per_symbol}]"
            raise ValueError(f"llr has shape {llr.shape}; expected {expected}")
        return self.code.decode(self.collect(llr), soft=soft)


@lru_cache(maxsize=8)
def _places(frame: Frame, tx: int) -> tuple[Numbers, Numbers]:
    """Where in the flat vectors each coded bit lies, and which flat coded bit each place holds."""
    order, bits = np.arange(frame._bits), frame.qam.bits_per_symbol
    if frame.code.symbol_bits is None:
        order = draw_words(make_key("interleaver"), 0, order.shape).argsort(kind="stable")
    places = (order // bits * tx + np.arange(tx)[:, None]) * bits + order % bits
    sources = np.zeros((frame.length, tx, bits), np.intp)
    sources.ravel()[places.ravel()] = np.arange(places.size)
    return places.reshape(tx, frame.code.words_per_frame, -1), sources
