"""Decoding a transport block together with its earlier transmissions."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mimodet.coding.base import LARGEST_LLR, Decoded
from mimodet.coding.ldpc.code import CodeBlock
from mimodet.coding.transport_block import TransportBlock
from mimodet.common.arrays import Numbers


@dataclass(frozen=True, eq=False)
class Repeat:
    """A word that is sent again. Slots carry an array `[slots, words]` of these, or of None."""

    rv: int
    buffer: Numbers  # [code blocks, bits] the earlier LLRs, summed along the circular buffer


@dataclass(frozen=True, kw_only=True)
class Resent(TransportBlock):
    """On an allocation of its own, which may be too small to be decoded alone."""

    @classmethod
    def of(cls, code: TransportBlock, first: TransportBlock) -> "Resent":
        """The first transmission has fixed the size, and by its rate the base graph."""
        names = "n", "layers", "rnti", "scrambling_id", "rv", "graph", "iterations"
        options: dict[str, Any] = {name: getattr(code, name) for name in names}
        size, rate = first.message_bits, first.scheme[1]
        return cls(**options, k=size, rate=rate, bits_per_symbol=code.symbol_bits)

    @property
    def _stands_alone(self) -> bool:
        return False


@lru_cache(maxsize=256)
def in_version(code: Any, rv: int) -> TransportBlock:
    return code if code.rv == rv else replace(code, rv=rv)


def buffer_after(code: Any, llr: Numbers, repeat: Repeat | None) -> Numbers:
    """With one more transmission's LLRs. It ends at the last bit that has been sent."""
    code = in_version(code, repeat.rv) if repeat else code
    llr = (llr * code._signs).clip(-LARGEST_LLR, LARGEST_LLR)
    length = max(_reach(code), repeat.buffer.shape[1] if repeat else 0)
    buffer = np.empty((code.code_blocks, length), np.float32)
    for block, which, coded in code._segments:
        for row, own in zip(buffer[which], llr[coded].reshape(-1, block.n), strict=True):
            row[...] = np.bincount(block.lifted_graph.in_buffer, own, length)
    if repeat:
        buffer[:, : repeat.buffer.shape[1]] += repeat.buffer
    return buffer


def decode_again(code: Any, llr: Numbers, repeat: Repeat, soft: bool) -> Decoded:
    """One word. What was received before counts as part of what the code adds."""
    buffer, code = buffer_after(code, llr, repeat), in_version(code, repeat.rv)
    decoded = _mother_code(code._segments[0].code, buffer.shape[1]).decode(buffer, soft=soft)
    out = Decoded(np.empty((1, code.message_bits), np.int8), np.empty(1, bool))
    code._check(decoded.bits[None], out)
    if decoded.llr is None:
        return Decoded(out.bits[0], out.failed[0])
    posterior = decoded.llr + buffer
    parts = [
        posterior[own].take(b.lifted_graph.in_buffer, 1).ravel() for b, own, _ in code._segments
    ]
    added = np.concatenate(parts) * code._signs - llr.clip(-LARGEST_LLR, LARGEST_LLR)
    return Decoded(out.bits[0], out.failed[0], added)


@lru_cache(maxsize=256)
def _reach(code: TransportBlock) -> int:
    return max(int(run.code.lifted_graph.in_buffer.max()) + 1 for run in code._segments)


@lru_cache(maxsize=256)
def _mother_code(block: CodeBlock, length: int) -> CodeBlock:
    """The circular buffer as it lies. Later parity would only slow the decoder."""
    return replace(block, n=length, bits_per_symbol=1, rv=0)
