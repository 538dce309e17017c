"""Checking the ladders by plain sampling, and following an error floor that they have missed.

As in schedule.py, results are added in order, so they do not depend on workers or interruptions.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mimodet.links.base import Link
from mimodet.links.rare.ladders import follow_floor
from mimodet.results.blocks import Blocks
from mimodet.results.counts import FLOOR, Sums, Tally
from mimodet.results.floors import has_missed_errors
from mimodet.runtime.blas_threads import serial_blas
from mimodet.simulation.climbs import rare_curves
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.schedule import Appetite, Cell, Schedule, Task


class Checks(Schedule):
    """Plain sampling, with a point's usual budget, at the highest point that ladders reached.

    Any other point is counted for as long as its few errors contradict its ladders.
    """

    def __init__(
        self, experiment: Experiment, cells: list[Cell], appetite: Callable[[], Appetite]
    ) -> None:
        curves = rare_curves(cells).values()
        super().__init__(experiment, [cell for curve in curves for cell in curve], False, appetite)
        self._highest = {
            ([cell for cell in curve if cell.entry.ladders.deciding.total] or curve)[-1]
            for curve in curves
        }

    def _is_finished(self, cell: Cell) -> bool:
        tally, is_whole = cell.entry.tally, cell.entry.tally.draws % cell.curve.link.block == 0
        enough = is_whole and tally.deciding.hit >= self._experiment.min_errors
        is_wanted = cell in self._highest or tally.contradicts(cell.entry.ladders)
        cell.finished = enough or tally.draws >= cell.limit or not is_wanted
        return cell.finished

    def _harmless(self, cell: Cell, blocks: Blocks) -> int:
        lacking = self._experiment.min_errors - cell.entry.tally.deciding.hit
        return blocks.short_of(lacking) if cell in self._highest else 0


@dataclass(frozen=True)
class Following:
    """Starts a ladder from each of these counted draws that failed at the point `origin`."""

    origin: float
    start: int
    stop: int
    points: list[float]

    def __call__(self, link: Link, receivers: list[Any]) -> list[Any]:
        draws = range(self.start, self.stop)
        with serial_blas():
            estimates = follow_floor(link, receivers[0], self.origin, draws, self.points)
        sizes = {"bit": int(link.bits_per_vector), "symbol": link.tx, "vector": 1}
        tallies = []
        for rates, detections, seconds in estimates:
            sums = {
                name: Sums.of(size * shares, size * link.vectors_per_draw)
                for (name, size), shares in zip(sizes.items(), rates, strict=True)
            }
            tallies.append(Tally(len(draws), detections, seconds, sums, method=FLOOR))
        return tallies


class Floors:
    """For each curve whose ladders have missed counted errors, ladders that start from those."""

    def __init__(self, experiment: Experiment, cells: list[Cell]) -> None:
        self._enough = (2 / experiment.tolerance) ** 2  # So many errors give that tolerance.
        self._origins: dict[Cell, list[Cell]] = {}  # Each with its curve's other points.
        for curve in rare_curves(cells).values():
            for origin in [cell for cell in curve if has_missed_errors(cell.entry)][-1:]:
                is_last = origin.entry.tally.deciding.mean < (experiment.stop_below or 0)
                below, above = curve[: curve.index(origin)], curve[curve.index(origin) + 1 :]
                self._origins[origin] = below if is_last else below + above

    def tasks(self) -> Iterator[Task]:
        for origin, cells in self._origins.items():
            tally, points = origin.entry.tally, [cell.point for cell in cells]
            end = min(tally.draws, round(tally.draws * self._enough / tally.deciding.hit))
            done = [min(cell.entry.floor.draws, end) for cell in cells]
            cuts = {*range(0, end, origin.curve.link.block), *done, end}
            for start, stop in itertools.pairwise(sorted(cuts)):
                if start >= min(done, default=end):
                    yield Task(Following(origin.point, start, stop, points), cells)

    def is_wanted(self, task: Task) -> bool:
        return True

    def add(self, task: Task, tallies: list[Tally]) -> None:
        for cell, tally in zip(task.cells, tallies, strict=True):
            if cell.entry.floor.draws == task.job.start:
                cell.entry.floor += tally

    def describe(self, task: Task) -> list[tuple[str, float]]:
        origin = next(cell for cell, cells in self._origins.items() if cells is task.cells)
        number, count = list(self._origins).index(origin), len(self._origins)
        done = task.job.start / origin.entry.tally.draws
        return [
            (f"error floors, curve {number + 1} of {count}", (number + done) / count),
            (f"{origin.curve.label}: ladders from the errors at {origin.point:g} dB", done),
        ]
