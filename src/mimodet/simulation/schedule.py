"""Which draws to simulate next, and when a point is finished.

Tasks are added to the counts in the order in which they were issued, and stopping rules look
at whole blocks only. So the counts do not depend on workers, timing or interruptions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from mimodet.links.base import Link
from mimodet.results.counts import FORMULA, Tally
from mimodet.results.entries import Entry
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.plan import Curve

_MOST_COUNTED = 200_000  # Vectors at a point, with rare. The ladders take as many for three rungs.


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


@dataclass(frozen=True)
class Counting:
    point: float
    start: int
    stop: int

    def __call__(self, link: Link, receivers: list[Any]) -> list[Any]:
        return list(map(Tally.of, link.run(self.point, self.start, self.stop, receivers)))


class Task(NamedTuple):
    job: Any  # It takes the cells' link and their receivers, and returns a result for each cell.
    cells: list[Cell]


class Schedule:
    def __init__(self, experiment: Experiment, cells: list[Cell], is_exact: bool) -> None:
        """Unless `is_exact`, the experiment's rules may end a cell before its limit."""
        self._experiment, self._adaptive = experiment, not is_exact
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
                stop = min(start - start % link.block + link.block, *(c.limit for c in served))
                for cell in served:
                    cell.issued = stop
                yield Task(Counting(point, start, stop), served)

    def is_wanted(self, task: Task) -> bool:
        # A list, because each cell must be brought up to date.
        return False in [self._is_finished(cell) for cell in task.cells]

    def add(self, task: Task, tallies: list[Tally]) -> None:
        for cell, tally in zip(task.cells, tallies, strict=True):
            if not self._is_finished(cell):
                cell.entry.tally += tally
                self._is_finished(cell)
