"""The transport block of the 5G uplink shared channel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mimodet.coding import block_size as sizes
from mimodet.coding.base import Bits, Decoded
from mimodet.coding.ldpc.code import (
    HIGHEST_RATE,
    LDPC,
    BitsPerSymbol,
    LDPCDecoding,
    fewest_coded_bits,
)
from mimodet.coding.ldpc.graph import usual_base
from mimodet.coding.sequences import CRC16, CRC24A, CRC24B, crc, gold_sequence, with_crc
from mimodet.options import Count

Size = Annotated[int, Field(ge=1, le=1 << 25)]


class _Segments(NamedTuple):
    """Code blocks of one length. A transport block has at most two such runs."""

    code: LDPC
    blocks: slice
    coded: slice


@dataclass(frozen=True, kw_only=True)
class TransportBlock(LDPCDecoding):
    """A 5G uplink transport block: checksums, LDPC code blocks, rate matching and scrambling.

    As in 3GPP TS 38.212 §6.2 and TS 38.211 §6.3.1.1, for a first transmission. `failed` is the CRC.

    Options:
        n: coded bits: the data elements, times the layers and the bits per symbol.
        mcs: the index that sets the rate and the bits per symbol. By default 14.
        table: of MCS, as in TS 38.214: 1 up to 64-QAM, 2 up to 256-QAM, 3 for low rates, and 4 up
            to 1024-QAM.
        rate: the target code rate, with bits_per_symbol in place of mcs.
        bits_per_symbol: of the constellation.
        k: bits in the message. By default the standard's size for about rate·n.
        layers: that the block is spread over.
        rnti: the user's number, which sets the scrambler,
        scrambling_id: as does this, the cell's.
        iterations: the most that the decoder runs.
        graph: how the base graph is chosen. standard goes by the block's size and the target rate,
            and sionna by a code block's size and its true rate. They differ only near the limits.

    >>> block = TransportBlock(n=76032, mcs=14)
    >>> block.message_bits, block.code_blocks
    (40976, 5)
    """

    name = "tb"

    n: Size = 4800
    mcs: Annotated[int, Field(ge=0)] | None = None
    table: Annotated[int, Field(ge=1, le=4)] = 1
    rate: Annotated[float, Field(gt=0, le=HIGHEST_RATE)] | None = None
    bits_per_symbol: BitsPerSymbol | None = None
    k: Size | None = None
    layers: Annotated[int, Field(ge=1, le=4)] = 1
    rnti: Annotated[int, Field(ge=0, le=65535)] = 1
    scrambling_id: Annotated[int, Field(ge=0, le=1023)] = 1
    iterations: Count = 20
    graph: Literal["sionna", "standard"] = "sionna"

    def __post_init__(self) -> None:
        super().__post_init__()
        stated = self.changed().keys() & {"rate", "bits_per_symbol"}
        if len(stated) == 1 or (stated and self.changed().keys() & {"mcs", "table"}):
            raise ValueError("expected either mcs and table, or both of rate and bits_per_symbol")
        bits, rate = self.scheme
        if rest := self.n % (step := bits * self.layers):
            nearest = " and ".join(f"n={n}" for n in (self.n - rest, self.n - rest + step) if n)
            raise ValueError(
                f"n is {self.n}, which fills no whole symbols; the nearest are {nearest}"
            )
        if self.k and (others := sizes.nearest_sizes(self.k, rate)) != [self.k]:
            nearest = " and ".join(f"k={k}" for k in others)
            raise ValueError(f"k is {self.k}, a size that no block has; the nearest are {nearest}")
        least = self.code_blocks * fewest_coded_bits(self._block_bits, step)
        if self.n < least:
            raise ValueError(
                f"n is {self.n}, too few for {self.message_bits} bits and their checksums; the "
                f"nearest that holds them is n={least}"
            )
        _ = self._segments  # What else no code can serve is refused now, not at the first use.

    @cached_property
    def scheme(self) -> tuple[int, float]:
        """The bits per symbol and the target code rate."""
        if self.bits_per_symbol and self.rate:
            return self.bits_per_symbol, self.rate
        return sizes.modulation_and_rate(14 if self.mcs is None else self.mcs, self.table)

    @cached_property
    def message_bits(self) -> int:
        return self.k or sizes.block_size(self.scheme[1] * self.n, self.scheme[1])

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
    def _block_bits(self) -> int:
        """In each code block's message, with its own checksum if there are several. §5.2.2"""
        checked = self.message_bits + self._polynomial.bit_length() - 1
        return checked // self.code_blocks + 24 * (self.code_blocks > 1)

    @cached_property
    def _segments(self) -> list[_Segments]:
        """§5.4.2.1: the symbols are shared out evenly, and the last blocks get the rest."""
        (bits, rate), count, k = self.scheme, self.code_blocks, self._block_bits
        step = bits * self.layers
        symbols, longer = divmod(self.n // step, count)
        short, split = symbols * step, count - longer
        base = usual_base(self.message_bits, rate)
        if self.graph == "sionna" and k <= 3840:
            true_rate = k / (short + step * (longer > 0))
            # Where Sionna would have to repeat bits, it has no code, and the standard's holds.
            base = usual_base(k, true_rate) if true_rate >= 1 / 3 else base if k > 3824 else 2
        rule = {name: getattr(self, name) for name in ("iterations", "rule", "scale", "offset")}
        runs = (short, 0, split, 0), (short + step, split, count, split * short)
        return [
            _Segments(
                LDPC(k, n, bits_per_symbol=bits, graph=base, **rule),
                slice(first, end),
                slice(start, start + (end - first) * n),
            )
            for n, first, end, start in runs
            if end > first
        ]

    @cached_property
    def _scrambler(self) -> Bits:
        return gold_sequence((self.rnti << 15) + self.scrambling_id, self.n)

    @cached_property
    def _signs(self) -> NDArray[np.float32]:
        return (1 - 2 * self._scrambler).astype(np.float32)

    def _encode(self, bits: Bits, out: Bits) -> None:
        count, blocks = len(bits), with_crc(bits, self._polynomial)
        if self.code_blocks > 1:
            blocks = with_crc(blocks.reshape(count * self.code_blocks, -1), CRC24B)
        blocks = blocks.reshape(count, self.code_blocks, -1)
        for code, which, coded in self._segments:
            out[:, coded] = code.encode(blocks[:, which]).reshape(count, -1)
        out ^= self._scrambler

    def _decode(self, llr: NDArray[np.float32], out: Decoded) -> None:
        count, kept = len(llr), self._block_bits - 24 * (self.code_blocks > 1)
        blocks = np.empty((count, self.code_blocks, kept), np.int8)
        for code, which, coded in self._segments:
            plain = (llr[:, coded] * self._signs[coded]).reshape(count, -1, code.n)
            decoded = code.decode(plain, soft=out.llr is not None)
            blocks[:, which] = decoded.bits[..., :kept]
            if out.llr is not None and decoded.llr is not None:
                np.multiply(decoded.llr.reshape(count, -1), self._signs[coded], out.llr[:, coded])
        checked = blocks.reshape(count, -1)
        out.bits[...] = checked[:, : self.message_bits]
        out.failed[...] = crc(checked, self._polynomial) != 0
