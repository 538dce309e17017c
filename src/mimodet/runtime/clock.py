"""A clock of a thread's work, which leaves compiling out."""

import threading
import time
from typing import Any

from numba.core import event


class _CompilerClock(threading.local):
    seconds = 0.0  # CPU time that this thread has spent compiling or loading kernels.
    depth = 0


class _CompilerListener(event.Listener):
    def on_start(self, _: Any) -> None:
        _clock.depth += 1
        if _clock.depth == 1:
            _clock.seconds -= time.thread_time()

    def on_end(self, _: Any) -> None:
        _clock.depth -= 1
        if _clock.depth == 0:
            _clock.seconds += time.thread_time()


_clock = _CompilerClock()
event.register("numba:compiler_lock", _CompilerListener())


def working_time() -> float:
    """This thread's CPU time in seconds, apart from compilation."""
    return time.thread_time() - _clock.seconds
