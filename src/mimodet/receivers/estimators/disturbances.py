"""What is in y beside the users and white noise: spurs, and interference from other cells."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.lanes.bundles import Bundle
from mimodet.modulation.grid import Grid
from mimodet.runtime.compile import kernel

_NEIGHBOURS = 7  # Subcarriers whose median power a subcarrier is compared with.
_RARE = 6.0  # Standard deviations of the mean of Gaussian symbols' powers, at which it is a spur.


@dataclass(frozen=True, eq=False)
class _Data(Bundle):
    runs: Numbers  # [runs, 3] the symbol, the first subcarrier, and the end
    around: Numbers  # The subcarriers that have data, mirrored at both ends.
    shares: Numbers  # For each of those: 1 over its data elements,
    limits: Numbers  # and the factor over the median that makes a spur.


@lru_cache(maxsize=64)
def _data_of(grid: Grid) -> _Data:
    symbol, edge = np.nonzero(np.diff(np.pad(grid.data_mask, ((0, 0), (1, 1)))))
    counts = grid.data_mask.sum(0)
    around = np.pad(np.flatnonzero(counts), _NEIGHBOURS // 2, "reflect")
    limits = (1 + _RARE / np.sqrt(counts[around])) ** 1.25
    runs = np.stack([symbol[::2], edge[::2], edge[1::2]], 1).astype(np.uint64)
    return _Data(
        runs, around.astype(np.uint64), (1 / counts[around]).astype("f"), limits.astype("f")
    )


def spur_power(y: Numbers, grid: Grid) -> Numbers | None:
    """[slots, subcarriers] by which a subcarrier's data stand out from those near it, if any."""
    data, parts = _data_of(grid), y.view(np.float32).reshape(*y.shape[:2], -1)
    power = np.empty((len(y), len(data.around)), np.float32)
    is_spur = np.zeros(power.shape, np.uint8)
    if not _find_spurs(data, parts, 2 * y.shape[3], power, is_spur):
        return None
    (slot, place), spurs = np.nonzero(is_spur), np.zeros((len(y), y.shape[2]), np.float32)
    usual = np.median(
        power[slot[:, None], place[:, None] + np.arange(_NEIGHBOURS) - _NEIGHBOURS // 2], 1
    )
    spurs[slot, data.around[place]] = (power[slot, place] - usual) / y.shape[3]
    return spurs


@kernel
def _find_spurs(data: _Data, y: Numbers, each: int, power: Numbers, is_spur: Numbers) -> bool:
    """To pass the median is to pass most neighbours. An element is `each` numbers of y."""
    sums, size, found = np.zeros((2, y.shape[2]), np.float32)[0], np.uint64(each), 0
    for slot in range(len(y)):
        for run in range(len(data.runs)):
            row = y[slot, data.runs[run, 0]]
            for i in range(data.runs[run, 1] * size, data.runs[run, 2] * size):
                sums[i] += row[i] * row[i]
        own = power[slot]
        for i in range(len(own)):
            total = np.float32(0)
            for j in range(0, each, 2):
                at = data.around[i] * size + np.uint64(j)
                total += sums[at] + sums[at + np.uint64(1)]
            own[i] = total * data.shares[i]
        for i in range(len(sums)):
            sums[i] = 0
        for i in range(len(own) - _NEIGHBOURS + 1):
            below, at = 0, np.uint64(i + _NEIGHBOURS // 2)
            for j in range(_NEIGHBOURS):
                below += own[np.uint64(i + j)] * data.limits[at] < own[at]
            is_spur[slot, at] = below > _NEIGHBOURS // 2
            found |= below > _NEIGHBOURS // 2
    return found != 0


def interference(covariance: Numbers, samples: float, margin: float = 1) -> tuple[Numbers, Numbers]:
    """A sample covariance as white noise and a few stronger beams: rising powers, and the beams.

    A beam counts if it passes, by the factor `margin`, the edge that white noise reaches in so many
    samples, which Marchenko and Pastur's law gives.
    """
    values, beams = np.linalg.eigh(covariance)
    size = white = len(values)
    while white > max(1, size - samples / 2):
        if (
            values[white - 1]
            <= margin * values[:white].mean() * (1 + (white / samples) ** 0.5) ** 2
        ):
            break
        white -= 1
    values[:white] = values[:white].mean()
    return values, beams
