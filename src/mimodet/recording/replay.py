"""The one kernel that runs any program on lanes."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers, address_of
from mimodet.lanes.arrays import Array, array_at
from mimodet.lanes.maths import any_lane, broadcast
from mimodet.lanes.memory import LaneArray
from mimodet.recording import matrix_operations, operations
from mimodet.recording.machine import (
    CONCERNED,
    GOING,
    OPERATIONS,
    RESERVED,
    UNSURE,
    apply_to_rows,
    number,
)
from mimodet.recording.program import HEADER, Program
from mimodet.runtime.compile import helper, kernel
from mimodet.runtime.stopping import is_set, stop_flag

assert matrix_operations.gram in OPERATIONS  # Importing it has completed the list.
FINISH = OPERATIONS.index(operations.finish)
_MOST_KEPT = 1 << 26  # Bytes of memory that a thread keeps for its next replay.


class _Spare(threading.local):
    """New memory would cost a page fault for each 64 entries."""

    memory: Any = None

    def take(self, count: int, like: LaneArray) -> LaneArray:
        memory, width = self.memory, like.values.shape[-1]
        is_alike = memory and memory.dtype == like.dtype and memory.values.shape[1] == width
        if not is_alike or memory.shape[0] < count:
            memory = LaneArray((count,), like.dtype, width)
            self.memory = memory if memory.values.nbytes <= _MOST_KEPT else None
        return memory


_spare = _Spare()


def replay(program: Program, numbers: Numbers, arrays: Mapping[str, LaneArray]) -> None:
    """Each array is [groups, ...] or [groups, run, ...].

    What depends on the array `noise` is worked out again only when that changes.
    """
    noise = arrays["noise"]
    memory = _spare.take(program.memory, noise)
    layout = [(memory.place[0], 0, 0), (address_of(numbers), 0, 0)]
    for name, is_per_vector in program.arrays.items():
        strides = arrays[name].values.strides
        layout.append((arrays[name].place[0], strides[0], strides[1] * is_per_vector))
    leaves = numbers[: program.leaves]
    code, table = program.code, np.array(layout)
    _replay(code, code.place[0], program.ends, memory, leaves, table, noise, stop_flag())


@kernel
def _replay(
    code: Array,
    address: int,
    ends: Numbers,
    memory: Array,
    leaves: Numbers,
    layout: Numbers,
    noise: Array,
    stop: int,
) -> None:
    """`layout` has each array's address, and its steps in bytes to the next group and vector."""
    for i in range(len(leaves)):
        memory[RESERVED + i] = leaves[i]
    bases, (groups, run) = np.empty(len(layout), np.int64), noise.shape
    after_setup = after_channel = after_noise = broadcast(0.0, noise[0, 0])  # The doubts by then.
    for group in range(groups):
        for vector in range(run):
            for k in range(len(bases)):
                bases[k] = layout[k, 0] + group * layout[k, 1] + vector * layout[k, 2]
            first = 1 if group else 0
            if vector:
                first = 2 if any_lane(noise[group, vector] != noise[group, vector - 1]) else 3
            for stage in range(first, 4):
                memory[GOING] = memory[CONCERNED] = 1.0
                memory[UNSURE] = (
                    after_noise if stage == 3 else after_channel if stage == 2 else after_setup
                )
                start = ends[stage - 1] if stage else 0
                _run(code, address, start, ends[stage], memory, bases, stop)
                if stage == 0:
                    after_setup = memory[UNSURE]
                elif stage == 1:
                    after_channel = memory[UNSURE]
                elif stage == 2:
                    after_noise = memory[UNSURE]


@helper
def _run(
    code: Array, address: int, at: int, end: int, memory: Array, bases: Numbers, stop: int
) -> None:
    while at < end and not is_set(stop):
        operation, rows, columns = number(code, at), number(code, at + 1), number(code, at + 2)
        table = array_at(address + 4 * (at + HEADER), (rows, columns), code)
        apply_to_rows(operation, memory, table, bases)
        at += HEADER + rows * columns
        if operation == FINISH:
            skipped = number(code, at - 1)
            if not any_lane(memory[CONCERNED] > 0.0):
                at, memory[CONCERNED] = at + skipped, 1.0
            elif not any_lane(memory[GOING] > 0.0):
                end = at + skipped
