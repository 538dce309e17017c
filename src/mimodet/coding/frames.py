"""How coded bits lie on symbol vectors: each stream has its own codewords, interleaved."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mimodet.coding.base import Code, Decoded
from mimodet.kernels.random import draw_words, make_key
from mimodet.modulation.qam import QAM


@dataclass(frozen=True)
class Frame:
    """`length` vectors that carry the messages `[tx, words, message_bits]`.

    All streams have the same fixed, pseudo-random interleaver. Zeros fill the last symbol.
    """

    code: Code
    qam: QAM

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

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return np.argsort(draw_words(make_key("interleaver"), 0, (self._bits,)), kind="stable")

    def spread(self, coded: NDArray[Any]) -> NDArray[Any]:
        """Bits or LLRs `[..., tx, words, coded_bits]` to `[..., length, tx, bits_per_symbol]`."""
        streams = coded.shape[:-2]
        slots = np.zeros((*streams, self.length * self.qam.bits_per_symbol), coded.dtype)
        slots[..., self._order] = coded.reshape(*streams, self._bits)
        return slots.reshape(*streams, self.length, -1).swapaxes(-2, -3)

    def collect(self, values: NDArray[Any]) -> NDArray[Any]:
        """The reverse of `spread`."""
        slots = values.swapaxes(-2, -3).reshape(*values.shape[:-3], values.shape[-2], -1)
        return slots[..., self._order].reshape(*slots.shape[:-1], self.code.words_per_frame, -1)

    def encode(self, messages: ArrayLike) -> NDArray[np.int32]:
        """`[..., tx, words, message_bits]` to the symbols' indices `[..., length, tx]`."""
        shape, words = np.shape(messages), self.code.words_per_frame
        if len(shape) < 3 or shape[-2] != words:
            expected = f"[..., tx, {words}, {self.code.message_bits}]"
            raise ValueError(f"messages has shape {shape}; expected {expected}")
        return np.ascontiguousarray(self.qam.to_indices(self.spread(self.code.encode(messages))))

    def decode(self, llr: ArrayLike) -> Decoded:
        """From a detector's LLRs `[..., length, tx, bits_per_symbol]`."""
        llr = np.asarray(llr)
        if llr.ndim < 3 or llr.shape[-3::2] != (self.length, self.qam.bits_per_symbol):
            expected = f"[..., {self.length}, tx, {self.qam.bits_per_symbol}]"
            raise ValueError(f"llr has shape {llr.shape}; expected {expected}")
        return self.code.decode(self.collect(llr))
