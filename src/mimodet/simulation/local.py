"""Running a simulation's tasks on this machine: first on threads, and in a long run on processes.

Threads share the interpreter lock, which limits them to the speed of a few cores. Processes do not,
but they take a second or two to start. Every task goes to a thread of the pool. That passes it to
an idle process if one is ready, and otherwise runs it itself.
"""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

from mimodet.common import machine
from mimodet.parts.options import convert
from mimodet.runtime import processes, threads
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.clock import is_compiling
from mimodet.runtime.stopping import abandon_on_exit
from mimodet.simulation.packing import users_parts
from mimodet.simulation.plan import Plan
from mimodet.simulation.schedule import Appetite, Outlook, Task
from mimodet.simulation.team import Team
from mimodet.simulation.workers import Done, Workers, run_job

# Seconds that a task should last. Its trip to a process and back costs this one 1 to 2 ms.
_ON_A_THREAD, _ON_A_PROCESS = 0.1, 0.4
# The following are seconds on threads, apart from compiling. Starting processes costs each core
# about one, which a run must be long enough to win back.
_GLANCE = 0.05  # Between two reviews.
_FIRST_LOOK = 0.2  # No run starts processes earlier, and no shorter one uses warm ones.
_LONG_AHEAD = 4.0  # Processes start if so much is foreseen,
_LONG_RUN = 2.5  # or a run of unknown length has lasted so long,
_MANY_RUNS = 10.0  # or all runs together have, after their first looks.

_spent_on_threads = 0.0


class _Running:
    """A task that can be given up even after it has begun."""

    def __init__(self, run: Callable[[Future[None]], Done]) -> None:
        self._unwanted: Future[None] = Future()
        self.future = threads.submit(partial(run, self._unwanted))

    def cancel(self) -> None:
        self.future.cancel()
        self._unwanted.set_result(None)


class LocalWorkers(Workers):
    def __init__(self, plan: Plan, may_start: bool) -> None:
        super().__init__(plan)
        self._curves, self._cores = plan.curves, threads.thread_count()
        self._may_start = may_start and self._cores > 1
        self.team: Team | None = None
        self._elapsed, self._reviewed = 0.0, time.monotonic()
        # Tasks that have begun on threads end there, however long they wait for the lock. So a run
        # begins with few, and each that ends makes room for more. A user's code may hold the lock
        # for seconds, while ours lets about eight threads work.
        has_users = self._may_start and users_parts((c.receiver, c.link) for c in plan.curves)
        self._trusted = 2 if has_users else 8

    def capacity(self) -> int:
        if self.team is None:
            return (min(self._trusted, self._cores) if self._may_start else self._cores) + 1
        # Processes that are starting need the cores. Later, tasks in reserve keep all of them busy
        # while the oldest task is awaited.
        return self.team.ready + 1 if self.team.is_starting else 3 * self._cores

    def appetite(self) -> Appetite:
        return Appetite(self._cores, _ON_A_PROCESS if self.team else _ON_A_THREAD)

    def submit(self, task: Task, among: int | None) -> Any:
        # If there are fewer tasks than cores, a detector spreads its vectors over several.
        return _Running(partial(self._run, task, max(self._cores // (among or self._cores), 1)))

    def _run(self, task: Task, cores: int, unwanted: Future[None]) -> Done:
        pairs = [(cell.curve.receiver, cell.curve.link) for cell in task.cells]
        here = partial(run_job, task.job, pairs)
        if (team := self.team) is None:
            return here()
        return team.run((*self._order(task), cores), unwanted, here)

    def result(self, future: Any, seconds: float) -> Done | None:
        is_settled = not (self._may_start or (self.team and self.team.is_starting))
        if not wait([future.future], seconds if is_settled else _GLANCE).done:
            return None
        self._trusted += 2
        return future.future.result()

    def review(self, outlook: Callable[[], Outlook]) -> None:
        if self.team and self.team.obstacle:
            self._stay_on_threads(self.team.obstacle)
        if self._may_start and self._is_long(outlook):
            self._may_start = False
            try:
                # A run that is sure to be long leaves all cores to the processes that start.
                ahead = outlook().seconds / self._cores
                self.team = Team(self._curves, self._cores, ahead / 2 if ahead > _LONG_AHEAD else 0)
            except (ValueError, OSError) as error:
                self._stay_on_threads(str(error))

    def _is_long(self, outlook: Callable[[], Outlook]) -> bool:
        """Never while a kernel is compiled, so that processes find it in the cache."""
        global _spent_on_threads
        if (spell := time.monotonic() - self._reviewed) < _GLANCE:
            return False
        self._reviewed += spell
        if is_compiling():
            return False
        spell = min(spell, _FIRST_LOOK)  # Or opening a large directory would count.
        self._elapsed += spell
        seconds, is_all = outlook()
        ahead, is_warm = seconds / self._cores, any(p.is_warm for p in processes.warm)
        if self._elapsed < _FIRST_LOOK:
            return is_warm and ahead > _FIRST_LOOK
        _spent_on_threads += spell
        if is_warm or _spent_on_threads > _MANY_RUNS:
            return True
        return ahead > _LONG_AHEAD or (self._elapsed > _LONG_RUN and not is_all)

    def _stay_on_threads(self, cause: str) -> None:
        if self.team:
            self.team.release()
        self.team = None
        warnings.warn(
            f"this run stays on threads, which may leave cores idle, because {cause}",
            stacklevel=6,
        )


def _may_start_processes(count: int | None) -> bool:
    if not convert("MIMODET_PROCESSES", os.environ.get("MIMODET_PROCESSES") or True, bool):
        return False
    # In a user's pool, the other workers need the cores too, unless the user has shared them out.
    is_shared_out = count is not None or threads.thread_count() != machine.cores()
    return processes.can_start() and (is_shared_out or not multiprocessing.parent_process())


@contextmanager
def local_workers(plan: Plan, count: int | None) -> Iterator[Workers]:
    may_start = _may_start_processes(count)
    with threads.threads(count), abandon_on_exit(), serial_blas():
        workers = LocalWorkers(plan, may_start)
        try:
            yield workers
        except KeyboardInterrupt:
            if workers.team:
                workers.team.release()
            processes.dismiss_warm()
            raise
        finally:
            if workers.team:
                workers.team.release()
