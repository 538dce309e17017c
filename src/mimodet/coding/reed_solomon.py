"""Reed-Solomon codes, from the reedsolo library."""

import importlib.util
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mimodet.coding.base import Bits, Code, Decoded
from mimodet.parts.options import Count
from mimodet.runtime.blas_threads import serial_blas


@dataclass(frozen=True)
class ReedSolomon(Code):
    """RS(n, k) over GF(2ᵐ), decoded from hard decisions.

    The defaults carry 330 bits in 209 QPSK symbols, and m=6 carries 180 bits in 114: the two
    layouts of "Dynamic Conjugate Gradient Unfolding for Symbol Detection in Time-Varying Massive
    MIMO".

    Options:
        n: symbols in a codeword.
        k: symbols in a message.
        m: bits in a symbol.
        words: codewords in each stream's frame.
    """

    name = "rs"

    n: Annotated[int, Field(ge=2, le=255)] = 19
    k: Count = 15
    m: Annotated[int, Field(ge=3, le=12)] = 11
    words: Annotated[int, Field(ge=1, le=1000)] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.k < self.n < 2**self.m:
            raise ValueError(f"k, n and m are {self.k}, {self.n} and {self.m}; expected k < n < 2ᵐ")

    @property
    def message_bits(self) -> int:
        return self.k * self.m

    @property
    def coded_bits(self) -> int:
        return self.n * self.m

    @property
    def words_per_frame(self) -> int:
        return self.words

    def _symbols(self, bits: Bits) -> list[list[int]]:
        shape = len(bits), bits.shape[1] // self.m, self.m
        return (bits.reshape(shape) @ (1 << np.arange(self.m)[::-1])).tolist()

    def _bits(self, symbols: Any) -> Bits:
        return (np.array(list(symbols))[:, None] >> np.arange(self.m)[::-1] & 1).ravel()

    def _encode(self, bits: Bits, out: Bits) -> None:
        with serial_blas():
            out[...] = (bits.astype(np.float32) @ _generator(self)).astype(np.int32) & 1

    def _decode(self, llr: NDArray[np.float32], out: Decoded) -> None:
        received, (bits, failed, _) = (llr > 0).astype(np.int8), out
        bits[...], failed[...] = received[:, : self.message_bits], False
        self._encode(bits, expected := np.empty_like(received))
        damaged = np.flatnonzero((expected != received).any(1))
        library, codec = _codec(self.n, self.k, self.m)
        for row, word in zip(damaged, self._symbols(received[damaged]), strict=True):
            try:
                bits[row] = self._bits(codec.decode(word)[0])
            except (library.ReedSolomonError, ZeroDivisionError):
                failed[row] = True  # The message is left as it was received.


@cache
def _codec(n: int, k: int, m: int) -> tuple[Any, Any]:
    """reedsolo keeps its field in globals. So each code loads a copy that nobody else uses."""
    spec: Any = importlib.util.find_spec("reedsolo")
    library = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(library)
    polynomial = library.find_prime_polys(c_exp=m, fast_primes=True, single=True)
    return library, library.RSCodec(n - k, n, prim=polynomial, c_exp=m)


@cache
def _generator(code: ReedSolomon) -> NDArray[np.float32]:
    """The code is linear in its bits, so the library's codewords of single bits make all others."""
    codec = _codec(code.n, code.k, code.m)[1]
    units = code._symbols(np.eye(code.message_bits, dtype=np.int8))
    return np.array([code._bits(codec.encode(unit)) for unit in units], np.float32)
