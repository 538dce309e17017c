"""Where the CPU time of a simulation's task goes."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mimodet.runtime.clock import working_time

Name = str | int  # One of the names below, or the id of a receiver.

CHANNELS, ESTIMATING, DECODING = "drawing channels", "estimating", "decoding"
DETECTING, REST = "detecting", "sending and scoring"

# The task's list of stages and their seconds, and the stage that it is in.
_current: ContextVar[tuple[list[tuple[Name, float]], Name] | None] = ContextVar(
    "stage", default=None
)


class Stage:
    """A block whose time counts for this stage, and not for the one around it.

    Without a name, the block is another thread's help with the current stage.
    """

    def __init__(self, name: Name | None = None) -> None:
        self._name = name

    def __enter__(self) -> None:
        self._outer = outer = _current.get()
        if outer:
            self._token = _current.set(outer if self._name is None else (outer[0], self._name))
            self._start = working_time()

    def __exit__(self, *_: Any) -> None:
        if self._outer:
            (spells, outer), seconds = self._outer, working_time() - self._start
            _current.reset(self._token)
            if self._name is None:
                spells.append((outer, seconds))
            else:
                spells += (self._name, seconds), (outer, -seconds)


@contextmanager
def stopwatch() -> Iterator[dict[Name, float]]:
    """Once the block has ended, the dictionary holds the seconds of each stage in it."""
    totals: dict[Name, float] = defaultdict(float)
    spells: list[tuple[Name, float]] = []
    token = _current.set((spells, REST))
    try:
        with Stage():
            yield totals
    finally:
        _current.reset(token)
    for name, seconds in spells:
        totals[name] += seconds
