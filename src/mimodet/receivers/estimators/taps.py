"""The Wiener filter along one row of cells, for the profile that is assumed of every stream."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers

BLOCK, NEAREST = 12, 24  # So many subcarriers are filtered from so many cells.
_DELAYS = np.linspace(-0.25, 1, 126)  # About a stream's own, in cyclic prefixes.
_DECAY = 0.12  # Of the profile's power to both sides, in prefixes.
_USUAL_PREFIX = 144 / 2048


def usual_profile(prefix: float) -> tuple[Numbers, Numbers]:
    """The delays in turns per subcarrier, and their powers."""
    power = np.exp(-abs(_DELAYS) / _DECAY)
    return _DELAYS * (prefix or _USUAL_PREFIX), power / power.sum()


def correlation(prefix: float, lags: Numbers) -> Numbers:
    """E[h(f + lag)·h(f)*]"""
    delays, power = usual_profile(prefix)
    distinct, places = np.unique(lags, return_inverse=True)
    return (np.exp(-2j * np.pi * np.outer(distinct, delays)) @ power)[places]


class Taps(NamedTuple):
    """A comb's filter for one SNR."""

    weights: Numbers  # [shapes, block, nearest]
    passed: Numbers  # [subcarriers] the share of a cell's noise that passes
    misfit: Numbers  # [subcarriers] the share of the channel that is lost
    fitted: float  # How many cells' worth it follows: the trace of the map from cells to cells.
    left: float  # The sum over the cells of the share of noise in their residuals.


@dataclass(frozen=True, eq=False)
class Comb:
    """Where one stream's cells lie in one pilot symbol, or in the symbols that a cover joins."""

    places: Numbers  # Their centres, in subcarriers, rising.
    subcarriers: int
    prefix: float

    @cached_property
    def windows(self) -> tuple[Numbers, Numbers, Numbers]:
        """Each block's first cell, which shape its cells lie in, and those shapes."""
        count, firsts = min(NEAREST, len(self.places)), np.arange(0, self.subcarriers, BLOCK)
        starts = self.places.searchsorted(firsts + (BLOCK - 1) / 2) - count // 2
        starts = starts.clip(0, len(self.places) - count)
        relative = self.places[starts[:, None] + np.arange(count)] - firsts[:, None]
        shapes, kinds = np.unique(relative.round(3), axis=0, return_inverse=True)
        return starts, kinds.ravel(), shapes

    @cached_property
    def sides(self) -> Numbers:
        """[2, cells] the subcarriers on both sides of each centre."""
        return np.array([np.floor(self.places + 1e-6), np.ceil(self.places - 1e-6)], int)

    @cached_property
    def _covariances(self) -> tuple[Numbers, Numbers]:
        """For each shape, of the cells with each other, and of the block with the cells."""
        shapes = self.windows[2][:, None]
        among = correlation(self.prefix, shapes.mT - shapes)
        return among, correlation(self.prefix, np.c_[:BLOCK] - shapes)

    @lru_cache(maxsize=1024)  # noqa: B019 - The combs are cached too.
    def taps(self, snr_db: int) -> Taps:
        (starts, kinds, shapes), (among, cross) = self.windows, self._covariances
        noise = 10 ** (-snr_db / 10)
        weights = np.linalg.solve((among + noise * np.eye(shapes.shape[1])).mT, cross.mT).mT
        passed = (abs(weights) ** 2).sum(2)
        misfit = (1 - np.vecdot(cross, weights).real - noise * passed).clip(0)
        # A cell's residual is its value less the estimate at its centre.
        rows = np.zeros((len(self.places), 3 * NEAREST), complex)
        for side in self.sides:
            block, within = np.divmod(side, BLOCK)
            offsets = starts[block] - np.arange(len(side)) + 3 * NEAREST // 2
            columns = (offsets[:, None] + np.arange(shapes.shape[1])).clip(0, rows.shape[1] - 1)
            np.add.at(rows, (np.c_[: len(side)], columns), weights[kinds[block], within] / 2)
        fitted = float(rows[:, 3 * NEAREST // 2].real.sum())
        left = len(rows) - 2 * fitted + float((abs(rows) ** 2).sum())
        passed, misfit = (own[kinds].ravel()[: self.subcarriers] for own in (passed, misfit))
        return Taps(weights, passed, misfit, fitted, left)


@lru_cache(maxsize=1024)
def comb_at(places: bytes, subcarriers: int, prefix: float) -> Comb:
    """One for all pilots at these places, whatever their values."""
    return Comb(np.frombuffer(places), subcarriers, prefix)
