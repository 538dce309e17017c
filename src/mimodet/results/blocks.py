"""The sums of a task's blocks of draws, kept apart until they are added to a tally.

A task's length depends on the machine, but a tally must not. So a point can end after any block,
and floating-point sums grow a block at a time, in order. As arrays, hundreds of blocks cost the
process that collects them about as much as one.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.ledger import Spent
from mimodet.links.scores import Scores
from mimodet.results.counts import COUNTING, FORMULA, GROUPS, StreamSums, Sums, Tally
from mimodet.runtime.compile import kernel

_TOTAL, _SQUARES, _HIT, _LARGEST, _FIRST_GROUP = range(5)  # Places on the last axis of the sums.


class Form(NamedTuple):
    """What blocks must have in common to be kept together."""

    measures: tuple[tuple[str, int, type], ...]  # The name, a unit's trials, and int or float.
    streams: tuple[tuple[str, tuple[int, ...]], ...]  # The name, and a unit's trials on each.
    uncounted: str
    method: str


@dataclass(frozen=True)
class Blocks:
    """Consecutive blocks of one receiver."""

    form: Form
    first: int  # The number of the first draw. Draw i adds to the group i mod GROUPS.
    sizes: Numbers  # [blocks, 7] the draws, the seconds, and the numbers of a Spent
    measures: Numbers  # [blocks, measures, 4 + GROUPS]
    streams: Numbers  # [blocks, measures by stream, tx, 4]

    @classmethod
    def of(cls, scores: Scores, first: int, count: int = 1) -> "Blocks":
        """From the scores of so many blocks. Several have equal costs, and whole sets of groups."""
        measures, streams = scores.measures.items(), scores.streams.items()
        form = Form(
            tuple((k, v.trials, float if v.totals.dtype.kind == "f" else int) for k, v in measures),
            tuple((k, tuple(v.trials.tolist())) for k, v in streams),
            scores.spent.uncounted,
            FORMULA if scores.is_exact else COUNTING,
        )
        sizes = np.array([[scores.units, scores.seconds, *_numbers_of(scores.spent)]] * count)
        values = np.array([measure.totals for _, measure in measures], float)
        sums = np.zeros((len(measures), count, _FIRST_GROUP + GROUPS))
        _sum_blocks(values, first, sums)
        tx = len(form.streams[0][1]) if streams else 0
        by_stream = np.zeros((len(streams), tx, count, _FIRST_GROUP))
        for number, (_, measure) in enumerate(streams):
            _sum_blocks(measure.totals, first, by_stream[number])
        return cls(form, first, sizes / count, sums.swapaxes(0, 1), by_stream.transpose(2, 0, 1, 3))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, part: slice) -> "Blocks":
        first = self.first + int(self.sizes[: part.start or 0, 0].sum())
        return Blocks(self.form, first, self.sizes[part], self.measures[part], self.streams[part])

    def short_of(self, errors: int) -> int:
        """How many of the first blocks together have fewer than so many draws with errors."""
        names = [name for name, _, _ in self.form.measures]
        deciding = names.index("coded_bit" if "coded_bit" in names else "bit")
        return int(self.measures[:, deciding, _HIT].cumsum().searchsorted(errors))

    def added_to(self, tally: Tally) -> Tally:
        """The tally of the draws before these, with these."""
        start = [0, tally.seconds, *_numbers_of(tally.spent)]
        count, seconds, counted, *spent = _added_in_order(start, self.sizes)
        draws, sums, streams = int(count), dict(tally.sums), dict(tally.streams)
        for number, (name, trials, kind) in enumerate(self.form.measures):
            before = sums.get(name, Sums())
            sums[name] = self._extended(before, self.measures[:, number], draws, trials, kind)
        for number, (name, each) in enumerate(self.form.streams):
            total, squares, hit, _ = self.streams[:, number].sum(0).astype(np.int64).T.tolist()
            largest = self.streams[:, number, :, _LARGEST].max(0).astype(np.int64).tolist()
            more = StreamSums(draws, [draws * n for n in each], total, squares, largest, hit)
            streams[name] = streams[name] + more if name in streams else more
        vectors = sums["vector"].trials - tally.sums.get("vector", Sums()).trials
        uncounted = tally.spent.uncounted or self.form.uncounted
        all_spent = replace(Spent(int(counted), *spent), uncounted=uncounted)
        sizes = tally.draws + draws, tally.vectors + vectors
        return Tally(*sizes, seconds, sums, streams, all_spent, self.form.method)

    def _extended(self, sums: Sums, rows: Numbers, draws: int, trials: int, kind: type) -> Sums:
        # A measure that some draws lack numbers its units, and so its groups, differently.
        turn, units = (self.first - sums.units) % GROUPS, sums.units + draws
        groups = [*sums.groups, *[0] * GROUPS][:GROUPS]
        start = [sums.total, sums.squares, sums.hit, 0, *groups[-turn:], *groups[:-turn]]
        kind = float if isinstance(sums.total, float) else kind
        total, squares, hit, _, *groups = map(kind, _added_in_order(start, rows))
        largest = max(sums.largest, kind(rows[:, _LARGEST].max()))
        kept = (*groups[turn:], *groups[:turn])[:units] if sums.is_grouped else ()
        return Sums(units, sums.trials + draws * trials, total, squares, largest, int(hit), kept)


def joined(blocks: Iterable[Blocks]) -> list[Blocks]:
    """As few as their forms allow, which is nearly always one."""
    runs = []
    for form, (first, *later) in itertools.groupby(blocks, lambda block: block.form):
        arrays = ((block.sizes, block.measures, block.streams) for block in (first, *later))
        runs.append(Blocks(form, first.first, *map(np.concatenate, zip(*arrays, strict=True))))
    return runs


def _numbers_of(spent: Spent) -> tuple[float, ...]:
    return spent.vectors, spent.channels, spent.on_vectors, spent.on_channels, spent.variance


def _added_in_order(start: list[Any], rows: Numbers) -> list[Any]:
    total = np.array(start, float)
    _add_rows(total, np.ascontiguousarray(rows))
    return total.tolist()


def _sum_blocks(totals: Numbers, first: int, sums: Numbers) -> None:
    """From [rows, blocks · units] to [rows, blocks, ...]."""
    rows = sums.reshape(-1, sums.shape[-1])
    values = np.ascontiguousarray(totals, float).reshape(len(rows), -1)
    _sum_up(values, values.view(np.int64), first, rows)


@kernel
def _add_rows(total: Numbers, rows: Numbers) -> None:
    for row in range(len(rows)):
        for i in range(len(total)):
            total[i] += rows[row, i]


@kernel
def _sum_up(values: Numbers, bits: Numbers, first: int, sums: Numbers) -> None:
    """From each row of `values` [rows, units] to one of `sums`, with the groups if they fit.

    `bits` views the values as integers. These have the same order, and their maximum vectorises.
    """
    units = values.shape[1]
    for row in range(len(values)):
        total = squares = 0.0
        hit = top = 0
        for unit in range(units):
            value = values[row, unit]
            total += value
            squares += value * value
            hit += value != 0
            top = max(top, bits[row, unit])
        sums[row, _TOTAL], sums[row, _SQUARES], sums[row, _HIT] = total, squares, hit
        sums[row, _LARGEST] = np.int64(top).view(np.float64)
        unit = 0
        while unit < units and sums.shape[1] > _FIRST_GROUP:
            group = (first + unit) % GROUPS
            count = min(GROUPS - group, units - unit)
            target, source = sums[row, _FIRST_GROUP + group :], values[row, unit:]
            for i in range(count):
                target[i] += source[i]
            unit += count
