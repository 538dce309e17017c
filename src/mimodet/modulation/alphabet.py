"""Constellations as tables for the real model, in which each stream has two coordinates.

A constellation is first brought to unit energy. If some turn then makes it an even grid whose bits
each belong to one axis, as square QAM and BPSK are, each coordinate has levels of its own. If not,
the stream's real coordinate chooses among all points, and the imaginary one is tied to that choice.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.inference.alphabet import LEADING, TIED
from mimodet.modulation.axes import ROUNDING, Axis, as_grid
from mimodet.modulation.constellation import Constellation, Modulation, by_stream


@dataclass(frozen=True, eq=False)
class Alphabet:
    levels: Numbers  # Those of all coordinates, each distinct list once.
    layout: Numbers  # [n, ...] in the columns that inference/alphabet.py names
    labels: Numbers  # [n, most levels]
    scale: Numbers | None  # [tx] a point is its levels times this; None if all are 1
    real_streams: int  # Those whose imaginary level is always zero.

    @property
    def most_levels(self) -> int:
        return self.labels.shape[1]


@lru_cache(maxsize=64)
def alphabet_of(qam: Modulation, tx: int) -> Alphabet:
    starts: dict[bytes, int] = {}
    levels: list[float] = []
    layout, labels, scales, real_streams = [], [], [], 0
    for own in by_stream(qam, tx):
        scale, axes = _standard_form(own)
        is_real = not axes[1].levels.any()
        scales.append(scale)
        real_streams += is_real
        for kind, values, bits in axes:
            start = starts.setdefault(values.tobytes(), len(levels))
            if start == len(levels):
                levels += values.tolist()
            mask = np.bitwise_or.reduce(bits)
            layout.append((start, len(values), kind, is_real, own.bits_per_symbol, mask))
            labels.append(bits)
    table = np.zeros((2 * tx, max(map(len, labels))), np.int32)
    for row, bits in zip(table, labels, strict=True):
        row[: len(bits)] = bits
    scale_of_each = np.array(scales) if set(scales) != {1} else None
    return Alphabet(np.array(levels), np.array(layout), table, scale_of_each, real_streams)


@lru_cache(maxsize=64)
def _standard_form(qam: Constellation) -> tuple[complex, tuple[Axis, Axis]]:
    size = 1.0 if abs(qam.energy - 1) < ROUNDING else qam.energy**0.5
    points = qam.points / size
    step = min(points[1:] - points[0], key=abs)
    along = step / abs(step)  # A grid or a line runs this way.
    is_upright = min(abs(along.real), abs(along.imag)) < ROUNDING and abs(points.real).max() > 0.1
    turn = 1.0 if is_upright else along
    turned = points / turn
    if abs(turned.imag).max() < ROUNDING:
        turned = turned.real + 0j
    if grid := as_grid(turned):
        return size * turn, grid
    if turned.imag.any():
        turn, turned = 1.0, points
    indices = np.arange(qam.order)
    return size * turn, (
        Axis(LEADING, turned.real.copy(), indices),
        Axis(TIED, turned.imag.copy(), 0 * indices),
    )
