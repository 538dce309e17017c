"""Where a simulation's tasks run."""

from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from typing import Any

from mimodet.runtime import threads
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.stopping import abandon_on_exit
from mimodet.simulation.schedule import Task


class Workers:
    """The threads of this process."""

    def capacity(self) -> int:
        """How many bundles of tasks to keep in flight."""
        return threads.thread_count() + 1

    def bundle_size(self) -> int:
        return 1

    def submit(self, bundle: list[Task]) -> Any:
        def run(task: Task) -> list[Any]:
            return task.job(task.cells[0].curve.link, [cell.curve.receiver for cell in task.cells])

        return threads.submit(lambda: [run(task) for task in bundle])

    def result(self, future: Any, seconds: float) -> list[list[Any]] | None:
        """None if the bundle is still running after that time."""
        return future.result() if wait([future], seconds).done else None


@contextmanager
def local_workers(count: int | None) -> Iterator[Workers]:
    with threads.threads(count), abandon_on_exit(), serial_blas():
        yield Workers()
