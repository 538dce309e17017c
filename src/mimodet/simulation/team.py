"""The worker processes of one run: giving them its plan, and running tasks on them."""

import gc
import mmap
import os
import pickle
import secrets
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from mimodet.common import machine
from mimodet.parts.source import digest
from mimodet.runtime import processes
from mimodet.runtime.cache import KernelCache
from mimodet.runtime.processes import Ended, Failed, Process
from mimodet.simulation.packing import Pair, pack, unpack, users_parts
from mimodet.simulation.plan import Curve
from mimodet.simulation.workers import Done, run_remotely

_LARGE = 1 << 20  # Bytes of an array that the processes share, and do not each copy.
# Bytes. A worker was measured at 200 MB before its tasks, and PyTorch adds 400.
_PER_PROCESS, _FOR_TORCH = 250e6, 450e6


class Parcel(NamedTuple):
    """A plan, and the state of the parent that a warm process may no longer share."""

    run: str  # It tells one run from another.
    packed: bytes
    file: str  # With the large arrays,
    places: list[slice]  # which lie here in it.
    folder: Path
    paths: list[str]
    variables: dict[str, str]
    floating_errors: Any


class Team:
    def __init__(self, curves: list[Curve], cores: int, patience: float) -> None:
        """For so many seconds, tasks wait for a process that is starting.

        It raises ValueError or OSError if no process can serve.
        """
        try:
            KernelCache(_load)
        except RuntimeError:
            raise ValueError(
                "each process would compile, with no folder for the kernels; set NUMBA_CACHE_DIR"
            ) from None
        self.obstacle = ""  # Why the run cannot go on with processes.
        self._parcel = _make_parcel(curves)
        self._idle: SimpleQueue[Process] = SimpleQueue()
        self._loading: set[Process] = set()
        self._is_released, self._losses = False, 0
        self._waits_until = time.monotonic() + patience
        each = _PER_PROCESS + _FOR_TORCH * ("torch" in sys.modules) + 2 * len(self._parcel.packed)
        # The other half is for the tasks' arrays, and for other programs.
        self._members = processes.hire(cores, lambda: int(machine.free_memory() / 2 / each))
        if not self._members:
            self.release()
            raise ValueError(f"too little memory is free for processes of {each / 1e6:,.0f} MB")
        for process in self._members:
            self._enlist(process)

    @property
    def ready(self) -> int:
        return len(self._members) - len(self._loading)

    @property
    def is_starting(self) -> bool:
        return bool(self._loading) and not self._losses

    def _enlist(self, process: Process) -> None:
        def load() -> None:
            try:
                process.call(partial(_load, self._parcel))
                self._idle.put(process)
            except (Ended, Failed) as error:
                self._replace(process, error)
            else:
                self._loading.discard(process)
                if self._is_released:
                    self._unload(process)

        self._loading.add(process)
        _in_background(load)

    def _replace(self, process: Process, error: Ended | Failed) -> None:
        self._losses += 1
        if isinstance(error, Failed):
            self.obstacle = f"a worker process could not load its parts ({error})"
        elif self._losses > 2 * len(self._members):
            self.obstacle = f"its worker processes keep ending ({error})"
        elif not self._is_released:
            self._enlist(process)

    def _take(self) -> Process | None:
        while True:
            waits = self.is_starting and time.monotonic() < self._waits_until
            try:
                return self._idle.get(waits and not self._is_released, 0.1)
            except Empty:
                if not waits or self._is_released:
                    return None

    def run(self, order: tuple[Any, ...], unwanted: Future[None], here: Callable[[], Done]) -> Done:
        """On an idle process. If there is none, or it fails, `here` runs the task on this thread.

        So an error in a task reaches the user with its own type and traceback.
        """
        if (process := self._take()) is None:
            return here()
        failure = None
        try:
            done = process.call(partial(_run, self._parcel.run, *order), unwanted)
        except Ended as error:
            self._losses -= unwanted.done()  # Then we have ended it ourselves.
            self._replace(process, error)
        except Failed as error:
            failure = error
            self._idle.put(process)
        else:
            self._idle.put(process)
            return done
        if unwanted.done():
            raise InterruptedError("nobody waits for this task")
        done = here()
        if failure:
            self.obstacle = f"a task failed only on a worker process ({failure})"
        return done

    def release(self) -> None:
        """The processes drop the plan, and stay warm for other runs."""
        if self._is_released:
            return
        self._is_released, self._idle = True, SimpleQueue()
        processes.warm += self._members
        for process in self._members:
            if process not in self._loading:
                _in_background(partial(self._unload, process))
        if self._parcel.file:
            _tracker().maybe_unlink(self._parcel.file, "file")

    def _unload(self, process: Process) -> None:
        with suppress(Ended):
            if process.is_warm:
                process.call(partial(_forget, self._parcel.run))


