"""Which ladders to run next, for the points at which errors are too rare to count.

As in schedule.py, results are added in order, so they do not depend on workers or interruptions.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mimodet.links.base import Link
from mimodet.links.rare.ladders import AT_ONCE, Route, climb, find_route
from mimodet.results.counts import SPLITTING, Sums, Tally
from mimodet.runtime.blas_threads import serial_blas
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.schedule import Cell, Task

FEWEST_LADDERS = 16
_LEAST_RATE = 1e-15  # In place of stop_below.
_FEWEST_CARRIERS = 10  # Ladders of equal weight that the result must be worth.


@dataclass(frozen=True)
class Piloting:
    points: list[float]
    least_rate: float

    def __call__(self, link: Link, receivers: list[Any]) -> list[Any]:
        with serial_blas():
            return [find_route(link, receivers[0], self.points, self.least_rate)]


@dataclass(frozen=True)
class Climbing:
    route: Route
    points: list[float]
    first: int

    def __call__(self, link: Link, receivers: list[Any]) -> list[Any]:
        with serial_blas():
            estimates = climb(link, receivers[0], self.route, self.points, self.first)
        tallies = []
        for rates, detections, seconds in estimates:
            sums = {
                k: Sums.of(v, 1) for k, v in zip(("bit", "symbol", "vector"), rates, strict=True)
            }
            tallies.append(Tally(AT_ONCE, detections, seconds, sums, method=SPLITTING))
        return tallies


def rare_curves(cells: list[Cell]) -> dict[int, list[Cell]]:
    """The cells with errors too rare to count, by their curve's id."""
    curves: dict[int, list[Cell]] = {}
    for cell in cells:
        if cell.is_rare and not cell.too_low:
            curves.setdefault(id(cell.curve), []).append(cell)
    return curves


def _rests_on_ladders(cell: Cell) -> bool:
    return cell.entry.shown is cell.entry.ladders or not cell.entry.shown.deciding.total


class Climbs:
    """First a pilot for each curve, and in a second pass its ladders."""

    def __init__(self, experiment: Experiment, cells: list[Cell]) -> None:
        self._experiment, self._least = experiment, experiment.stop_below or _LEAST_RATE
        self._curves = rare_curves(cells)
        self._routes: dict[int, Route] = {}

    def _reached(self, key: int) -> list[Cell]:
        """Up to the first that lies below the least rate, or the end of the route."""
        cells, route = [], self._routes.get(key)
        for cell in self._curves[key]:
            if route and cell.point > route.rungs[-1].point:
                break
            cells.append(cell)
            tally = cell.entry.ladders
            if not route and tally.draws and tally.deciding.mean < self._least:
                break
        return cells

    def _lack(self, cell: Cell) -> float:
        """By what factor its ladders must grow."""
        tally = cell.entry.ladders
        if not tally.draws or not (sums := tally.deciding).total:
            return math.inf
        low, high = sums.ladder_interval()
        by_width = ((high - low) / 2 / sums.mean / self._experiment.tolerance) ** 2
        return max(by_width, _FEWEST_CARRIERS / sums.carriers, FEWEST_LADDERS / tally.draws)

    def _is_finished(self, key: int) -> bool:
        most = self._experiment.max_ladders
        return all(c.entry.ladders.draws >= most or self._lack(c) <= 1 for c in self._reached(key))

    def tasks(self) -> Iterator[Task]:
        is_first_pass = not self._routes
        for key, cells in self._curves.items():
            if is_first_pass and not self._is_finished(key):
                yield Task(Piloting([cell.point for cell in cells], self._least), cells[:1])
            if is_first_pass or key not in self._routes:
                continue
            cells = self._reached(key)
            first = min((cell.entry.ladders.draws for cell in cells), default=0)
            while first < self._experiment.max_ladders and not self._is_finished(key):
                yield Task(
                    Climbing(self._routes[key], [cell.point for cell in cells], first), cells
                )
                first += AT_ONCE

    def is_wanted(self, task: Task) -> bool:
        return not self._is_finished(id(task.cells[0].curve))

    def add(self, task: Task, outcomes: list[Any]) -> None:
        if not isinstance(task.job, Climbing):
            self._routes[id(task.cells[0].curve)] = outcomes[0]
        elif self.is_wanted(task):
            for cell, tally in zip(task.cells, outcomes, strict=True):
                if cell.entry.ladders.draws == task.job.first:
                    cell.entry.ladders += tally

    def describe(self, task: Task) -> list[tuple[str, float]]:
        curve, count = task.cells[0].curve, task.cells[0].entry.ladders.draws
        number = list(self._curves).index(id(curve))
        done = min(
            1, max(1 / max(map(self._lack, task.cells)), count / self._experiment.max_ladders)
        )
        doing = f"{count} ladders" if isinstance(task.job, Climbing) else "the pilot ladder"
        return [
            (
                f"rare errors, curve {number + 1} of {len(self._curves)}",
                (number + done) / len(self._curves),
            ),
            (f"{curve.label}: {doing}", done),
        ]

    def caveats(self) -> Iterator[str]:
        for key, cells in self._curves.items():
            label, reached, route = cells[0].curve.label, self._reached(key), self._routes.get(key)
            if route and route.is_stuck:
                yield f"{label} ends at {route.rungs[-1].point:.1f} dB, above which no draw failed"
            lacking = [cell for cell in reached if self._lack(cell) > 1]
            for cell in [cell for cell in lacking if _rests_on_ladders(cell)][:1]:
                sums = cell.entry.ladders.deciding
                carried = (
                    f". About {sums.carriers:.0f} of them carry the result, as on an error floor, "
                    "so it may be far too low, and its interval too"
                ) * (sums.carriers < _FEWEST_CARRIERS)
                yield (
                    f"{label} is not within the tolerance at {cell.point:g} dB after {sums.units} "
                    f"ladders{carried}. Raise max_ladders, or run without rare"
                )
