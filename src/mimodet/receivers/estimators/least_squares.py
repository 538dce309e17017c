"""Least squares at the pilots, and interpolation between them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import Numbers
from mimodet.modulation.cells import Cells
from mimodet.modulation.grid import Grid, cells_of
from mimodet.modulation.pilots import coverage, regions
from mimodet.parts.uses import Use
from mimodet.receivers.estimate import ChannelEstimate
from mimodet.receivers.estimators.base import Estimator
from mimodet.receivers.slots import Slots
from mimodet.runtime.compile import kernel


@dataclass(frozen=True)
class LeastSquares(Estimator):
    """Least squares, then linear interpolation: across subcarriers, and then across symbols.

    Each subcarrier takes only the symbols that have pilots near it. The variance is that of the
    noise at the pilots, interpolated likewise, as in Sionna.
    """

    name = "ls"
    revision = 2
    _spellings: ClassVar[tuple[str, ...]] = ("lslinear", "lslin", "linear")
    _is_linear: ClassVar[bool] = True
    _offers = frozenset([Use.STRAIGHT_LINES])

    def _terms(self, grid: Grid) -> int:
        return _filter(grid, self._is_linear)[0].shape[1]

    def estimate(self, slots: Slots) -> ChannelEstimate:
        time, matrix, variance = _filter(slots.grid, self._is_linear)
        (count, _, subcarriers, rx), tx = slots.y.shape, variance.shape[-1]
        terms = np.empty((count, time.shape[1], subcarriers, rx, tx), np.complex64)
        y, out = slots.y.reshape(count, -1, rx), terms.reshape(count, -1, rx, tx)
        _apply(matrix.indptr, matrix.indices, matrix.data, y, out)
        variance = variance * np.asarray(slots.noise_var, np.float32)[:, None, None, None]
        return ChannelEstimate(SlotChannel.of(time, terms), variance)


@dataclass(frozen=True)
class Nearest(LeastSquares):
    """Least squares, with the nearest pilot's estimate on every element."""

    name = "ls-nearest"
    _spellings = ("nearest", "lsnn", "nn")
    _is_linear = False


def _interpolation(known: Numbers, count: int, is_linear: bool, are_joined: bool = False) -> Any:
    """Sparse [count, len(known)]. A line goes on past the ends, where `_base` finds it a slope.

    Neighbours that `are_joined` by a cover code have one estimate, which is held past the ends.
    """
    from scipy import sparse

    wanted, last = np.arange(count), len(known) - 1
    left = (known.searchsorted(wanted) - 1).clip(0, max(last - 1, 0))
    right = np.minimum(left + 1, last)
    if is_linear and not are_joined:
        right[: known[0]] = _base(known - known[0], known[0])
        left[known[-1] + 1 :] = last - _base(known[-1] - known[::-1], count - 1 - known[-1])
    share = (wanted - known[left]) / np.maximum(known[right] - known[left], 1) * (right > left)
    share = share if is_linear else 1.0 * (share > 0.5)
    entries = np.r_[1 - share, share], (np.r_[wanted, wanted], np.r_[left, right])
    return sparse.csr_array(entries, (count, len(known)))


def _base(distances: Numbers, reach: int) -> int:
    """Which pilot, by its distance from the end one, gives the slope for going so far beyond it.

    A short base multiplies the noise: 13-fold for neighbours that reach 2 further. So it is as long
    as the reach if it can be. With under half of that, the end pilot's estimate is held.
    """
    far_enough = int(distances.searchsorted(reach))
    if far_enough < len(distances):
        return far_enough
    return len(distances) - 1 if 2 * distances[-1] >= reach and distances[-1] > 1 else 0


def _joins_symbols(cells: Cells, width: int) -> bool:
    return np.unique([cells.cell, cells.elements // width], axis=1).shape[1] > len(cells.noise)


def _in_time(symbols: Numbers, covers: Numbers, *rule: Any) -> Any:
    """Sparse, from these pilot symbols to all, each with its subcarriers."""
    from scipy import sparse

    matrices = []
    for used, served in regions(covers):
        time = _interpolation(symbols[used], *rule) @ np.eye(len(used))[used]
        subcarriers = sparse.diags_array(1.0 * served)
        matrices.append(sparse.kron(sparse.csr_array(time), subcarriers, "csr"))
    return sum(matrices)


@lru_cache(maxsize=8)
def _filter(grid: Grid, is_linear: bool) -> tuple[Numbers, Any, Numbers]:
    """The time weights, a sparse matrix from y to [terms, subcarriers, tx], and the variance."""
    from scipy import sparse

    streams, width = cells_of(grid, grid._cover), grid.subcarriers
    symbols = [np.unique(cells.elements // width) for cells in streams]
    covers = [coverage(grid.pilot_array[own, :, t] != 0) for t, own in enumerate(symbols)]
    are_alike = all(np.array_equal(own, symbols[0]) for own in symbols)
    are_alike &= all(own.all() for own in covers)
    rule = grid.symbols, is_linear, any(_joins_symbols(cells, width) for cells in streams)
    matrices, variances = [], []
    for cells, own, covered in zip(streams, symbols, covers, strict=True):
        symbol, subcarrier = np.divmod(cells.elements, width)
        across = [_interpolation(subcarrier[symbol == s], width, is_linear) for s in own]
        pilots, time = np.arange(len(symbol)), _in_time(own, covered, *rule)
        matrix = sparse.block_diag(across, "csr") @ sparse.csr_array(
            (np.ones(len(pilots)), (pilots, cells.cell)), (len(pilots), len(cells.noise))
        )
        variances.append((time @ (matrix @ cells.noise)).reshape(-1, width))
        matrices.append((matrix if are_alike else time @ matrix) @ cells.weights)
    stacked = sparse.vstack(matrices, "csr").astype(np.complex64)
    by_element = np.arange(stacked.shape[0]).reshape(len(streams), -1).T.ravel()
    variance = np.stack(variances, -1).clip(0).astype(np.float32)
    time = _interpolation(symbols[0] if are_alike else np.arange(grid.symbols), *rule)
    return time.toarray(), stacked[by_element], variance


@kernel
def _apply(starts: Numbers, sources: Numbers, weights: Numbers, y: Numbers, out: Numbers) -> None:
    """The sparse product for each antenna, written with the streams last."""
    _, places, rx, tx = out.shape
    total = np.empty(rx, np.complex64)
    for slot in range(len(y)):
        for place in range(places):
            for t in range(tx):
                total[:] = 0
                for entry in range(starts[place * tx + t], starts[place * tx + t + 1]):
                    weight, source = weights[entry], np.uint64(sources[entry])
                    for r in range(rx):
                        total[r] += weight * y[slot, source, r]
                for r in range(rx):
                    out[slot, place, r, t] = total[r]
