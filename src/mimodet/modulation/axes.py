"""Constellations that are a grid, so that each axis has levels and bits of its own."""

from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.inference.alphabet import GRID

ROUNDING = 1e-6  # Points may have been saved in single precision.


class Axis(NamedTuple):
    kind: int
    levels: Numbers
    labels: Numbers  # The bits of a point's index that each level stands for.


def as_grid(points: Numbers) -> tuple[Axis, Axis] | None:
    indices, axes = np.arange(len(points)), []
    for values in (points.real, points.imag):
        count = 1 + np.count_nonzero(np.diff(np.sort(values)) > ROUNDING)
        levels = np.linspace(values.min(), values.max(), count)
        numbers = ((levels[1:] + levels[:-1]) / 2).searchsorted(values)
        if abs(values - levels[numbers]).max() > ROUNDING:
            return None
        # The bits that all points at a level have set.
        labels = np.array([np.bitwise_and.reduce(indices[numbers == k]) for k in range(count)])
        axes.append((Axis(GRID, levels, labels), labels[numbers]))
    (real, real_bits), (imag, imag_bits) = axes
    is_full = len(real.levels) * len(imag.levels) == len(points)
    apart = not np.bitwise_or.reduce(real_bits) & np.bitwise_or.reduce(imag_bits)
    return (real, imag) if is_full and apart and (real_bits | imag_bits == indices).all() else None
