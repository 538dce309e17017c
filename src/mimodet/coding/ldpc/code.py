"""5G LDPC codes as users choose them."""

import itertools
import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mimodet.coding.base import Bits, Code, Decoded
from mimodet.coding.ldpc import decoder, encoder
from mimodet.coding.ldpc.graph import LONGEST, Graph, usual_base
from mimodet.parts.options import Count
from mimodet.runtime.ahead import Job

SHORTEST, HIGHEST_RATE = 12, 0.95
_MOST_CODED_BITS = 1 << 20

BitsPerSymbol = Annotated[int, Field(ge=1, le=16)]

_graph = lru_cache(maxsize=64)(Graph)


def _lifted(base: int | None, k: int, n: int, bits_per_symbol: int) -> Graph:
    usual = usual_base(k, k / n) if k <= LONGEST[2] else 1
    return _graph(base or usual, k, n, bits_per_symbol)


@dataclass(frozen=True)
class LDPCDecoding(Code):
    """The options of the decoder, for every code that uses it.

    Options:
        rule: of the checks: bp for belief propagation, or min-sum.
        scale: min-sum multiplies its messages by this, in steps of 1/32,
        offset: and then takes this off. With scale=1 and offset=0 it is plain min-sum.
    """

    is_soft = True

    rule: Literal["bp", "min-sum"] = field(default="bp", kw_only=True)
    scale: Annotated[float, Field(ge=1 / 32, le=1)] = field(default=0.75, kw_only=True)
    offset: Annotated[float, Field(ge=0, le=10)] = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("scale", "offset"):
            if self.rule == "bp" and option in self.changed():
                raise ValueError(f"{option} has an effect only with rule=min-sum")

    def _jobs(self, sample: Any) -> list[Job]:
        return [_decode_sample]


def _decode_sample() -> None:
    LDPC(k=20, n=60).decode(np.ones(60))


@dataclass(frozen=True)
class LDPC(LDPCDecoding):
    """The LDPC code of 3GPP TS 38.212 with its rate matching, and a layered decoder.

    Options:
        k: bits in a message, 12 to 8448.
        n: bits in a codeword, for a rate up to 0.95. At low rates some bits are repeated.
        iterations: the most that the decoder runs. It stops once all checks hold.
        bits_per_symbol: the rows of the standard's bit interleaver. 1 leaves the order alone.
        graph: the base graph, 1 or 2. By default the standard's choice for this size and rate.

    >>> code = LDPC(k=20, n=60)
    >>> code.decode(4.0 * code.encode([1, 0] * 10) - 2).bits[:4].tolist()
    [1, 0, 1, 0]
    """

    name = "ldpc"
    revision = 3

    k: Count = 512
    n: Count = 1024
    iterations: Count = 20
    bits_per_symbol: BitsPerSymbol = 1
    graph: Annotated[int, Field(ge=1, le=2)] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_size()

    def _check_size(self) -> None:
        k, n, step, longest = self.k, self.n, self.bits_per_symbol, LONGEST[self.graph or 1]
        if k < SHORTEST:
            raise ValueError(f"k is {k}; the nearest code has k={SHORTEST}")
        if k > longest:
            raise ValueError(
                f"k is {k}; the nearest code has k={longest}. A transport block (tb) cuts longer "
                "messages into several codewords"
            )
        least = step * math.ceil(k / HIGHEST_RATE / step - 1e-9)
        most = _MOST_CODED_BITS // step * step
        if n < least:
            shorter = int(HIGHEST_RATE * n + 1e-9)
            fits = shorter >= SHORTEST and n % step == 0
            fits = fits and _lifted(self.graph, shorter, n, step).is_decodable
            raise ValueError(
                f"the rate is {k}/{n}, above {HIGHEST_RATE}; the nearest code has "
                f"n={self._decodable_from(least)}" + f", or k={shorter}" * fits
            )
        if n > most:
            raise ValueError(f"n is {n}; the nearest code has n={most}")
        if n % step:
            raise ValueError(
                f"n is {n}, which is no multiple of bits_per_symbol; the nearest codes have "
                f"n={n - n % step} and n={n - n % step + step}"
            )
        if not self.lifted_graph.is_decodable:
            warnings.warn(
                f"{self} sends too little parity to be decoded even without noise; the nearest "
                f"code that can be has n={self._decodable_from(n)}",
                stacklevel=4,
            )

    def _decodable_from(self, least: int) -> int:
        lengths = itertools.count(least, step := self.bits_per_symbol)
        return next(n for n in lengths if _lifted(self.graph, self.k, n, step).is_decodable)

    @property
    def message_bits(self) -> int:
        return self.k

    @property
    def coded_bits(self) -> int:
        return self.n

    @property
    def symbol_bits(self) -> int | None:
        return self.bits_per_symbol if self.bits_per_symbol > 1 else None

    @cached_property
    def lifted_graph(self) -> Graph:
        return _lifted(self.graph, self.k, self.n, self.bits_per_symbol)

    def _encode(self, bits: Bits, out: Bits) -> None:
        encoder.encode(self.lifted_graph, bits, out)

    def _decode(self, llr: NDArray[np.float32], out: Decoded) -> None:
        rule = decoder.make_rule(self.rule == "bp", self.scale, self.offset)
        decoder.decode(self.lifted_graph, rule, self.iterations, llr, out)


@dataclass(frozen=True)
class CodeBlock(LDPC):
    """In a transport block, which may have any rate, and says itself what cannot be decoded."""

    rv: int = 0

    def _check_size(self) -> None:
        pass

    @cached_property
    def lifted_graph(self) -> Graph:
        return _graph(self.graph, self.k, self.n, self.bits_per_symbol, self.rv)
