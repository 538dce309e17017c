"""y = Hx + n on flat channels."""

from functools import lru_cache
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers, read_only
from mimodet.lanes.arrays import Array, as_real, zeros
from mimodet.lanes.interleave import gather, prefetch, scatter
from mimodet.lanes.maths import fma
from mimodet.lanes.memory import LaneArray, full_width
from mimodet.modulation.constellation import Modulation, by_stream
from mimodet.runtime.compile import kernel

# Entries of H. NumPy calls BLAS for each channel. Lanes took 0.3 of that time at 4×4, 0.55 at 16×8
# and 1.3 at 32×16.
_SMALL = 256


@lru_cache(maxsize=16)
def points_by_stream(qam: Modulation, tx: int, dtype: np.dtype[Any]) -> Numbers:
    """[tx, order]"""
    points = np.zeros((tx, qam.order), dtype)
    for row, constellation in zip(points, by_stream(qam, tx), strict=True):
        row[: constellation.order] = constellation.points
    return points


def symbols_of(indices: Numbers, qam: Modulation, dtype: np.dtype[Any]) -> Numbers:
    """As `qam.to_symbols`, for indices `[..., tx]` that need no check."""
    x, tx = np.empty(indices.shape, dtype), indices.shape[-1]
    rows = read_only(np.ascontiguousarray(indices, np.int32).reshape(-1, tx))
    _look_up(points_by_stream(qam, tx, dtype), rows, x.reshape(-1, tx))
    return x


def received(H: Numbers, x: Numbers, noise: Numbers) -> Numbers:
    """From H [C, rx, tx], x [C, V, tx] and the noise [C, V, rx], all of one type."""
    (count, rx, tx), width = H.shape, full_width(H.dtype)
    if x.shape[1] > 1 or rx * tx > _SMALL:
        return x @ H.mT + noise
    y = np.empty(noise.shape, noise.dtype)
    H, x, noise, table = (
        np.ascontiguousarray(array).reshape(count, -1).view(y.real.dtype)
        for array in (H, x, noise, y)
    )
    room = LaneArray((rx, tx), y.dtype, width)
    _pass_channels(read_only(H), x, noise, _lanes_of(count, width), room, table)
    return y


@lru_cache(maxsize=16)
def _lanes_of(count: int, width: int) -> Numbers:
    """[groups, width] each lane's channel. Lanes that are left over repeat the last."""
    return np.minimum(np.arange(count + -count % width), count - 1).reshape(-1, width)


@kernel
def _look_up(points: Numbers, indices: Numbers, x: Numbers) -> None:
    for row in range(len(indices)):
        for stream in range(len(points)):
            x[row, stream] = points[stream, np.uint32(indices[row, stream])]


@kernel
def _pass_channels(
    H: Numbers, x: Numbers, noise: Numbers, channels: Numbers, matrix: Array, y: Numbers
) -> None:
    """The tables hold real numbers, with a row for each channel. `matrix` is room for one H."""
    rx, tx = matrix.shape
    sent, seen = zeros(tx, matrix), zeros(rx, matrix)
    for group in range(len(channels)):
        rows, upcoming = channels[group], channels[min(group + 1, len(channels) - 1)]
        gather(H, rows, 0, 2 * rx * tx, as_real(matrix)[0])
        gather(x, rows, 0, 2 * tx, as_real(sent))
        gather(noise, rows, 0, 2 * rx, as_real(seen))
        for antenna in range(rx):
            prefetch(H, upcoming, 2 * tx * antenna, as_real(sent))
            total = matrix[antenna, 0] * sent[0]
            for stream in range(1, tx):
                total = fma(matrix[antenna, stream], sent[stream], total)
            seen[antenna] += total
        scatter(as_real(seen), y, rows)
