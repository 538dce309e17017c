"""Pilots as a pattern that stays, times a sequence that changes from slot to slot.

With the sequence divided out of y, one Grid serves all slots, and is analysed only once.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.modulation.grid import Grid
from mimodet.runtime.compile import inline, kernel

_FINE = 2.0**19  # A pattern is rounded to one part in so many, which hides the sequence's rounding.


class Sequence(NamedTuple):
    symbols: Numbers  # Those with pilots.
    values: Numbers  # [slots or 1, those symbols, subcarriers] of size 1, and 1 where no pilot lies

    def divide(self, y: Numbers) -> None:
        """In place, in [slots, symbols, subcarriers, rx]."""
        _divide(y, self.symbols, self.values)


@kernel
def _divide(y: Numbers, symbols: Numbers, values: Numbers) -> None:
    for slot in range(len(y)):
        for i in range(len(symbols)):
            row, own = y[slot, symbols[i]], values[slot % len(values), i]
            for f in range(len(own)):
                if own[f].imag != 0 or own[f].real != 1:
                    for r in range(row.shape[1]):
                        row[f, r] *= own[f].conjugate()


def pattern_of(grid: Grid) -> tuple[Grid, Sequence]:
    """In the pattern, the first stream that sends on an element sends a positive number."""
    symbols, pilots = grid._pilot_symbols, grid.pilot_array
    rows = np.zeros((len(symbols), *pilots.shape[1:]), np.complex64)
    values = np.empty((1, *rows.shape[:2]), np.complex64)
    _split(pilots, symbols, rows, values[0])
    arrays = symbols.tobytes(), rows.tobytes(), grid.data_mask.tobytes()
    return _grid(*arrays, pilots.shape, grid.spacing, grid.prefix, grid.cover), Sequence(
        symbols, values
    )


@kernel
def _split(pilots: Numbers, symbols: Numbers, rows: Numbers, values: Numbers) -> None:
    size, streams = 0.0, pilots.shape[2]
    for i in range(len(symbols)):
        for f in range(pilots.shape[1]):
            own, first = pilots[symbols[i], f], 0
            while first < streams and own[first].real == 0 and own[first].imag == 0:
                first += 1
            values[i, f] = 1
            if first < streams:
                pilot = np.complex128(own[first])
                power = pilot.real * pilot.real + pilot.imag * pilot.imag
                if abs(power - size * size) * _FINE > 2 * power:
                    size = math.exp(np.rint(math.log(power) * _FINE / 2) / _FINE)
                values[i, f], rows[i, f, first] = pilot * (1 / size), size
                for t in range(first + 1, streams):
                    rows[i, f, t] = size * _rounded(own[t] * pilot.conjugate() * (1 / power))


@inline
def _rounded(value: complex) -> complex:
    """The unit changes at sizes that pilots seldom have. Integers leave no −0."""
    unit = math.ldexp(1 / _FINE, math.frexp(0.9 * (abs(value.real) + abs(value.imag)))[1])
    return complex(int(np.rint(value.real / unit)) * unit, int(np.rint(value.imag / unit)) * unit)


@lru_cache(maxsize=64)
def _grid(
    symbols: bytes,
    rows: bytes,
    data: bytes,
    shape: tuple[int, ...],
    spacing: float,
    prefix: float,
    cover: int,
) -> Grid:
    pilots = np.zeros(shape, np.complex64)
    pilots[np.frombuffer(symbols, np.intp)] = np.frombuffer(rows, "F").reshape(-1, *shape[1:])
    mask = np.frombuffer(data, bool).reshape(shape[:2])
    return Grid(spacing=spacing, prefix=prefix, cover=cover, pilots=pilots, data=mask)
