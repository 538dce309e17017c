"""Costly models, computed a few draws at a time on all threads."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mimodet.channels.base import Draws, Matrices
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.threads import run_all


def in_groups(
    sample: Callable[[Draws], Matrices], draws: Draws, at_most: int, *shape: int
) -> Matrices:
    """`[draws.count, *shape]`, from calls of `sample` on at most so many draws, or on one.

    Groups are whole and start at multiples of their size, so that neither a seed taken per
    group nor rounding makes a draw depend on the range that it was asked for in.
    """
    size = 1 << (max(at_most, 1).bit_length() - 1)  # A power of two divides most ranges.
    stop = draws.start + draws.count
    starts = range(draws.start // size * size, stop, size) if draws.count else range(0)
    H = np.empty((draws.count, *shape), np.complex64)

    def fill(number: int) -> None:
        start = starts[number]
        group = sample(replace(draws, start=start, count=size))
        low, high = max(start, draws.start), min(start + size, stop)
        H[low - draws.start : high - draws.start] = group[low - start : high - start]

    with serial_blas():
        run_all(fill, len(starts))
    return H
