"""The decoder: layered belief propagation on 16-bit lanes, which stops once all checks hold.

Numbers are ln P(0)/P(1) in units of 1/_UNIT, so that the sign bit is the bit. A bit's belief is its
channel value plus one message from each of its checks. No bit has more than 30 checks, so the
limits below keep every belief within 16 bits, and no sum needs to saturate.
"""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mimodet.coding.base import LARGEST_LLR, Bits, Decoded
from mimodet.coding.ldpc.graph import Graph
from mimodet.coding.ldpc.layout import (
    Layout,
    lanes_for,
    make_layout,
    new_columns,
    new_lanes,
    next_window,
    places,
    repeat_start,
    words_together,
)
from mimodet.common.arrays import Numbers, read_only
from mimodet.lanes.arrays import Array, fill, width, window
from mimodet.lanes.maths import broadcast, excess, high_product, lane_bits, minimum
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import helper, inline, kernel
from mimodet.runtime.stopping import is_set, stop_flag

_UNIT = 25
LARGEST_MESSAGE = 1000
LARGEST_CHANNEL_VALUE = 2700  # Of a filler, and of a repeated bit's sum.

_MOST_EDGES = 19  # In a row.
_NO_LLRS = np.empty((0, 0), np.float32)


class Rule(NamedTuple):
    """What a check makes of its bits' beliefs."""

    is_exact: bool  # Belief propagation, or else min-sum with the next two.
    scale: int  # In 32nds.
    offset: int


@lru_cache(maxsize=16)
def make_rule(is_exact: bool, scale: float, offset: float) -> Rule:
    return Rule(is_exact, round(32 * scale), round(_UNIT * offset))


def decode(graph: Graph, rule: Rule, iterations: int, llr: Numbers, out: Decoded) -> int:
    """Returns the iterations spent on all words.

    Messages from faint LLRs round to zero, so that a word can stall though no sign is wrong. Its
    signs alone then give the bits that were not sent, by min-sum, whose messages do not fade.
    """
    is_stalled = np.zeros(len(llr), bool)
    spent = _run(graph, rule, iterations, llr, out, is_stalled)
    if np.count_nonzero(is_stalled) and (passes := graph.peeling_passes):
        words = np.flatnonzero(is_stalled)
        signs = np.sign(llr[words])
        again = Decoded(out.bits[words], out.failed[words], np.empty_like(signs))
        _run(graph, make_rule(False, 1, 0), passes, signs, again, np.zeros(len(words), bool))
        is_clean = ~again.failed & (again.llr * signs >= 0).all(1)
        out.update(words[is_clean], again.select(is_clean))
    return spent


def _run(
    graph: Graph, rule: Rule, iterations: int, llr: Numbers, out: Decoded, is_stalled: Numbers
) -> int:
    layout, reads, fillers = _schedule(graph, words_together(graph, len(llr)))
    room = _room(graph, layout, threading.get_ident())
    added = _NO_LLRS if out.llr is None else out.llr
    words = read_only(llr), out.bits, out.failed, is_stalled, added
    return _decode(layout, reads, fillers, *room, rule, iterations, stop_flag(), *words)


@lru_cache(maxsize=64)
def _room(graph: Graph, layout: Layout, thread: int) -> tuple[Array, Numbers, Array, Array]:
    """Each thread keeps its own. Views of arrays that Python owns need no reference counts."""
    lanes, edges = lanes_for(layout.length), len(layout.columns)
    return *new_columns(graph, layout), new_lanes(edges, lanes), new_lanes(_MOST_EDGES + 1, lanes)


