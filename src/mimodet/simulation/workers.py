"""What all places that run a simulation's tasks have in common."""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from mimodet.engine.checks import SpeedWarning
from mimodet.links.base import Link
from mimodet.runtime.stages import DETECTING, stopwatch
from mimodet.runtime.threads import threads
from mimodet.simulation.packing import Pair
from mimodet.simulation.plan import Plan
from mimodet.simulation.schedule import Appetite, Outlook, Task

Caught = tuple[str, type[Warning], str, int]  # A warning's text, category, file and line.

_NUMBER = re.compile(r"[\d,]+")


class Done(NamedTuple):
    outcomes: list[Any]  # One for each of the task's cells.
    stages: list[dict[str, float]]  # Each cell's share of the CPU seconds.
    warnings: tuple[Caught, ...] = ()  # Those that another process has kept for us.


class Workers:
    def __init__(self, plan: Plan) -> None:
        self._numbers = {id(curve): number for number, curve in enumerate(plan.curves)}

    def capacity(self) -> int:
        """How many tasks to keep in flight."""
        raise NotImplementedError

    def appetite(self) -> Appetite:
        raise NotImplementedError

    def submit(self, task: Task, among: int | None) -> Any:
        """The result has `cancel()`. `among` counts the tasks in flight, if no more follow."""
        raise NotImplementedError

    def result(self, future: Any, seconds: float) -> Done | None:
        """None if the task is still running after that time."""
        raise NotImplementedError

    def review(self, outlook: Callable[[], Outlook]) -> None:
        """It is called often, so that the run can move to other workers."""

    def _order(self, task: Task) -> tuple[Any, list[int]]:
        """What another process needs, once it has unpacked the plan."""
        return task.job, [self._numbers[id(cell.curve)] for cell in task.cells]


def run_job(job: Any, pairs: list[Pair]) -> Done:
    receivers = [receiver for receiver, _ in pairs]
    with stopwatch() as seconds:
        outcomes = job(pairs[0][1], receivers)
    shared = {name: spent / len(pairs) for name, spent in seconds.items() if isinstance(name, str)}
    uses = Counter(map(id, receivers))
    stages = [shared | {DETECTING: seconds[key] / uses[key]} for key in map(id, receivers)]
    return Done(outcomes, stages)


def run_remotely(pairs: list[Pair], job: Any, numbers: list[int], cores: int = 1) -> Done:
    with threads(cores):
        return run_job(job, [pairs[number] for number in numbers])


def pass_on(caught: tuple[Caught, ...], link: Link) -> None:
    """As if the warnings arose here: the user's filters apply, and none is shown twice."""
    for text, category, file, line in caught:
        if category is SpeedWarning:  # A link tells it once, but each process has timed the code.
            told = link._verdicts.told
            if _NUMBER.sub("", text) in {_NUMBER.sub("", earlier) for earlier in told.copy()}:
                continue
            told.add(text)
        scope = _scope_of(file)
        registry = scope.setdefault("__warningregistry__", {})
        warnings.warn_explicit(text, category, file, line, scope["__name__"], registry)


@cache
def _scope_of(file: str) -> dict[str, Any]:
    """A notebook's cells are in no module's file."""
    scopes = (getattr(module, "__dict__", {}) for module in list(sys.modules.values()))
    return next((s for s in scopes if s.get("__file__") == file), vars(sys.modules["__main__"]))
