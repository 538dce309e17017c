"""Worker processes that take one call at a time, stay warm, and end with their parent.

loky starts them in the same way on every system, and without running the user's script again. Each
has a pipe of its own and shares no lock, so one that is killed does not disturb the others.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakSet

_IDLE_SECONDS = 600  # After so long without a call, a worker ends and frees its memory.
_PATIENCE = 3  # Seconds in which a call must give up. Starting a new worker takes about as long.
# Or each library in each worker would start a thread for every core.
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}
_ONE_THREAD |= {"VECLIB_MAXIMUM_THREADS": "1"}

_all: "WeakSet[Process]" = WeakSet()
warm: "list[Process]" = []  # Those that no run is using.


class Ended(Exception):
    """The process is gone."""


class Failed(Exception):
    """The call raised an error, which the message describes."""


class Process:
    """A worker. It starts when it is called, also after it has ended."""

    def __init__(self) -> None:
        self._process: Any = None
        self._pipe: Any = None
        self._lock, self._is_dismissed = threading.Lock(), False
        self._current: Future[None] | None = None  # It stands for the call that is running.
        self._abandoning = threading.Lock()
        _all.add(self)

    @property
    def is_warm(self) -> bool:
        """Whether it is running or starting."""
        return self._lock.locked() or bool((process := self._process) and process.is_alive())

    def call(self, function: Callable[[], Any], unwanted: Future[None] | None = None) -> Any:
        """The function's result. Once `unwanted` is done, the worker is told to give up."""
        with self._lock:
            try:
                if self._process is None:
                    self._start()
                self._pipe.send_bytes(pickle.dumps(function))
                if unwanted:
                    self._current = unwanted
                    unwanted.add_done_callback(self._abandon)
                result, error = pickle.loads(self._pipe.recv_bytes())
            except (EOFError, OSError) as cause:
                code, self._process = self._kill(), None
                raise Ended(f"exit code {code}" if code else str(cause)) from None
            finally:
                with self._abandoning:
                    self._current = None
        if error:
            raise Failed(error)
        return result

    def dismiss(self) -> None:
        """End it for good, whatever it is doing."""
        self._is_dismissed = True
        self._kill()

    def _start(self) -> None:
        from loky.backend import get_context  # Here, because short runs never need it.

        context = get_context("loky")
        self._pipe, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs,), daemon=True, env=_ONE_THREAD)
        with theirs:
            process.start()
        self._process = process
        if self._is_dismissed:
            raise InterruptedError("the worker is no longer needed")

    def _abandon(self, call: Future[None]) -> None:
        def insist() -> None:
            with self._abandoning:
                if self._current is call:
                    self._kill()

        with self._abandoning, suppress(OSError):
            if self._current is call:
                self._pipe.send_bytes(b"")
                (timer := threading.Timer(_PATIENCE, insist)).daemon = True
                timer.start()

    def _kill(self) -> int | None:
        """Returns the exit code."""
        if (process := self._process) is None:
            return None
        with suppress(OSError):
            if process.is_alive():
                os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        process.join(1)
        return process.exitcode


def hire(count: int, most_new: Callable[[], int]) -> list[Process]:
    """Up to so many workers for one run, which then adds them to `warm`. Warm ones come first."""
    hired: list[Process] = []
    with suppress(IndexError):
        while len(hired) < count:
            if (process := warm.pop()).is_warm:
                hired.append(process)
    lacking = count - len(hired)
    return hired + [Process() for _ in range(lacking and min(lacking, most_new()))]


def dismiss_warm() -> None:
    with suppress(IndexError):
        while True:
            warm.pop().dismiss()


def can_start() -> bool:
    """Not from a worker of multiprocessing.Pool, which may have no children."""
    return is_plain_python() and not multiprocessing.current_process().daemon


def is_plain_python() -> bool:
    """Not if Python is embedded in another program, as in MATLAB."""
    return Path(sys.executable or "").name.lower().startswith("python")


def inherited_variables() -> dict[str, str]:
    """The environment that a worker would get if it started now."""
    return os.environ | _ONE_THREAD


def _serve(pipe: Any) -> None:
    """The main thread only listens, and so notices at once when the parent's pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends Ctrl-C to us too.
    gc.disable()  # Until the first call has imported what it needs, which leaves no garbage.
    from mimodet.runtime.pool import Pool
    from mimodet.runtime.stopping import abandon_on_exit

    thread, latest, running = Pool(1), ExitStack(), None
    with suppress(EOFError, OSError):
        while (has_message := pipe.poll(_IDLE_SECONDS)) or (running and not running.done()):
            if has_message:
                message = pipe.recv_bytes()
                latest.close()  # Any message abandons the call before it.
                if message:
                    latest.enter_context(abandon_on_exit())
                    running = thread.submit(partial(copy_context().run, _answer, pipe, message))
    os._exit(0)


def _answer(pipe: Any, message: bytes) -> None:
    import cloudpickle  # A warning may be of a user's own class.

    try:
        function = pickle.loads(message)
        if not gc.isenabled():
            gc.freeze()
            gc.enable()
        answer = cloudpickle.dumps((function(), ""))
    except BaseException as error:
        answer = pickle.dumps((None, f"{type(error).__name__}: {error}"))
    with suppress(OSError, AttributeError, ValueError):
        sys.stdout.flush()  # What a user's part has printed.
    pipe.send_bytes(answer)


def _after_fork() -> None:
    """They serve the parent, and its death must close their pipes."""
    warm.clear()
    for process in list(_all):
        if process._pipe:
            process._pipe.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
