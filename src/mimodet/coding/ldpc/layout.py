"""How codewords lie in lanes, so that long, short and single ones run the same kernels.

A column holds Z bits of each of several words, interleaved: bit i of word w is number i·words + w.
A cyclic shift of the bits is then a cyclic shift of the numbers. A column is stored turned by some
shift, and followed by a copy of its start. So reading it at any other shift takes only windows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mimodet.coding.ldpc.graph import Graph
from mimodet.common.arrays import Numbers
from mimodet.lanes.arrays import Array, set_window, width
from mimodet.lanes.bundles import Bundle
from mimodet.lanes.memory import LaneArray, full_width
from mimodet.runtime.compile import inline

WIDTH = full_width(np.int16)
_INT16 = np.dtype(np.int16)
_BUSY = 6 * WIDTH  # Numbers in a column. With fewer, the CPU waits on one long chain of results.


@dataclass(frozen=True, eq=False)
class Layout(Bundle):
    words: int  # Side by side. A power of two, so a lane always holds the same word.
    length: int  # Z·words
    message: Numbers  # [k] where in memory the first word's message bits lie
    sent: Numbers  # [n] and where its sent bits do
    repeats: int  # Whether some of those are sent several times.
    starts: Numbers  # [rows + 1] each row's first edge
    columns: Numbers  # [edges]
    offsets: Numbers  # [edges] from where to read a column as it rests


def words_together(graph: Graph, count: int) -> int:
    words = 1
    while words < min(count, WIDTH) and words * graph.lifting < _BUSY:
        words *= 2
    return words


def make_layout(
    graph: Graph, words: int, rows: Sequence[Sequence[tuple[int, int]]], turns: Numbers
) -> Layout:
    """`rows` has each edge's column and shift. `turns` has the shift at which each column rests."""
    columns, shifts = np.concatenate(rows).T
    return Layout(
        words,
        words * graph.lifting,
        places(graph, words, turns, np.arange(graph.k)),
        places(graph, words, turns, graph.sent),
        graph.n > len(graph.circular_buffer),
        np.cumsum([0, *map(len, rows)]),
        np.ascontiguousarray(columns),
        (shifts - turns[columns]) % graph.lifting * words,
    )


def places(graph: Graph, words: int, turns: Numbers, bits: Numbers) -> Numbers:
    column, i = np.divmod(bits, graph.lifting)
    stride = (lanes_for(words * graph.lifting) + 1) * WIDTH
    return (column * stride + (i - turns[column]) % graph.lifting * words).astype(np.uint32)


def lanes_for(length: int) -> int:
    return -(-length // WIDTH)


def new_lanes(*shape: int) -> LaneArray:
    return LaneArray(shape, _INT16, WIDTH)


def new_columns(graph: Graph, layout: Layout) -> tuple[LaneArray, Numbers]:
    """The same memory as lanes and as numbers."""
    columns = new_lanes(graph.columns, lanes_for(layout.length) + 1)
    return columns, columns.values.reshape(-1)


@inline
def repeat_start(column: Array, length: int) -> None:
    set_window(column, length, column[0])


@inline
def next_window(offset: int, column: Array, length: int) -> int:
    offset += width(column)
    return offset - length if offset >= length else offset
