"""Compiling in other processes, since Numba compiles on one core.

A job is a small call that needs some kernels, and so leaves them in the cache. A run names the jobs
for what it will need. When a kernel is missing, idle cores start on those.
"""

import atexit
import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar, Token, copy_context
from typing import Any

from mimodet.common import machine
from mimodet.runtime.processes import is_plain_python
from mimodet.runtime.threads import thread_count

Job = Callable[[], Any]  # It can be pickled, and holds only parts of ours.

_MOST_HELPERS = 4  # Of a run. It has few jobs, and each process takes 200 MB.
_PROGRAM = "from mimodet.runtime.ahead import serve; serve()"

_expected: ContextVar["Expecting | None"] = ContextVar("jobs", default=None)
_begun: set[bytes] = set()
_helpers: list[subprocess.Popen[bytes]] = []
_lock = threading.Lock()


class Expecting:
    """A block that will need the kernels of these jobs, but not first. The outermost counts."""

    def __init__(self, jobs: Callable[[], Sequence[Job]]) -> None:
        self._jobs = jobs

    def __enter__(self) -> None:
        self._context = copy_context()  # Inner blocks may hold their own work to one thread.
        self._token: Token[Any] = _expected.set(_expected.get() or self)

    def __exit__(self, *_: Any) -> None:
        _expected.reset(self._token)


def call_for_help() -> None:
    """A kernel is missing. Without helpers, this process compiles all by itself."""
    if not ((block := _expected.get()) and is_plain_python()):
        return
    with _lock, suppress(Exception):  # Such as a user's constellation that cannot be pickled.
        spare = min(block._context.run(thread_count), machine.cores(), 1 + _MOST_HELPERS) - 1
        pickles = dict.fromkeys(map(pickle.dumps, block._jobs() if spare else ()))
        new = [own for own in pickles if own not in _begun]
        _begun.update(new)
        for first in range(min(spare, len(new))):
            _helpers.append(start())
            with _helpers[-1].stdin as pipe:  # type: ignore[union-attr]
                pipe.write(b"".join(new[first::spare]))


def start() -> subprocess.Popen[bytes]:
    """A process that runs the pickled jobs it is sent. Each gives a line, empty or an error."""
    paths = os.pathsep.join(filter(None, sys.path))
    variables = os.environ | {"PYTHONPATH": paths, "MIMODET_THREADS": "1", "OMP_NUM_THREADS": "1"}
    line, pipe = [sys.executable, "-P", "-W", "ignore", "-c", _PROGRAM], subprocess.PIPE
    return subprocess.Popen(line, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=variables)


def serve() -> None:
    gc.set_threshold(100_000)
    for job in _received():
        try:
            job()
            print(flush=True)
        except Exception as error:
            print(repr(error)[:500], flush=True)
    os._exit(0)


def _received() -> Iterator[Job]:
    with suppress(EOFError):
        while True:
            yield pickle.load(sys.stdin.buffer)


@atexit.register
def _dismiss() -> None:
    """What they have finished is kept, and a torn file is only a reason to compile."""
    for process in _helpers:
        with process:
            process.kill()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.clear)
