"""The transport block of the 5G uplink shared channel."""

import itertools
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mimodet.coding import block_size as sizes
from mimodet.coding.base import Bits, Decoded, Rnti
from mimodet.coding.checksums import CRC16, CRC24A, CRC24B, crc, with_crc
from mimodet.coding.ldpc.code import HIGHEST_RATE, BitsPerSymbol, CodeBlock, LDPCDecoding
from mimodet.coding.ldpc.graph import usual_base
from mimodet.parts.options import Count, Unstated
from mimodet.parts.revisions import Record

Size = Annotated[int, Field(ge=1, le=1 << 25)]

_FIRST_USER = Unstated(1)
_FEWEST_ELEMENTS = 4  # One symbol of one resource block, beside two CDM groups of type 2.


class _Segments(NamedTuple):
    """Code blocks of one length. A transport block has at most two such runs."""

    code: CodeBlock
    blocks: slice
    coded: slice


@dataclass(frozen=True, kw_only=True)
class TransportBlock(LDPCDecoding):
    """A 5G uplink transport block: checksums, LDPC code blocks, rate matching and scrambling.

    As in 3GPP TS 38.212 §6.2 and TS 38.211 §6.3.1.1. `failed` is the CRC.

    Options:
        n: coded bits: the data elements, times the layers and the bits per symbol.
        mcs: the index that sets the rate and the bits per symbol. By default 14.
        table: of MCS, as in TS 38.214: 1 up to 64-QAM, 2 up to 256-QAM, 3 for low rates, and 4 up
            to 1024-QAM.
        rate: the target code rate, with bits_per_symbol in place of mcs.
        bits_per_symbol: of the constellation.
        k: bits in the message. By default the standard's size for about rate·n.
        rnti: the user's number, which sets the scrambler. An experiment counts its users from 1,
            unless this is given.
        scrambling_id: the cell's, which also sets the scrambler.
        iterations: the most that the decoder runs.
        graph: how the base graph is chosen. standard goes by the block's size and the target rate,
            and sionna, as Sionna's TBEncoder does, by a code block's size and its true rate.
        blocks: the resource blocks that n fills. At most 156 elements of each count for the size.
        rv: the redundancy version. Only 0, and often 3, can be decoded alone.

    >>> block = TransportBlock(n=76032, mcs=14)
    >>> block.message_bits, block.code_blocks
    (40976, 5)
    """

    name = "tb"
    revision = 2
    _scrambling = ("rnti", "scrambling_id")

    n: Size = 4800
    mcs: Annotated[int, Field(ge=0)] | None = None
    table: Annotated[int, Field(ge=1, le=4)] = 1
    rate: Annotated[float, Field(gt=0, le=HIGHEST_RATE)] | None = None
    bits_per_symbol: BitsPerSymbol | None = None
    k: Size | None = None
    rnti: Rnti = _FIRST_USER
    scrambling_id: Annotated[int, Field(ge=0, le=1023)] = 1
    iterations: Count = 20
    graph: Literal["standard", "sionna"] = "standard"
    blocks: Count | None = None
    rv: Annotated[int, Field(ge=0, le=3)] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        stated = self.changed().keys() & {"rate", "bits_per_symbol"}
        if len(stated) == 1 or (stated and self.changed().keys() & {"mcs", "table"}):
            raise ValueError("expected either mcs and table, or both of rate and bits_per_symbol")
        if self.k and self.blocks:
            raise ValueError("k and blocks both set the size; expected one of them")
        bits, rate = self.scheme
        if rest := self.n % (step := bits * self.layers):
            nearest = " and ".join(f"n={n}" for n in (self.n - rest, self.n - rest + step) if n)
            raise ValueError(
                f"n is {self.n}, which fills no whole symbols; the nearest are {nearest}"
            )
        if self.k and (others := sizes.nearest_sizes(self.k, rate)) != [self.k]:
            nearest = " and ".join(f"k={k}" for k in others)
            raise ValueError(f"k is {self.k}, a size that no block has; the nearest are {nearest}")
        if not self._stands_alone:
            return
        is_overfull = self.message_bits > max(self.n, self._size_for(self.n))
        if is_overfull or self.n < _FEWEST_ELEMENTS * step:
            raise ValueError(
                f"n is {self.n}, too few for {self.message_bits} bits and their checksums; the "
                f"nearest that holds them is n={self._next_decodable()}"
            )
        if not self._is_decodable(self.n):
            warnings.warn(
                f"{self} sends too little parity to be decoded even without noise; lower its rate, "
                f"or give it n={self._next_decodable()}",
                stacklevel=3,
            )

    def as_part(self) -> Record:
        """The grid sets `blocks`, so a change to it is no other choice of the user's."""
        part = super().as_part()
        return replace(part, given=[name for name in part.given if name != "blocks"])

    @property
    def _stands_alone(self) -> bool:
        """Whether it is meant to be decoded without other transmissions."""
        return self.rv == 0

    @cached_property
    def scheme(self) -> tuple[int, float]:
        """The bits per symbol and the target code rate."""
        if self.bits_per_symbol and self.rate:
            return self.bits_per_symbol, self.rate
        return sizes.modulation_and_rate(14 if self.mcs is None else self.mcs, self.table)

    @cached_property
    def message_bits(self) -> int:
        return self.k or self._size_for(self.n)

    def _size_for(self, n: int) -> int:
        bits, rate = self.scheme
        if self.blocks:
            n = min(n, sizes.COUNTED_ELEMENTS * self.blocks * bits * self.layers)
        return sizes.block_size(rate * n, rate)

    @property
    def coded_bits(self) -> int:
        return self.n

    @property
    def symbol_bits(self) -> int:
        return self.scheme[0]

    @cached_property
    def code_blocks(self) -> int:
        return sizes.code_blocks(self.message_bits, self.scheme[1])

    @property
    def _polynomial(self) -> int:
        return CRC24A if self.message_bits > sizes.SMALL else CRC16

    @cached_property
    def _segments(self) -> list[_Segments]:
        return self._cut(self.n)

    def _cut(self, n: int) -> list[_Segments]:
        """§5.2.2 and §5.4.2.1: the symbols are shared out evenly. The last blocks get the rest."""
        (bits, rate), size = self.scheme, self.k or self._size_for(n)
        count, step = sizes.code_blocks(size, rate), bits * self.layers
        k = (size + (24 if size > sizes.SMALL else 16)) // count + 24 * (count > 1)
        symbols, longer = divmod(n // step, count)
        short, split = symbols * step, count - longer
        base = usual_base(size, rate)
        if self.graph == "sionna" and k <= 3840:
            true_rate = k / (short + step * (longer > 0))
            # Where Sionna would have to repeat bits, it has no code, and the standard's holds.
            base = usual_base(k, true_rate) if true_rate >= 1 / 3 else base if k > 3824 else 2
        rule = {name: getattr(self, name) for name in ("iterations", "rule", "scale", "offset")}
        runs = (short, 0, split, 0), (short + step, split, count, split * short)
        return [
            _Segments(
                CodeBlock(k, length, bits_per_symbol=bits, graph=base, rv=self.rv, **rule),
                slice(first, end),
                slice(start, start + (end - first) * length),
            )
            for length, first, end, start in runs
            if end > first
        ]

    def _is_decodable(self, n: int) -> bool:
        segments = self._segments if n == self.n else self._cut(n)
        return all(run.code.lifted_graph.is_decodable for run in segments)

    def _next_decodable(self) -> int:
        step = self.symbol_bits * self.layers
        lengths = itertools.count(max(self.n, self.message_bits // step * step, step), step)
        return next(n for n in lengths if n >= _FEWEST_ELEMENTS * step and self._is_decodable(n))

    @property
    def _scrambler_seed(self) -> int:
        return (self.rnti << 15) + self.scrambling_id

    def _encode(self, bits: Bits, out: Bits) -> None:
        count, blocks = len(bits), with_crc(bits, self._polynomial)
        if self.code_blocks > 1:
            blocks = with_crc(blocks.reshape(count * self.code_blocks, -1), CRC24B)
        blocks = blocks.reshape(count, self.code_blocks, -1)
        for code, which, coded in self._segments:
            out[:, coded] = code.encode(blocks[:, which]).reshape(count, -1)

    def _decode(self, llr: NDArray[np.float32], out: Decoded) -> None:
        count, parts = len(llr), []
        for code, _, coded in self._segments:
            own = llr[:, coded].reshape(-1, code.n)
            decoded = code._decoded(own, out.llr is not None, code._decode)
            parts.append(decoded.bits.reshape(count, -1, code.k))
            if out.llr is not None and decoded.llr is not None:
                out.llr[:, coded] = decoded.llr.reshape(count, -1)
        blocks = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
        self._check(blocks, out)

    def _check(self, blocks: Bits, out: Decoded) -> None:
        """From the code blocks' messages [count, code blocks, bits], with their checksums."""
        checked = blocks[..., : blocks.shape[2] - 24 * (self.code_blocks > 1)].reshape(
            len(blocks), -1
        )
        out.bits[...] = checked[:, : self.message_bits]
        out.failed[...] = crc(checked, self._polynomial) != 0
