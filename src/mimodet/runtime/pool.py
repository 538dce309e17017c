"""Threads that take tasks for as long as the interpreter lives.

The standard library's pools close when the main thread ends, though others may still call us.
"""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")

_running: set[Future[Any]] = set()


class Pool:
    def __init__(self, size: int) -> None:
        self._size, self._started, self._lock = size, 0, threading.Lock()
        self._queue: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()

    def submit(self, task: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._grow()
        if self._started:
            self._queue.put((future, task))
        else:
            _run(future, task)
        return future

    def _grow(self) -> None:
        with self._lock:
            if self._started < self._size:
                try:
                    threading.Thread(target=self._serve, name="mimodet", daemon=True).start()
                except RuntimeError:  # The system has no more, or Python is about to end.
                    return
                self._started += 1

    def _serve(self) -> None:
        while True:
            _run(*self._queue.get())


def _run(future: Future[Result], task: Callable[[], Result]) -> None:
    if future.set_running_or_notify_cancel():
        _running.add(future)
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)
        _running.discard(future)


pool = cache(Pool)


@atexit.register
def _finish() -> None:
    """Libraries must not unload under a task. After Ctrl-C, the signal ends the process first."""
    interrupted = getattr(sys, "last_type", None) is KeyboardInterrupt
    wait(_running.copy(), 0.2 if interrupted else None)


if hasattr(os, "register_at_fork"):  # A forked child inherits the pools but not their threads.
    os.register_at_fork(after_in_child=pool.cache_clear)
    os.register_at_fork(after_in_child=_running.clear)
