"""The list of operations that a recording writes, and the ids of the numbers that they make.

Every real number that the code handles has an id. Zero has the id 0, one has the id 1, and −x has
the negative of x's id. A complex number's id has those of its two parts as its own. So an array is
an array of ids, and NumPy itself can slice, transpose, conjugate, join and assign to it. None of
that becomes an operation. The ids also show when a matrix is Hermitian, triangular or diagonal.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.recording import operations
from mimodet.recording.machine import Operation
from mimodet.recording.stand_ins import give_up

# The dtype of an array of ids tells what kind of numbers they stand for.
BOOLEAN, INTEGER, REAL, COMPLEX = map(np.dtype, (np.int32, np.int64, np.float64, np.complex128))

# The stage of a number is how often it changes. Later stages run more often.
CONSTANT, PARAMETER, SETUP, CHANNEL, NOISE, VECTOR = range(6)

# Beyond these, recording takes over ten seconds or a gigabyte.
MOST_STEPS, MOST_IDS = 400_000, 1 << 26
FEWER_ITERATIONS = "Try fewer iterations, or a smaller system"
_FEW_CONSTANTS = 256  # Equal constants in a larger array are not looked for.


class Step(NamedTuple):
    """An operation, and a table with a row for each time that it is applied."""

    operation: Operation | None  # None for work that is done before the replay, which only costs.
    table: Numbers  # The ids of the results, those of the operands, and then plain numbers.
    results: int
    operands: int
    stage: int
    cost: Any = 0  # The real multiplications of a row, or of each.
    spans: tuple[int, ...] | None = None  # For each column of ids, how many in a row it stands for.

    def rows(self, chosen: Numbers) -> "Step":
        cost = self.cost[chosen] if isinstance(self.cost, np.ndarray) else self.cost
        return self._replace(table=self.table[chosen], cost=cost)


class Span(NamedTuple):
    """Numbers that lie side by side: the first id for each row of a table, and how many follow."""

    first: Any
    length: int


def key_of(ids: Numbers) -> tuple[Any, ...]:
    """For a dict. Adding zero removes the sign of a negative zero."""
    return ids.shape, (ids + 0.0).tobytes()


def parts(ids: Any) -> Numbers:
    """[..., 2] the ids of the real and the imaginary parts."""
    return np.asarray(ids, COMPLEX)[..., None].view(REAL).astype(INTEGER)


def joined(pairs: Numbers) -> Numbers:
    """The reverse of `parts`."""
    return np.ascontiguousarray(pairs, REAL).view(COMPLEX)[..., 0]


class Tape:
    """Ids are handed out in segments, and each segment gets one piece of memory."""

    def __init__(self, width: int, shares_channel: bool = False, is_definite: bool = True) -> None:
        self.width = width  # Of the lanes.
        self.shares_channel = shares_channel  # Whether all lanes have the same channel.
        self.is_definite = is_definite  # Whether a Hermitian matrix may be taken as positive.
        self.steps: list[Step] = []
        self.size, self.starts = 2, [0]  # The number of ids, and the first of each segment.
        self.stages, self.values = np.zeros(1024, np.int8), np.zeros(1024)  # By id.
        self.values[1] = 1
        self.outside: dict[str, list[Span]] = {}  # The pieces of each array outside memory.
        self.panels: list[tuple[int, Numbers]] = []  # Constant matrices: a first id, and the ids.
        self.known: dict[Any, Any] = {}  # What need not be worked out again, by its kind and ids.
        self._constants, self._entries = {0.0: 0, 1.0: 1}, 0

    def new(self, count: int, stage: int) -> int:
        """The first id of a new segment."""
        first, self.size = self.size, self.size + count
        if self.size > len(self.stages):
            self._check_size()
            self.stages = np.resize(self.stages, 2 * self.size)
            self.values = np.resize(self.values, 2 * self.size)
        self.starts.append(first)
        self.stages[first : self.size] = stage
        return first

    def append(self, step: Step) -> None:
        self.steps.append(step)
        self._entries += step.table.size
        self._check_size()

    def _check_size(self) -> None:
        if len(self.steps) > MOST_STEPS or max(self.size, self._entries) > MOST_IDS:
            give_up("more operations than a recording holds", FEWER_ITERATIONS)

    def array(self, name: str, count: int, stage: int) -> Numbers:
        """The ids of an array outside memory, or of its next piece."""
        self.outside.setdefault(name, []).append(Span(first := self.new(count, stage), count))
        return np.arange(first, first + count)

    def constants(self, values: Numbers) -> Numbers:
        """The ids of real values, as integers."""
        if values.size > _FEW_CONSTANTS:
            ids = np.array(values, REAL)
            others = (ids != 0) & (abs(ids) != 1)
            rest = ids[others]
            distinct = np.unique(rest[: _FEW_CONSTANTS + 1])
            if len(distinct) < 16 and np.isin(rest, distinct).all():
                ids[others] = self.constants(distinct)[distinct.searchsorted(rest)]
            else:
                first = self.new(len(rest), CONSTANT)
                self.values[first : self.size], ids[others] = rest, np.arange(first, self.size)
            return ids.astype(INTEGER)
        few = [-self._constant(-v) if v < 0 else self._constant(v) for v in values.ravel().tolist()]
        return np.array(few, INTEGER).reshape(values.shape)

    def _constant(self, value: float) -> int:
        if (found := self._constants.get(value)) is None:
            found = self._constants[value] = self.new(1, CONSTANT)
            self.values[found] = value
        return found

    def stage_of(self, ids: Numbers) -> int:
        """The latest among them."""
        whole = parts(ids) if ids.dtype == COMPLEX else ids.astype(INTEGER, copy=False)
        return int(self.stages[np.abs(whole)].max(initial=CONSTANT))

    def each(
        self,
        operation: Any,
        *operands: Numbers,
        cost: Any = 0,
        merges: bool = False,
        choice: Any = None,
    ) -> Numbers:
        """The ids of an operation's results, for positive ids of one length.

        With `choice`, there are two operations, and the second is for the entries where it holds.
        `merges` looks for equal rows, so that a symmetric matrix stays so.
        """
        table = np.empty((len(operands[0]), 1 + len(operands)), INTEGER)
        table[:, 0] = 0 if choice is None else choice
        for column, operand in enumerate(operands, 1):
            table[:, column] = operand
        if (found := self.known.get(key := (operation, table.tobytes()))) is not None:
            return found
        order = None
        if merges or _has_pairs(table):
            table, order = _distinct(table)
        stage = max(SETUP, int(self.stages[table[:, 1:]].max()))
        is_second = None if choice is None else table[:, 0] > 0
        found = table[:, 0] = np.arange(self.new(len(table), stage), self.size)
        if is_second is None:
            self.append(Step(operation, table, 1, len(operands), stage, cost))
        else:
            for chosen, rows in zip(operation, (table[~is_second], table[is_second]), strict=True):
                if len(rows):
                    self.append(Step(chosen, rows, 1, len(operands), stage, cost))
        found = self.known[key] = found if order is None else found[order]
        return found

    def apply(
        self,
        operation: Operation,
        results: Sequence[int],
        operands: Numbers,
        numbers: Any = (),
        cost: Any = 0,
        spans: Sequence[int] | None = None,
    ) -> list[Numbers]:
        """For operands [rows, columns]. Returns the ids of each result, [rows, its length]."""
        key = operation, operands.shape, operands.tobytes(), np.asarray(numbers).tobytes()
        if (found := self.known.get(key)) is not None:
            return found
        (count, columns), length = operands.shape, sum(results)
        stage = max(SETUP, int(self.stages[operands].max()))
        ids: Numbers = np.arange(self.new(count * length, stage), self.size)
        # Single numbers of one kind lie side by side, so that they make a vector without a copy.
        ids = ids.reshape(length, count).T if max(results) == 1 else ids.reshape(count, length)
        table = np.empty((count, len(results) + columns + np.shape(numbers)[-1]), INTEGER)
        found, start = [], 0
        for column, size in enumerate(results):
            found.append(ids[:, start : start + size])
            table[:, column], start = ids[:, start], start + size
        table[:, len(results) : len(results) + columns] = operands
        table[:, len(results) + columns :] = numbers
        all_spans = None if spans is None else (*results, *spans)
        self.append(Step(operation, table, len(results), columns, stage, cost, all_spans))
        self.known[key] = found
        return found

    def on_spans(
        self,
        operation: Operation,
        results: Sequence[int],
        operands: Sequence[Span],
        numbers: Any = (),
        cost: float = 0,
    ) -> list[Numbers]:
        """As `apply`, for an operation on vectors and matrices."""
        firsts = np.empty((max(np.size(span.first) for span in operands), len(operands)), INTEGER)
        for column, span in enumerate(operands):
            firsts[:, column] = span.first
        return self.apply(operation, results, firsts, numbers, cost, [s.length for s in operands])

    def positive(self, ids: Numbers) -> Numbers:
        """Positive ids for the same real numbers."""
        ids = ids.astype(INTEGER)
        if (is_negative := ids < 0).any():
            sizes = -ids[is_negative]
            ids[is_negative] = self.each(operations.negative, sizes, merges=ids.ndim > 1)
        return ids

    def pack(self, ids: Numbers, unread: Numbers | None = None) -> Span:
        """The numbers side by side, for which they are copied if need be.

        Entries where `unread` holds stay unset.
        """
        flat = (parts(ids) if ids.dtype == COMPLEX else ids.astype(INTEGER)).ravel()
        first = int(flat[0])
        if unread is not None:
            flat[unread := np.repeat(unread.ravel(), len(flat) // unread.size)] = MOST_IDS
        if (found := self.known.get(key := ("packed", flat.tobytes()))) is not None:
            return found
        places = np.arange(len(flat))
        is_whole = first > 0 and self._is_in_one_segment(first, len(flat))
        if is_whole and (flat - places == first).all():
            return Span(first, len(flat))
        if unread is not None:
            places = places[~unread]
        sources = flat[places]
        stage = max(SETUP, int(self.stages[np.abs(sources)].max(initial=CONSTANT)))
        span = self.known[key] = Span(self.new(len(flat), stage), len(flat))
        table = np.stack([span.first + places, abs(sources)], 1)
        is_plus = sources >= 0
        for operation, rows in (operations.copy, is_plus), (operations.negative, ~is_plus):
            if rows.any():
                self.append(Step(operation, table[rows], 1, 1, stage))
        return span

    def pack_rows(self, ids: Numbers) -> Span:
        """A span for each row of a matrix."""
        first, total = self.pack(ids)
        return Span(first + np.arange(len(ids)) * (total // len(ids)), total // len(ids))

    def is_packed_at(self, span: Span, ids: Numbers, unread: Numbers | None = None) -> None:
        """Note that an array already holds what `pack` would copy."""
        flat = parts(ids).reshape(-1, 2)
        if unread is not None:
            flat[unread.ravel()] = MOST_IDS
        self.known["packed", flat.tobytes()] = span

    def _is_in_one_segment(self, first: int, count: int) -> bool:
        last = first + count - 1
        is_computed = last < self.size and self.stages[first] >= SETUP
        return is_computed and bisect_right(self.starts, first) == bisect_right(self.starts, last)

    def remembered(self, kind: str, ids: Numbers, make: Callable[[], Any]) -> Any:
        if (key := (kind, key_of(ids))) not in self.known:
            self.known[key] = make()
        return self.known[key]


def _has_pairs(table: Numbers) -> bool:
    """Whether its rows may come twice, as on the diagonal of either real model."""
    first = table[0].tolist()
    return len(table) > 1 and first in (table[1].tolist(), table[len(table) // 2].tolist())


def _distinct(table: Numbers) -> tuple[Numbers, Numbers | None]:
    """The rows without repeats, and which of them each row is."""
    keys = table[:, 0]
    for column in range(1, table.shape[1]):
        if column > 2:  # The keys would overflow.
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * MOST_IDS + table[:, column]
    _, firsts, order = np.unique(keys, return_index=True, return_inverse=True)
    return (table, None) if len(firsts) == len(table) else (table[firsts], order)
