"""The encoder: each parity column is a sum of shifted columns that are known by then."""

from collections import Counter
from functools import lru_cache

import numpy as np

from mimodet.coding.base import Bits
from mimodet.coding.ldpc.graph import CORE_ROWS, Graph
from mimodet.coding.ldpc.layout import (
    Layout,
    make_layout,
    new_columns,
    next_window,
    repeat_start,
    words_together,
)
from mimodet.common.arrays import Numbers, read_only
from mimodet.lanes.arrays import Array, fill, window
from mimodet.runtime.compile import kernel


def encode(graph: Graph, bits: Bits, out: Bits) -> None:
    layout = _layout(graph, words_together(graph, len(bits)))
    _encode(layout, graph.first_parity_column, *new_columns(graph, layout), read_only(bits), out)


@lru_cache(maxsize=64)
def _layout(graph: Graph, words: int) -> Layout:
    """Equation j gives parity column j. The first is the sum of the core rows, in which the other
    parity columns cancel. It makes the last core row needless."""
    core = Counter(edge for row in graph.rows[:CORE_ROWS] for edge in row.items())
    others = graph.rows[: CORE_ROWS - 1] + graph.rows[CORE_ROWS:]
    equations = [[edge for edge in core if core[edge] % 2], *(list(row.items()) for row in others)]
    turns, known = np.zeros(graph.columns, int), []
    for target, edges in enumerate(equations, graph.first_parity_column):
        turns[target] = dict(edges)[target]
        known.append([edge for edge in edges if edge[0] != target])
    return make_layout(graph, words, known, turns)


@kernel
def _encode(
    layout: Layout, first_parity: int, columns: Array, numbers: Numbers, bits: Bits, out: Bits
) -> None:
    message, sent, length = layout.message, layout.sent, layout.length
    for first in range(0, len(bits), layout.words):
        count = min(layout.words, len(bits) - first)
        fill(columns, 0)
        for word in range(count):
            given, own = bits[first + word], numbers[word:]
            for i in range(len(message)):
                own[message[i]] = given[i]
        for j in range(first_parity):
            repeat_start(columns[j], length)
        for row in range(len(layout.starts) - 1):
            target = columns[first_parity + row]
            for edge in range(layout.starts[row], layout.starts[row + 1]):
                source, offset = columns[layout.columns[edge]], layout.offsets[edge]
                for c in range(len(target) - 1):
                    target[c] ^= window(source, offset)
                    offset = next_window(offset, source, length)
            repeat_start(target, length)
        for word in range(count):
            coded, own = out[first + word], numbers[word:]
            for i in range(len(sent)):
                coded[i] = own[sent[i]]
