"""Keeping BLAS to one thread while our own threads use it, and leaving it as it was."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: set[object] = set()
_counts_to_restore: dict[Any, int] = {}
_inside: ContextVar[bool] = ContextVar("inside serial_blas", default=False)


@cache
def _libraries(per_thread: bool) -> list[Any]:
    """Those in which each thread has its own count, or those with one for the process."""
    import scipy.linalg  # noqa: F401 - loads the BLAS that kernels call, so that it is found

    return [
        library
        for library in ThreadpoolController().select(user_api="blas").lib_controllers
        if per_thread
        == (library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp")
    ]


def _set(library: Any, count: int) -> None:
    # From version 3.8, threadpoolctl's public call makes its first caller the owner of OpenBLAS,
    # and ignores all others. We could not restore the count, and the user could not set it.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _lower(libraries: list[Any]) -> dict[Any, int]:
    counts = {library: count for library in libraries if (count := library.num_threads or 1) > 1}
    for library in counts:
        _set(library, 1)
    return counts


def _restore(counts: dict[Any, int]) -> None:
    while counts:
        _set(*counts.popitem())


@contextmanager
def serial_blas() -> Iterator[None]:
    """The counts come back when the last caller leaves, even if tasks that it gave up still run."""
    is_nested, own = _inside.get(), _lower(_libraries(True))
    token = _inside.set(True)
    holder = object()
    try:
        if not is_nested:
            with _lock:
                _holders.add(holder)
                _counts_to_restore.update(_lower(_libraries(False)))
        yield
    finally:
        _inside.reset(token)
        _restore(own)
        with _lock:
            _holders.discard(holder)
            if not _holders:
                _restore(_counts_to_restore)


def _after_fork() -> None:
    """The other threads are gone, and cannot release what they held."""
    global _lock
    _lock = threading.Lock()
    _holders.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
