"""The base of the channel codes."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mimodet.revisions import Algorithm

Bits = NDArray[np.int8]


class Decoded(NamedTuple):
    bits: Bits  # [..., message_bits]
    failed: NDArray[np.bool_]  # [...] where the decoder knows that it reached no codeword
    llr: NDArray[Any] | None = None  # [..., coded_bits] what the code adds to the given LLRs


@dataclass(frozen=True)
class Code(Algorithm):
    """A code is a frozen dataclass whose fields are its options."""

    is_soft: ClassVar[bool] = False  # Whether it reads and returns more than the LLRs' signs.

    @property
    def message_bits(self) -> int:
        raise NotImplementedError

    @property
    def coded_bits(self) -> int:
        raise NotImplementedError

    @property
    def words_per_frame(self) -> int:
        return 1

    def encode(self, bits: ArrayLike) -> Bits:
        """`[..., message_bits]` to `[..., coded_bits]`."""
        bits = _rows("bits", bits, self.message_bits)
        if not ((bits == 0) | (bits == 1)).all():
            raise ValueError("bits holds other values than 0 and 1")
        coded = self._encode(bits.reshape(-1, self.message_bits).astype(np.int8))
        return coded.reshape(*bits.shape[:-1], self.coded_bits)

    def decode(self, llr: ArrayLike) -> Decoded:
        """From `[..., coded_bits]` values of ln P(1)/P(0)."""
        llr = _rows("llr", llr, self.coded_bits)
        bits, failed, added = self._decode(llr.reshape(-1, self.coded_bits))
        return Decoded(
            bits.reshape(*llr.shape[:-1], self.message_bits),
            failed.reshape(llr.shape[:-1]),
            None if added is None else added.reshape(llr.shape),
        )

    def _encode(self, bits: Bits) -> Bits:
        raise NotImplementedError

    def _decode(self, llr: NDArray[Any]) -> Decoded:
        raise NotImplementedError


def _rows(name: str, values: ArrayLike, length: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.shape[-1:] != (length,):
        raise ValueError(f"{name} is {array.dtype} {array.shape}; expected real [..., {length}]")
    if np.isnan(array).any():
        raise ValueError(f"{name} contains NaN")
    return array
