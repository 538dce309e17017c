"""The decorators that compile kernels."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba.core import event

from mimodet.runtime.cache import KernelCache, remember_source
from mimodet.runtime.compiler import Helper, HelperCompiler, Kernel, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# "contract" and "reassoc" let LLVM vectorise sums in scalar loops. NaN and infinity keep
# their meaning, and arithmetic on lanes sets its own flags.
OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
HELPER_OPTIONS = OPTIONS | {
    "no_cpython_wrapper": True,
    "pipeline_class": HelperCompiler,
}


def kernel(function: Function) -> Function:
    """For Python to call. It compiles on first use, releases the GIL, and is cached on disk."""
    remember_source(function)
    dispatcher = Kernel(function, {}, OPTIONS | {"nopython": True, "nogil": True}, KernelCompiler)
    # Numba raises RuntimeError when no folder is writable. Then every process compiles.
    with suppress(RuntimeError):
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def helper(function: Function, **options: Any) -> Function:
    """For kernels to call. Python must not."""
    remember_source(function)
    options = HELPER_OPTIONS | options | {"nopython": True}
    return cast(Function, Helper(function, {}, options, options.pop("pipeline_class")))


def inline(function: Function) -> Function:
    """A helper that is copied into each place that calls it."""
    return helper(function, forceinline=True)


def step(function: Function) -> Function:
    """A helper that is called very often. It counts no references, and so is cheap to enter.

    Neither it nor what it calls may allocate or return an array.
    """
    return helper(function, _nrt=False)


class _CollectorPause(event.Listener):
    """Looking for cycles among Numba's many small objects slows compiling down."""

    def __init__(self) -> None:
        self._was_enabled: list[bool] = []  # Only the thread with the compiler's lock is here.

    def on_start(self, _: Any) -> None:
        self._was_enabled.append(gc.isenabled())
        gc.disable()

    def on_end(self, _: Any) -> None:
        if self._was_enabled.pop():
            gc.enable()


event.register("numba:compile", _CollectorPause())
