"""Rows of complex numbers, for kernels whose lanes hold neighbouring entries of one problem.

A row is [2, room] in single precision: the real parts, and then the imaginary ones. Zeros follow
its entries, so that the last lanes may reach past them.
"""

import math

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.lanes.arrays import set_window, window
from mimodet.lanes.maths import broadcast, fma, make_complex
from mimodet.lanes.memory import full_width
from mimodet.lanes.simd import Lanes
from mimodet.runtime.compile import inline, step

WIDTH = full_width(np.float32)
SPARE = 16  # The most lanes of any CPU.


def new_rows(*shape: int) -> Numbers:
    return np.zeros((*shape[:-1], 2, shape[-1] + SPARE), np.float32)


def as_rows(values: Numbers) -> Numbers:
    rows = new_rows(*values.shape)
    rows[..., 0, :-SPARE], rows[..., 1, :-SPARE] = values.real, values.imag
    return rows


def from_rows(rows: Numbers, count: int) -> Numbers:
    return rows[..., 0, :count] + 1j * rows[..., 1, :count]


@inline
def load(row: Numbers, at: int) -> Lanes:
    return make_complex(window(row, at), window(row, row.shape[1] + at))


@inline
def store(row: Numbers, at: int, value: Lanes) -> None:
    set_window(row, at, value.real)
    set_window(row, row.shape[1] + at, value.imag)


@inline
def combine(
    row: Numbers, at: int, stride: int, factors: Numbers, first: int, count: int, sign: float
) -> Lanes:
    """Σᵢ load(row, at + i·stride) · factors[first + i]. A `sign` of −1 conjugates the factors."""
    zero = broadcast(0.0, window(row, 0))
    by_real = by_imag = make_complex(zero, zero)
    for i in range(np.uint64(first), np.uint64(first + count)):
        entries = load(row, at)
        by_real = fma(entries, factors[0, i], by_real)
        by_imag = fma(entries, factors[1, i], by_imag)
        at += stride
    return by_real + make_complex(-by_imag.imag, by_imag.real) * sign


@step
def ramp(rate: float, places: Numbers, first: int, end: int, centre: float, out: Numbers) -> None:
    """out[i] = exp(2πj·rate·(places[i] − centre)), each from the one before."""
    last, gap, real, imag, cos, sin = centre, 0.0, 1.0, 0.0, 1.0, 0.0
    for i in range(np.uint64(first), np.uint64(end)):
        if places[i] - last != gap:
            gap = places[i] - last
            cos, sin = math.cos(2 * math.pi * rate * gap), math.sin(2 * math.pi * rate * gap)
        last, real, imag = places[i], real * cos - imag * sin, real * sin + imag * cos
        out[0, i], out[1, i] = real, imag
