"""The share of the machine's sgemm rate that our time stands for.

Only the dense linear algebra counts, in real operations for one vector.
"""

from functools import cache

import numpy as np

from benchmarks.harness import on_one_thread, race
from benchmarks.tables import share
from mimodet.runtime.threads import thread_count


@cache
def per_microsecond():
    """That of one core, times the cores."""
    square = np.ones((1024, 1024), np.float32)
    return thread_count() / race(on_one_thread(lambda: square @ square, 2 * 1024**3), rounds=5)[0]


def of_sgemm(operations, microseconds):
    return share(operations / microseconds, per_microsecond())


def _statistics(rx, tx, shared):
    """Hᴴy, and HᴴH unless the channel is shared."""
    return 8 * rx * tx + (not shared) * 4 * rx * tx**2


def for_lmmse(rx, tx, iterations=1, shared=False):
    """HᴴH, a complex Cholesky factor and its inverse; on a shared channel, one product."""
    return _statistics(rx, tx, shared) + (not shared) * iterations * 8 * tx**3 / 3


def for_ep(rx, tx, iterations=10, shared=False):
    """Each iteration factors and inverts a real matrix of size 2·tx."""
    return _statistics(rx, tx, shared) + iterations * 2 * (2 * tx) ** 3 / 3


def for_products(rx, tx, products):
    """HᴴH, and so many products of it with a vector. A sampler's sweep counts as one."""
    return _statistics(rx, tx, False) + products * 8 * tx**2
