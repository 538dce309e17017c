"""How many threads to use, and sharing work among them."""

import itertools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Annotated, TypeVar

from pydantic import Field

from mimodet.common import machine
from mimodet.parts.options import convert
from mimodet.runtime.pool import pool
from mimodet.runtime.stages import Stage
from mimodet.runtime.stopping import abandon_on_exit, check_wanted

Result = TypeVar("Result")
ThreadCount = Annotated[int, Field(ge=1, le=1024)]

# Nanoseconds. With this and the detectors' and codes' thresholds 4 to 15 times lower, two threads
# received slots of 1 to 3 ms at 0.65 to 0.86 of the speed of one.
_WORTH_SHARING = 3e6
_NOTICEABLE = 2e7  # As a delay of Ctrl-C.

_chosen: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    chosen = _chosen.get()
    if chosen is not None:
        return chosen
    if os.environ.get("MIMODET_THREADS"):
        return convert("MIMODET_THREADS", os.environ["MIMODET_THREADS"], ThreadCount)
    return machine.cores()


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Use `count` threads inside a `with` block. The default is MIMODET_THREADS, or all cores."""
    token = _chosen.set(thread_count() if count is None else convert("threads", count, ThreadCount))
    try:
        yield
    finally:
        _chosen.reset(token)


def submit(task: Callable[[], Result]) -> Future[Result]:
    return pool(thread_count()).submit(partial(copy_context().run, task))


def run_all(task: Callable[[int], Result], count: int, may_block: bool = False) -> list[Result]:
    """task(0) to task(count − 1), by this thread and whichever of the pool's are idle.

    A pool thread never waits for a helper that has not begun, so it may call this too. `may_block`
    says that a task can stay long in a kernel. Then the main thread only waits, and hears Ctrl-C.
    """
    results: dict[int, Result] = {}
    failures: list[BaseException] = []
    numbers = itertools.count()

    def work() -> None:
        try:
            while (number := next(numbers)) < count and not failures:
                check_wanted()
                results[number] = task(number)
        except BaseException as error:
            failures.append(error)

    def help_out() -> None:
        with Stage():
            work()

    waits = may_block and threading.current_thread() is threading.main_thread()
    if count == 1 and not waits:
        check_wanted()
        return [task(0)]
    with abandon_on_exit():
        helpers = [submit(help_out) for _ in range(min(thread_count(), count) - (not waits))]
        if waits:
            _wait(helpers, FIRST_COMPLETED)
        else:
            work()
        if not failures:
            _wait([helper for helper in helpers if not helper.cancel()], ALL_COMPLETED)
        if failures:
            raise failures[0]
    return [results[number] for number in range(count)]


def share(task: Callable[[int], Result], count: int, work: float) -> list[Result]:
    """As `run_all`, for about so many nanoseconds of work. Little is done on this thread alone."""
    if work < _WORTH_SHARING:
        return [task(number) for number in range(count)]
    return run_all(task, count, work > _NOTICEABLE)


def _wait(futures: list[Future[None]], until: str) -> None:
    """In short spells, because Windows delivers no Ctrl-C to a waiting thread."""
    needed = len(futures) if until == ALL_COMPLETED else min(len(futures), 1)
    while len(wait(futures, 0.1, until).done) < needed:
        pass
