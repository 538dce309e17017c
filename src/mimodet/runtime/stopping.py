"""Telling tasks, and the kernels inside them, that nobody waits for their result any more."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mimodet.common.arrays import address_of

_NEVER = np.zeros(1, np.uint8)
_flag: ContextVar[NDArray[np.uint8]] = ContextVar("abandoned", default=_NEVER)


@contextmanager
def abandon_on_exit() -> Iterator[None]:
    """Tasks submitted inside the outermost such block give up once it has ended."""
    if _flag.get() is not _NEVER:
        yield
        return
    flag = np.zeros(1, np.uint8)
    token = _flag.set(flag)
    try:
        yield
    finally:
        flag[0] = 1
        _flag.reset(token)


def check_wanted() -> None:
    if _flag.get()[0]:
        raise InterruptedError("the call that asked for this work has ended")


def stop_flag() -> int:
    """For `is_set`. It is valid for as long as the calling task runs."""
    return address_of(_flag.get())


@intrinsic
def is_set(typing: Any, flag: Any) -> Any:
    """A kernel that may run for long asks this in its loops, and returns if it is true."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = builder.load_atomic(builder.inttoptr(values[0], cgutils.voidptr_t), "monotonic", 1)
        return cgutils.is_not_null(builder, byte)

    return types.boolean(types.int64), emit
