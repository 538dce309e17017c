"""From a tape's steps to those that a replay runs, their order and their places in memory."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.recording import operations
from mimodet.recording.tape import SETUP, VECTOR, Step, Tape

# For a sum or a difference, the operations that take in its first and its second operand's product.
_FUSED = {
    operations.add: (operations.product_plus, operations.product_plus),
    operations.subtract: (operations.product_minus, operations.minus_product),
}


def prune(tape: Tape, wanted: Iterable[str], fuses: bool) -> list[Step]:
    """The rows that the outside arrays `wanted` depend on. `fuses` merges products into sums."""
    is_needed = np.zeros(tape.size, bool)
    for name in wanted:
        ((first, length),) = tape.outside[name]
        is_needed[first : first + length] = True
    factors, kept = _factors(tape) if fuses else np.empty(0), []
    for whole in reversed(tape.steps):
        if not (rows := _needed_rows(whole, is_needed)).any():
            continue
        whole = whole if rows.all() else whole.rows(rows)
        is_fusable = fuses and whole.operation in _FUSED
        for step in _fused(whole, factors, tape) if is_fusable else [whole]:
            _mark_operands(step, is_needed)
            kept.append(step)
    return kept[::-1]


def _needed_rows(step: Step, is_needed: Numbers) -> Numbers:
    if step.results == 0:
        return np.ones(1, bool)
    results = step.table[:, : step.results]
    if step.spans is None or max(spans := step.spans[: step.results]) == 1:
        return np.logical_or.reduce(is_needed[results], 1)
    # The results of one row lie side by side.
    start, length = results[0, 0], sum(spans)
    return np.logical_or.reduce(is_needed[start:][: len(results) * length].reshape(-1, length), 1)


def _mark_operands(step: Step, is_needed: Numbers) -> None:
    operands = step.table[:, step.results : step.results + step.operands]
    is_needed[operands] = True
    for column, length in enumerate(step.spans[step.results :] if step.spans else ()):
        for first in set(operands[:, column].tolist()) if length > 1 else ():
            is_needed[first : first + length] = True


def _factors(tape: Tape) -> Numbers:
    """[ids, 2] those of each product, and zeros for all other numbers."""
    factors = np.zeros((tape.size, 2), np.int32)
    if tables := [step.table for step in tape.steps if step.operation is operations.multiply]:
        rows = np.concatenate(tables)
        factors[rows[:, 0]] = rows[:, 1:]
    return factors


def _fused(step: Step, factors: Numbers, tape: Tape) -> Iterator[Step]:
    """A product of an earlier stage is left as it is, since it is worked out less often."""
    assert step.operation
    table = step.table
    for column in (2, 1):
        terms = table[:, column]
        if (is_product := (factors[terms, 0] > 0) & (tape.stages[terms] == step.stage)).any():
            chosen, table = table[is_product], table[~is_product]
            other = chosen[:, 3 - column]
            rows = np.column_stack([chosen[:, 0], factors[chosen[:, column]], other])
            yield Step(_FUSED[step.operation][column - 1], rows, 1, 3, step.stage)
            if not len(table):
                return
    yield step._replace(table=table)


class Schedule:
    """Steps by stage. What only one early answer needs stands where that answer is stored."""

    def __init__(self, tape: Tape, steps: list[Step]) -> None:
        self._starts = np.array([*tape.starts, tape.size])
        segments = np.arange(len(tape.starts), dtype=np.int32)
        self.segment_of = np.repeat(segments, np.diff(self._starts))
        self._is_in_memory = tape.stages[self._starts[:-1]] >= SETUP
        firsts = [span.first for spans in tape.outside.values() for span in spans]
        firsts += [first for first, _ in tape.panels]
        self._is_in_memory[self.segment_of[firsts]] = False
        entries = [(step, self._segments(step)) for step in steps]
        early = [entry for entry in entries if entry[0].stage < VECTOR]
        early.sort(key=lambda entry: entry[0].stage)
        late = self._sunk([entry for entry in entries if entry[0].stage == VECTOR])
        self.steps = [step for step, _ in early + late]
        self._used = [used for _, used in early + late]

    def _segments(self, step: Step) -> set[int]:
        """Those that it reads or writes."""
        segments = self.segment_of[step.table[:, : step.results + step.operands]].ravel()
        if len(segments) > 64:
            segments = np.flatnonzero(np.bincount(segments - (lowest := segments.min()))) + lowest
        return set(segments.tolist())

    def _sunk(self, entries: list[tuple[Step, set[int]]]) -> list[tuple[Step, set[int]]]:
        """An answer's part runs from its `finish` to its `resume`."""
        ends = [at for at, (step, _) in enumerate(entries) if step.operation is operations.finish]
        if len(ends) < 2:
            return entries
        owners: dict[int, int | None] = {}  # By segment, the one answer that needs it.
        parts: dict[int | None, list[tuple[Step, set[int]]]] = defaultdict(list)
        answer, moved = None, set()
        for place in range(len(entries) - 1, -1, -1):
            step, used = entries[place]
            if step.operation is operations.resume:
                answer = ends.pop()
            elif step.operation is operations.finish:
                answer = None
            owner = answer
            if answer is None and step.results:
                owner = owners[self.segment_of[step.table[0, 0]]]
            if owner is not None:
                parts[owner].append(entries[place])
                moved.add(place)
            for segment in used:
                owners[segment] = owner if owners.get(segment, owner) == owner else None
        return [
            entry
            for place in range(len(entries))
            if place not in moved
            for entry in (entries[place], *parts[place][::-1])
        ]

    def allocate(self, start: int) -> tuple[Numbers, int]:
        """Each id's entry of memory, and the first that stays free. Dead segments are reused."""
        sizes, last_use, stages = np.diff(self._starts).tolist(), {}, dict[int, int]()
        for place, (step, used) in enumerate(zip(self.steps, self._used, strict=True)):
            for segment in used:  # What a later stage reads must outlast all of its runs.
                is_kept = stages.setdefault(segment, step.stage) != step.stage
                last_use[segment] = None if is_kept else place
        bases: dict[int, int] = {}
        free: dict[int, list[int]] = defaultdict(list)
        in_memory = self._is_in_memory.tolist()
        for place, used in enumerate(self._used):
            for segment in used:
                if segment not in bases and in_memory[segment]:
                    if not (spare := free[sizes[segment]]):
                        spare.append(start)
                        start += sizes[segment]
                    bases[segment] = spare.pop()
            for segment in used:
                if last_use[segment] == place and in_memory[segment]:
                    free[sizes[segment]].append(bases[segment])
        shifts = np.zeros(len(sizes), np.int64)
        shifts[list(bases)] = list(bases.values())
        ids = np.arange(len(self.segment_of))
        return ids + (shifts - self._starts[:-1])[self.segment_of], start
