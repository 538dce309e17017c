"""Which draws to simulate next, and when a point is finished.

Tasks are added to the counts in the order in which they were issued, and stopping rules look
at whole blocks only. So the counts do not depend on workers, timing or interruptions.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from mimodet.results.blocks import Blocks
from mimodet.results.counts import FORMULA
from mimodet.results.entries import Entry
from mimodet.simulation.counting import Counted, Counting
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.plan import Curve

_MOST_COUNTED = 200_000  # Vectors at a point, with rare. The ladders take as many for three rungs.
_MOST_BLOCKS = 4096  # In a task. Their sums take about 10 MB.


@dataclass(eq=False)
class Cell:
    """A curve at one point."""

    curve: Curve
    point: float
    entry: Entry
    before: "Cell | None"  # The same curve at the next lower point.
    limit: int  # Of draws.
    issued: int = 0
    too_low: bool = False  # This point or a lower one has ended below stop_below.
    is_rare: bool = False  # Errors are too rare to count at this point, or at a lower one.
    finished: bool = False


class Appetite(NamedTuple):
    """What tasks suit the workers."""

    cores: int
    seconds: float  # That a task should last.


class Outlook(NamedTuple):
    """The work that is left, as far as it can be foreseen."""

    seconds: float = 0.0  # On one core.
    is_all: bool = False  # Whether no more can follow.


class Task(NamedTuple):
    job: Any  # It takes the cells' link and their receivers, and returns a result for each cell.
    cells: list[Cell]


class Schedule:
    def __init__(
        self,
        experiment: Experiment,
        cells: list[Cell],
        is_exact: bool,
        appetite: Callable[[], Appetite],
    ) -> None:
        """Unless `is_exact`, the experiment's rules may end a cell before its limit."""
        self._experiment, self._adaptive, self._appetite = experiment, not is_exact, appetite
        self._paces: dict[tuple[int, ...], float] = {}  # By the curves that a task has served.
        self._timings: Counter[tuple[int, ...]] = Counter()  # How many such tasks have ended.
        self._groups: dict[tuple[float, int], list[Cell]] = {}
        for cell in sorted(cells, key=lambda cell: cell.point):
            cell.issued = cell.entry.tally.draws
            self._groups.setdefault((cell.point, id(cell.curve.link)), []).append(cell)

    def describe(self, task: Task) -> list[tuple[str, float]]:
        """Progress bars for the whole run and for the task's point."""
        key = task.job.point, id(task.cells[0].curve.link)
        number, count = list(self._groups).index(key), len(self._groups)
        done = min(self._progress(cell) for cell in self._groups[key])
        vectors = max(cell.entry.tally.vectors for cell in self._groups[key])
        return [
            (f"point {number + 1} of {count}", (number + done) / count),
            (f"{task.job.point:g} dB: {vectors:,} vectors", done),
        ]

    def _progress(self, cell: Cell) -> float:
        """From 0 to 1, by whichever rule is nearer to ending the point."""
        tally = cell.entry.tally
        by_errors = tally.deciding.hit / self._experiment.min_errors
        by_budget = tally.draws / cell.limit
        return 1.0 if cell.finished else min(1, max(by_budget, by_errors * self._adaptive))

    def _is_finished(self, cell: Cell) -> bool:
        rules, tally, link = self._experiment, cell.entry.tally, cell.curve.link
        if cell.before is not None and cell.before.too_low:
            cell.finished = cell.too_low = True
        if cell.before is not None and cell.before.is_rare:
            cell.finished = cell.is_rare = True
        if not cell.finished:
            is_whole, hit = tally.draws % link.block == 0, tally.deciding.hit
            enough = is_whole and (hit >= rules.min_errors or tally.method == FORMULA)
            cell.finished = tally.draws >= cell.limit or (self._adaptive and enough)
            if rules.rare and not enough and tally.method != FORMULA and tally.draws:
                # Three more errors might have come by chance.
                most = min(cell.limit, _MOST_COUNTED // link.vectors_per_draw)
                is_hopeless = is_whole and (hit + 3) * most < rules.min_errors * tally.draws
                cell.finished = cell.is_rare = cell.finished or is_hopeless
            if (
                cell.finished
                and self._adaptive
                and rules.stop_below is not None
                and not cell.is_rare
            ):
                cell.too_low = tally.deciding.mean < rules.stop_below
        return cell.finished

    def tasks(self) -> Iterator[Task]:
        """Each task is chosen in the light of all that `add` has been given by then."""
        for (point, _), cells in self._groups.items():
            link = cells[0].curve.link
            while wanting := [c for c in cells if not self._is_finished(c) and c.issued < c.limit]:
                start = min(cell.issued for cell in wanting)
                served = [cell for cell in wanting if cell.issued == start]
                end = (start // link.block + self._blocks_for(served)) * link.block
                # A curve that is further on joins the others at the start of a block.
                joins = (c.issued + -c.issued % link.block for c in wanting if c.issued > start)
                stop = min(end, *joins, *(cell.limit for cell in served))
                for cell in served:
                    cell.issued = stop
                yield Task(Counting(point, start, stop, self._appetite().cores), served)

    def _expected(self, cell: Cell) -> float:
        """The draws at which it will end. The guess errs on the low side."""
        if not self._adaptive:
            return cell.limit
        rules, tally = self._experiment, cell.entry.tally
        factor = 1 if rules.rare else max(rules.min_errors / (tally.deciding.hit + 3), 1)
        return min(tally.draws * factor, cell.limit)

    def _blocks_for(self, cells: list[Cell]) -> int:
        """As many as suit the workers, but down to a tenth of that near the end of a point.

        There, long tasks would leave cores idle, or go on past the block that ends the point.
        """
        if not (pace := self._paces.get(_curves_of(cells))):
            return 1
        (cores, seconds), expected = self._appetite(), min(map(self._expected, cells))
        usual, left = seconds / pace, max(expected - cells[0].issued, expected / 8)
        draws = min(max(left / (2 * cores), usual / 10), usual, left)
        return min(max(int(draws) // cells[0].curve.link.block, 1), _MOST_BLOCKS)

    def outlook(self) -> Outlook:
        seconds, is_all = 0.0, not self._adaptive
        for group in self._groups.values():
            if cells := [cell for cell in group if not cell.finished]:
                draws = min(self._expected(cell) - cell.entry.tally.draws for cell in cells)
                # The first tasks, which began together, also had to set things up.
                is_known = self._timings[curves := _curves_of(cells)] > self._appetite().cores + 1
                pace = self._paces[curves] if is_known else 0
                seconds, is_all = seconds + pace * max(draws, 0), is_all and pace > 0
        return Outlook(seconds, is_all)

    def is_wanted(self, task: Task) -> bool:
        # A list, because each cell must be brought up to date.
        return False in [self._is_finished(cell) for cell in task.cells]

    def add(self, task: Task, outcomes: list[Counted]) -> None:
        self._paces[_curves_of(task.cells)] = outcomes[0].pace
        self._timings[_curves_of(task.cells)] += 1
        for cell, counted in zip(task.cells, outcomes, strict=True):
            for blocks in counted.blocks:
                # Blocks that cannot end the point are added at once, and the others one by one.
                cuts = 0, *range(max(self._harmless(cell, blocks), 1), len(blocks) + 1)
                for start, stop in itertools.pairwise(cuts):
                    if self._is_finished(cell):
                        break
                    cell.entry.tally = blocks[start:stop].added_to(cell.entry.tally)
            self._is_finished(cell)

    def _harmless(self, cell: Cell, blocks: Blocks) -> int:
        """How many of the first blocks are sure not to end the cell before its limit."""
        if self._experiment.rare or blocks.form.method == FORMULA:
            return 0
        lacking = self._experiment.min_errors - cell.entry.tally.deciding.hit
        return blocks.short_of(lacking) if self._adaptive else len(blocks)


def _curves_of(cells: list[Cell]) -> tuple[int, ...]:
    return tuple(id(cell.curve) for cell in cells)