def _in_background(function: Callable[[], None]) -> None:
    threading.Thread(target=function, name="mimodet", daemon=True).start()


def _tracker() -> Any:
    """loky's helper process, which deletes a file even if we are killed."""
    from loky.backend import resource_tracker

    return resource_tracker


def _make_parcel(curves: list[Curve]) -> Parcel:
    large: list[memoryview] = []

    def keep(buffer: pickle.PickleBuffer) -> bool:
        if (memory := buffer.raw()).nbytes >= _LARGE:
            large.append(memory)
        return memory.nbytes < _LARGE

    packed, (file, places) = pack(curves, keep), _write(large) if large else ("", [])
    surroundings = Path.cwd(), sys.path, processes.inherited_variables(), np.geterr()
    return Parcel(secrets.token_hex(), packed, file, places, *surroundings)


def _write(arrays: list[memoryview]) -> tuple[str, list[slice]]:
    """To a temporary file. Returns its name, and where each array lies."""
    handle, name = tempfile.mkstemp(prefix="mimodet-")
    _tracker().register(name, "file")
    places = []
    try:
        with os.fdopen(handle, "wb") as file:
            for array in arrays:
                start = file.seek(file.tell() + -file.tell() % mmap.PAGESIZE)
                places.append(slice(start, start + file.write(array)))
    except OSError as error:
        _tracker().maybe_unlink(name, "file")
        raise OSError(f"its large arrays cannot be written to {name} ({error})") from None
    return name, places


# What follows runs in the worker processes.

_loaded: dict[str, list[Pair]] = {}  # The plan of one run at most, under that run's name.
_stateless: set[tuple[int, ...]] = set()  # The numbers of curves that a task has left unchanged.
_floating_errors: dict[str, Any] = {}  # What NumPy does about them.


def _load(parcel: Parcel) -> None:
    _loaded.clear()
    _stateless.clear()
    os.chdir(parcel.folder)
    sys.path[:] = parcel.paths
    os.environ.clear()
    os.environ.update(parcel.variables)
    buffers = []
    if parcel.file:
        with Path(parcel.file).open("rb") as file:
            # Pages are shared until they are written. Read-only arrays would need other kernels.
            memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        buffers = [memory[place] for place in parcel.places]
    _loaded[parcel.run] = unpack(parcel.packed, "it", buffers)
    _floating_errors.update(parcel.floating_errors)


def _forget(run: str) -> None:
    if _loaded.pop(run, None):
        gc.collect()  # A user's classes and modules are in cycles, and may hold large arrays.
        os.chdir(tempfile.gettempdir())  # Windows cannot delete a folder that a process is in.


def _run(run: str, job: Any, numbers: list[int], cores: int) -> Done:
    """A part that keeps state, such as a list of what it saw, would change only its copy here."""
    pairs = _loaded[run]
    parts = [] if tuple(numbers) in _stateless else users_parts(pairs[n] for n in numbers)
    before = list(map(digest, parts))
    with warnings.catch_warnings(record=True) as caught, np.errstate(**_floating_errors):
        warnings.simplefilter("default")
        done = run_remotely(pairs, job, numbers, cores)
    for part, earlier in zip(parts, before, strict=True):
        if digest(part) != earlier:
            raise ValueError(f"{part} changes a value from call to call")
    _stateless.add(tuple(numbers))
    return done._replace(
        warnings=tuple((str(w.message), w.category, w.filename, w.lineno) for w in caught)
    )
