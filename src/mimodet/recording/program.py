"""A finished recording: the code that the replay runs, and its multiplications."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.lanes.memory import LaneArray
from mimodet.recording import operations
from mimodet.recording.machine import NUMBERS, OFFSET_BITS, OPERATIONS, RESERVED
from mimodet.recording.passes import Schedule, prune
from mimodet.recording.stand_ins import Obstacle
from mimodet.recording.tape import (
    CHANNEL,
    FEWER_ITERATIONS,
    INTEGER,
    PARAMETER,
    SETUP,
    VECTOR,
    Step,
    Tape,
)

HEADER = 3  # Words before an instruction's table: the operation's code, the rows and the columns.


class Multiplications(NamedTuple):
    per_channel: float
    per_vector: Numbers  # By the number of the answer with which a vector ends.


def count(tape: Tape, wanted: Iterable[str]) -> Multiplications:
    """For the outside arrays `wanted`. Work on constants and parameters alone is free."""
    per_channel, shared, answers, is_in_answer = 0.0, 0.0, [], False
    for step in Schedule(tape, prune(tape, wanted, False)).steps:
        cost = step.cost.sum() if isinstance(step.cost, np.ndarray) else step.cost * len(step.table)
        if step.operation in (operations.finish, operations.resume):
            is_in_answer = step.operation is operations.finish
            answers += [shared] * is_in_answer
        elif is_in_answer:
            answers[-1] += cost
        elif step.stage == VECTOR:
            shared += cost
        elif step.stage > SETUP:
            per_channel += cost
    return Multiplications(per_channel, np.array(answers))


class Program:
    def __init__(self, tape: Tape, outputs: Iterable[str]) -> None:
        schedule = Schedule(tape, prune(tape, outputs, True))
        steps = [step for step in schedule.steps if step.operation]
        is_read = np.zeros(tape.size, bool)
        for step in steps:
            is_read[step.table[:, step.results : step.results + step.operands]] = True
        leaves = np.flatnonzero(is_read & (tape.stages[: tape.size] <= PARAMETER))

        # Memory starts with the constants and parameters, which are the first of the `numbers`.
        self.leaves = len(leaves)
        entries, self.memory = schedule.allocate(RESERVED + self.leaves)
        if self.memory * tape.width >= 1 << OFFSET_BITS:
            raise Obstacle("more numbers than a replay holds", FEWER_ITERATIONS)
        entries[leaves] = RESERVED + np.arange(self.leaves)
        places, recipe = entries * tape.width, [leaves]
        for first, ids in tape.panels:
            if is_read[first]:
                places[first] = (NUMBERS << OFFSET_BITS) + sum(map(len, recipe))
                recipe.append(ids)
        self.arrays: dict[str, bool] = {}  # The outside arrays, and whether each is per vector.
        for name, spans in tape.outside.items():
            ids = np.concatenate([np.arange(first, first + length) for first, length in spans])
            if name in outputs or is_read[ids].any():
                self.arrays[name] = bool(tape.stages[ids[0]] > CHANNEL)
                start = NUMBERS + len(self.arrays) << OFFSET_BITS
                places[ids] = start + tape.width * np.arange(len(ids))

        self._recipe = np.concatenate(recipe)
        self._constants = tape.values[abs(self._recipe)]
        self._is_parameter = tape.stages[abs(self._recipe)] == PARAMETER
        self.code, self.ends = _encode(steps, places)

    def numbers(self, parameters: Iterable[Numbers], dtype: np.dtype[Any]) -> Numbers:
        """For the replay. The parameters have the tape's first ids after those of 0 and 1."""
        values = self._constants.copy()
        flat = np.concatenate([np.empty(0), *map(np.ravel, parameters)])
        values[self._is_parameter] = flat[abs(self._recipe[self._is_parameter]) - 2]
        with np.errstate(over="ignore"):
            return np.where(self._recipe < 0, -values, values).astype(dtype)


def _encode(steps: list[Step], places: Numbers) -> tuple[LaneArray, Numbers]:
    """The words of the code, and where each stage ends."""
    codes = {operation: code for code, operation in enumerate(OPERATIONS)}
    code = LaneArray((sum(HEADER + step.table.size for step in steps),), np.dtype(np.uint32), 1)
    words, ends, at, skip_from = code.values[:, 0], np.zeros(VECTOR - SETUP + 1, INTEGER), 0, 0
    for step in steps:
        ids, start = step.results + step.operands, at + HEADER
        words[at:start], at = (codes[step.operation], *step.table.shape), start + step.table.size  # type: ignore[index]
        table = words[start:at].reshape(step.table.shape)
        table[:, :ids], table[:, ids:] = places[step.table[:, :ids]], step.table[:, ids:]
        ends[step.stage - SETUP] = at
        if step.operation is operations.finish:
            skip_from = at
        elif step.operation is operations.resume:
            words[skip_from - 1] = at - skip_from
    return code, np.maximum.accumulate(ends)
