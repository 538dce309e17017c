"""The thread pool under every detector and simulation."""

import itertools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import Field

from mimodet import machine
from mimodet.options import convert

Result = TypeVar("Result")
ThreadCount = Annotated[int, Field(ge=1, le=1024)]

_chosen: ContextVar[int | None] = ContextVar("threads", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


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


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, thread_name_prefix="mimodet")


if hasattr(os, "register_at_fork"):  # A forked child inherits the pool but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def submit(task: Callable[..., Result], *args: Any) -> Future[Result]:
    return _pool(thread_count()).submit(copy_context().run, task, *args)


@contextmanager
def abandon_on_exit() -> Iterator[None]:
    """Tasks submitted inside the block give up at their next chunk once it has ended."""
    ended = threading.Event()
    token = _abandoned.set(ended)
    try:
        yield
    finally:
        ended.set()
        _abandoned.reset(token)


def run_all(task: Callable[[int], Result], count: int) -> list[Result]:
    """task(0) to task(count − 1), by this thread and whichever of the pool's are idle.

    The caller never waits for a helper that has not begun, so pool threads may call this too.
    """
    results: dict[int, Result] = {}
    numbers, failed, abandoned = itertools.count(), threading.Event(), _abandoned.get()

    def work() -> None:
        try:
            while (number := next(numbers)) < count and not failed.is_set():
                if abandoned is not None and abandoned.is_set():
                    raise InterruptedError("the run that asked for this work has ended")
                results[number] = task(number)
        except BaseException:
            failed.set()
            raise

    helpers = [submit(work) for _ in range(min(thread_count(), count) - 1)] if count > 1 else []
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[number] for number in range(count)]
