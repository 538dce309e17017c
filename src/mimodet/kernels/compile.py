"""The decorators that compile kernels, and a clock that leaves compiling out."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from mimodet.kernels.cache import KernelCache, remember_source

Function = TypeVar("Function", bound=Callable[..., Any])

# "contract" and "reassoc" let LLVM vectorise sums in scalar loops. NaN and infinity keep
# their meaning, and arithmetic on lanes sets its own flags.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, release the GIL while running, and cache on disk."""
    remember_source(function)
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS, **options)(function)
    # Numba raises RuntimeError when no folder is writable. Then every process compiles.
    with suppress(RuntimeError):
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def step(function: Function) -> Function:
    """A kernel that others call very often. It counts no references, and so is cheap to enter.

    Neither it nor what it calls may allocate or return an array.
    """
    return kernel(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a helper into each kernel that calls it. Python cannot call it."""
    remember_source(function)
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}
    return cast(Function, numba.njit(forceinline=True, **options)(function))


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
