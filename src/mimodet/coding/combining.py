"""Decoding a transport block together with its earlier transmissions."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mimodet.arrays import Numbers
from mimodet.coding.base import LARGEST_LLR, Decoded
from mimodet.coding.ldpc.code import CodeBlock
from mimodet.coding.transport_block import TransportBlock


@dataclass(frozen=True, eq=False)
class SoftBuffer:
    """One received transmission, and through its code all before it."""

    code: TransportBlock
    llr: Numbers | None  # [coded_bits] as the detector gave them, unless the block was decoded
    message: Numbers

    @cached_property
    def summed(self) -> Numbers:
        """[code blocks, circular buffer]"""
        llr = self.llr
        if llr is None:
            llr = LARGEST_LLR * (2 * self.code.encode(self.message) - 1)
        return _summed(self.code, llr * self.code._signs)


def _summed(code: TransportBlock, llr: Numbers) -> Numbers:
    """One word's descrambled LLRs at their places in the circular buffers, with what was there."""
    rows = []
    for block, _, coded in code._segments:
        graph = block.lifted_graph
        for own in llr[coded].clip(-LARGEST_LLR, LARGEST_LLR).reshape(-1, block.n):
            rows.append(np.bincount(graph.in_buffer, own, len(graph.circular_buffer)))
    return np.array(rows, np.float32) + (code.earlier.summed if isinstance(code, Combining) else 0)


@dataclass(frozen=True, kw_only=True)
class Combining(TransportBlock):
    """A retransmission. What was received before counts as part of what the code adds."""

    earlier: Any = field(repr=False)  # A SoftBuffer.

    @classmethod
    def of(cls, code: TransportBlock, earlier: SoftBuffer) -> "Combining":
        """The first transmission has fixed the size, and by its rate the base graph."""
        names = "n", "layers", "rnti", "scrambling_id", "rv", "graph", "iterations"
        first = {"k": earlier.code.message_bits, "rate": earlier.code.scheme[1]}
        options: dict[str, Any] = {name: getattr(code, name) for name in names} | first
        return cls(**options, bits_per_symbol=code.symbol_bits, earlier=earlier)

    @property
    def _stands_alone(self) -> bool:
        return False

    def _decode(self, llr: NDArray[np.float32], out: Decoded) -> None:
        summed = np.array([_summed(self, word) for word in llr])
        first, sent = self._segments[0].code, np.array(summed.any((0, 1)))
        for block, *_ in self._segments:
            sent[block.lifted_graph.in_buffer] = True
        length = int(np.flatnonzero(sent)[-1]) + 1  # Later parity would only slow the decoder.
        whole = CodeBlock(first.k, length, first.iterations, graph=first.graph)
        decoded = whole.decode(summed[..., :length], soft=out.llr is not None)
        self._check(decoded.bits, out)
        if out.llr is not None and decoded.llr is not None:
            posterior = decoded.llr + summed[..., :length]
            for block, which, coded in self._segments:
                own = posterior[:, which][..., block.lifted_graph.in_buffer].reshape(len(llr), -1)
                out.llr[:, coded] = own - llr[:, coded].clip(-LARGEST_LLR, LARGEST_LLR)