@lru_cache(maxsize=64)
def _schedule(graph: Graph, words: int) -> tuple[Layout, Numbers, Numbers]:
    """A row leaves its columns turned by its shifts. `reads` are the next row's offsets in them."""
    rows = [list(row.items()) for row in graph.rows]
    edges, turns = [edge for row in rows for edge in row], np.zeros(graph.columns, int)
    reads = np.empty(len(edges), int)
    for _ in range(2):  # The first pass finds where an iteration leaves the columns.
        for number, (column, shift) in enumerate(edges):
            reads[number], turns[column] = (shift - turns[column]) % graph.lifting * words, shift
    fillers = np.arange(graph.k, -(-graph.k // graph.lifting) * graph.lifting)
    return make_layout(graph, words, rows, turns), reads, places(graph, words, turns, fillers)


@kernel
def _decode(
    layout: Layout,
    reads: Numbers,
    fillers: Numbers,
    beliefs: Array,
    numbers: Numbers,
    messages: Array,
    scratch: Array,
    rule: Rule,
    iterations: int,
    stop: int,
    llr: Numbers,
    bits: Bits,
    failed: Numbers,
    is_stalled: Numbers,
    added: Numbers,
) -> int:
    """A word is answered as soon as it is a codeword, so its neighbours have no effect on it."""
    channel, spent = np.empty((layout.words, llr.shape[1]), np.int16), 0
    for first in range(0, len(llr), layout.words):
        count = min(layout.words, len(llr) - first)
        fill(beliefs, 0)
        fill(messages, 0)
        for word in range(count):
            _load(llr[first + word], channel[word], layout, fillers, numbers[word:])
        for j in range(len(beliefs)):
            repeat_start(beliefs[j], layout.length)
        pending = (1 << count) - 1
        for iteration in range(1, iterations + 1):
            _iterate(layout, reads, beliefs, messages, scratch, rule)
            failing = _failing_words(layout, beliefs, pending)
            finished = pending if iteration == iterations or is_set(stop) else pending & ~failing
            for word in range(count):
                if finished >> word & 1:
                    at, own, spent = first + word, numbers[word:], spent + iteration
                    failed[at] = failing >> word & 1
                    is_stalled[at] = failed[at] and _all_agree(own, layout.sent, channel[word])
                    _decide(own, layout.message, bits[at])
                    if len(added):
                        _extrinsic(own, layout.sent, channel[word], failed[at], added[at])
            pending &= ~finished
            if not pending:
                break
    return spent


@inline
def _load(llr: Numbers, channel: Numbers, layout: Layout, fillers: Numbers, own: Numbers) -> None:
    sent, repeats = layout.sent, layout.repeats
    limit, unit = np.float32(LARGEST_LLR), np.float32(_UNIT)
    for i in range(len(llr)):
        size = np.int32(min(abs(llr[i]), limit) * unit + np.float32(0.5))
        size = max(size, np.int32(llr[i] != 0))  # However faint, an LLR keeps its sign.
        channel[i] = -size if llr[i] > 0 else size
    for i in range(0 if repeats else len(sent)):
        own[sent[i]] = channel[i]
    for i in range(len(sent) if repeats else 0):
        total = own[sent[i]] + channel[i]
        own[sent[i]] = min(max(total, -LARGEST_CHANNEL_VALUE), LARGEST_CHANNEL_VALUE)
    for place in fillers:
        own[place] = LARGEST_CHANNEL_VALUE


@inline
def _all_agree(own: Numbers, sent: Numbers, channel: Numbers) -> bool:
    """Whether no belief has been drawn back from what the channel says."""
    for i in range(len(sent)):  # noqa: SIM110 - Numba compiles no generator.
        if (own[sent[i]] - channel[i]) * channel[i] < 0:
            return False
    return True


@inline
def _decide(own: Numbers, message: Numbers, bits: Bits) -> None:
    """A bit about which nothing is known becomes 1. As zeros, an erased word would pass."""
    for i in range(len(message)):
        bits[i] = own[message[i]] <= 0


@inline
def _extrinsic(own: Numbers, sent: Numbers, channel: Numbers, failed: bool, added: Numbers) -> None:
    """For a codeword, these are the full-scale values that further iterations would reach."""
    unit, full = np.float32(1 / _UNIT), np.float32(LARGEST_MESSAGE / _UNIT)
    if failed:
        for i in range(len(sent)):
            added[i] = np.float32(channel[i] - own[sent[i]]) * unit
    else:
        for i in range(len(sent)):
            added[i] = full if own[sent[i]] <= 0 else -full


@inline
def _combine(a: Lanes, b: Lanes, is_exact: bool) -> Lanes:
    """The size of the LLR of two bits' sum, from theirs: min(a, b) + f(a + b) − f(|a − b|).

    f(x) = ln(1 + e⁻ˣ) is taken as (c − x)³/6c² up to c = 4.16, which has its value and slope at
    zero. c is 104 units, and 6c² is 2¹⁶. A line or a parabola would decode as well, but understate
    faint LLRs, which costs turbo loops much of their gain.
    """
    if not is_exact:
        return minimum(a, b)
    near, far = excess(104, abs(a - b)), excess(104, a + b)
    return minimum(a, b) - high_product(near * near, near) + high_product(far * far, far)


@helper
def _iterate(
    layout: Layout, reads: Numbers, beliefs: Array, messages: Array, scratch: Array, rule: Rule
) -> None:
    """One pass over the rows. Each rule gets loops of its own, which then hold no test for it."""
    if rule.is_exact:
        _update_rows(layout, reads, beliefs, messages, scratch, rule, True)
    else:
        _update_rows(layout, reads, beliefs, messages, scratch, rule, False)


@inline
def _update_rows(
    layout: Layout,
    reads: Numbers,
    beliefs: Array,
    messages: Array,
    scratch: Array,
    rule: Rule,
    is_exact: bool,
) -> None:
    """Each edge gets what the edges before it and after it say together.

    scratch[i] holds that for the first i edges, and the product of all signs for i = 0.
    """
    lanes, length, columns, starts = messages.shape[1], layout.length, layout.columns, layout.starts
    signs, after = scratch[0], scratch[_MOST_EDGES]
    for row in range(len(starts) - 1):
        first, last = starts[row], starts[row + 1] - 1
        for edge in range(first, last + 1):
            column, offset, message = beliefs[columns[edge]], reads[edge], messages[edge]
            before, through = scratch[edge - first], scratch[edge - first + 1]
            for c in range(lanes):  # Until the second half, `message` holds what the bit says.
                message[c] = said = window(column, offset) - message[c]
                offset = next_window(offset, column, length)
                if edge == first:
                    signs[c], through[c] = said, _size(said)
                else:
                    signs[c] ^= said
                    if edge < last:
                        through[c] = _combine(before[c], _size(said), is_exact)
        for edge in range(last, first - 1, -1):
            column, message, before = beliefs[columns[edge]], messages[edge], scratch[edge - first]
            if edge == last:
                for c in range(lanes):
                    after[c] = _size(message[c])
                    _send(before[c], signs[c], message, column, c, rule, is_exact)
            elif edge > first:
                for c in range(lanes):
                    others = _combine(before[c], after[c], is_exact)
                    after[c] = _combine(after[c], _size(message[c]), is_exact)
                    _send(others, signs[c], message, column, c, rule, is_exact)
            else:
                for c in range(lanes):
                    _send(after[c], signs[c], message, column, c, rule, is_exact)
            repeat_start(column, length)


@inline
def _size(said: Lanes) -> Lanes:
    return minimum(abs(said), LARGEST_MESSAGE)


@inline
def _send(
    size: Lanes, signs: Lanes, message: Array, column: Array, c: int, rule: Rule, is_exact: bool
) -> None:
    if not is_exact:
        size = excess(size * rule.scale + 16 >> 5, rule.offset)
    said = message[c]
    message[c] = answer = where(signs ^ said < 0, -size, size)
    column[c] = said + answer


@inline
def _failing_words(layout: Layout, beliefs: Array, pending: int) -> int:
    """A bit for each pending word that fails a check. Most fail the first row, which ends it."""
    failing, side = 0, width(beliefs)
    for row in range(len(layout.starts) - 1):
        for start in range(0, layout.length, side):
            parity = broadcast(0, beliefs[0, 0])
            for edge in range(layout.starts[row], layout.starts[row + 1]):
                offset = start + layout.offsets[edge]
                offset -= layout.length if offset >= layout.length else 0
                parity ^= window(beliefs[layout.columns[edge]], offset) - 1
            failing |= lane_bits(parity < 0) & (1 << min(layout.length - start, side)) - 1
        half = side // 2
        while half >= layout.words:
            failing, half = failing | failing >> half, half // 2
        if failing & pending == pending:
            break
    return failing & pending
