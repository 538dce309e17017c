"""A clock of a thread's work, which leaves compiling out.

Windows counts a thread's CPU time in ticks of 1/64 s, and most work that is timed here is shorter.
Such a clock still tells, over many calls, for what share of the wall time the thread runs. So on
it, the time of a call is its wall time multiplied by that share.
"""

import math
import threading
import time
from dataclasses import dataclass
from typing import Any

from numba.core import event

_TICK = 1 / 64  # In seconds.
_MEMORY = 100 * _TICK  # The share follows so much of the latest work, and so is good to about 10%.
_PRIOR = 8 * _TICK  # A thread starts as if it had run without a pause for this long.


@dataclass(frozen=True)
class Moment:
    """The difference of two moments on one thread is the CPU time between them, in seconds."""

    cpu: float
    wall: float
    is_coarse: bool

    def __sub__(self, start: "Moment") -> float:
        cpu, wall = self.cpu - start.cpu, self.wall - start.wall
        if not (self.is_coarse or start.is_coarse):
            return cpu
        kept = math.exp(-wall / _MEMORY)
        _thread.timed_cpu = _thread.timed_cpu * kept + cpu
        _thread.timed_wall = _thread.timed_wall * kept + wall
        share = min(_thread.timed_cpu / _thread.timed_wall, 1)
        return min(max(share * wall, cpu - _TICK), cpu + _TICK)


class _Thread(threading.local):
    compiling_cpu = compiling_wall = 0.0  # Spent on compiling or loading kernels.
    depth = 0  # Of the compiler's lock.
    timed_cpu = timed_wall = _PRIOR  # Of the latest work that was timed on a coarse clock.


class _CompilerListener(event.Listener):
    def on_start(self, _: Any) -> None:
        _thread.depth += 1
        if _thread.depth == 1:
            _thread.compiling_cpu -= time.thread_time()
            _thread.compiling_wall -= time.perf_counter()
            _compiling.add(threading.get_ident())

    def on_end(self, _: Any) -> None:
        _thread.depth -= 1
        if _thread.depth == 0:
            _thread.compiling_cpu += time.thread_time()
            _thread.compiling_wall += time.perf_counter()
            _compiling.discard(threading.get_ident())


_thread = _Thread()
_compiling: set[int] = set()  # The threads that are.
event.register("numba:compiler_lock", _CompilerListener())


def is_compiling() -> bool:
    """Whether any thread is compiling or loading a kernel."""
    return bool(_compiling)


def working_time() -> Moment:
    """This moment in the thread's work, apart from compilation."""
    cpu = time.thread_time()
    is_coarse = time.thread_time() == cpu  # A fine clock moves on while it is being read.
    wall = time.perf_counter()
    return Moment(cpu - _thread.compiling_cpu, wall - _thread.compiling_wall, is_coarse)
