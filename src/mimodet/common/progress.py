"""Progress on stderr: bars in a terminal, and a line now and then in a log file."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from mimodet.common.printing import printable

_LOG_SECONDS, _COMPILE_SECONDS = 10, 2

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class Report(Protocol):
    def __call__(self, *bars: tuple[str, float]) -> None:
        """Each bar is a description and the share that is done."""


@contextmanager
def progress_bars(visible: bool) -> Iterator[Report]:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    live = visible and (console.is_terminal or console.is_jupyter)
    display = Progress(*columns, TimeElapsedColumn(), console=console, transient=True)
    logged = -float("inf")

    def report(*bars: tuple[str, float]) -> None:
        nonlocal logged
        bars = tuple((printable(description), done) for description, done in bars)
        if live:
            while len(display.task_ids) < len(bars):
                display.add_task("", total=1.000001)  # A full bar would stop its clock.
            for task, (description, done) in zip(display.task_ids, bars, strict=False):
                display.update(task, description=description, completed=done)
        elif visible and time.monotonic() - logged > _LOG_SECONDS:
            logged = time.monotonic()
            console.print("; ".join(f"{description} ({done:.0%})" for description, done in bars))

    if live:
        display.start()
    try:
        yield report
    finally:
        if live:
            display.stop()


class _CompileNotice(logging.Handler):
    _count, _start, _said = 0, 0.0, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        now, self._count = time.monotonic(), self._count + 1
        if self._count == 1:
            console.print("Compiling kernels for this CPU. Later runs reuse them.")
            self._start = self._said = now
        elif now - self._said > _COMPILE_SECONDS:
            done, self._said = f"{self._count - 1} in {now - self._start:.0f} s", now
            console.print(f"Compiled {done}; now {record.getMessage().removeprefix('compiling ')}")


def announce_compiling() -> None:
    """Say why a first run pauses, and how far it is."""
    logger = logging.getLogger("mimodet.compile")
    logger.setLevel(logging.INFO)
    logger.addHandler(_CompileNotice())
