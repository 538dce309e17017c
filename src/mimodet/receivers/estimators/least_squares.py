"""Least squares at the pilots, and interpolation between them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from mimodet.arrays import Numbers
from mimodet.channels.slots import SlotChannel
from mimodet.kernels.compile import kernel
from mimodet.modulation.grid import Grid, cells_of
from mimodet.receivers.estimators.base import ChannelEstimate, Estimator, Slots


@dataclass(frozen=True)
class LeastSquares(Estimator):
    """Least squares, then linear interpolation: across subcarriers, and then across symbols.

    The variance is that of the noise at the pilots, interpolated likewise, as in Sionna.
    """

    name = "ls"
    _spellings: ClassVar[tuple[str, ...]] = ("lslinear", "lslin", "linear")
    _is_linear: ClassVar[bool] = True

    def estimate(self, slots: Slots) -> ChannelEstimate:
        time, matrix, variance = _filter(slots.grid, self._is_linear)
        (count, _, subcarriers, rx), tx = slots.y.shape, variance.shape[-1]
        terms = np.empty((count, time.shape[1], subcarriers, rx, tx), np.complex64)
        y, out = slots.y.reshape(count, -1, rx), terms.reshape(count, -1, rx, tx)
        _apply(matrix.indptr, matrix.indices, matrix.data, y, out)
        variance = variance * np.asarray(slots.noise_var, np.float32)[:, None, None, None]
        return ChannelEstimate.of(slots, SlotChannel.of(time, terms), variance)


@dataclass(frozen=True)
class Nearest(LeastSquares):
    """Least squares, with the nearest pilot's estimate on every element."""

    name = "ls-nearest"
    _spellings = ("nearest", "lsnn", "nn")
    _is_linear = False


def _interpolation(known: Numbers, count: int, is_linear: bool) -> Any:
    """Sparse [count, len(known)]. A line goes on past the ends."""
    from scipy import sparse

    wanted, last = np.arange(count), len(known) - 1
    left = (known.searchsorted(wanted) - 1).clip(0, max(last - 1, 0))
    right = np.minimum(left + 1, last)
    share = (wanted - known[left]) / np.maximum(known[right] - known[left], 1) * (right > left)
    share = share if is_linear else 1.0 * (share > 0.5)
    entries = np.r_[1 - share, share], (np.r_[wanted, wanted], np.r_[left, right])
    return sparse.csr_array(entries, (count, len(known)))


@lru_cache(maxsize=8)
def _filter(grid: Grid, is_linear: bool) -> tuple[Numbers, Any, Numbers]:
    """The time weights, a sparse matrix from y to [terms, subcarriers, tx], and the variance."""
    from scipy import sparse

    streams, width = cells_of(grid, grid.cover), grid.subcarriers
    symbols = [np.unique(cells.elements // width) for cells in streams]
    times = [_interpolation(own, grid.symbols, is_linear) for own in symbols]
    are_alike = all(np.array_equal(own, symbols[0]) for own in symbols)
    matrices, variances = [], []
    for cells, own, time in zip(streams, symbols, times, strict=True):
        symbol, subcarrier = np.divmod(cells.elements, width)
        across = [_interpolation(subcarrier[symbol == s], width, is_linear) for s in own]
        across = sparse.block_diag(across, "csr")
        variances.append(time @ (across @ cells.noise[cells.cell]).reshape(len(own), width))
        pilots = np.arange(len(symbol))
        matrix = across @ sparse.csr_array(
            (np.ones(len(pilots)), (pilots, cells.cell)), (len(pilots), len(cells.noise))
        )
        matrix = matrix if are_alike else sparse.kron(time, sparse.eye_array(width)) @ matrix
        matrices.append(matrix @ cells.weights)
    stacked = sparse.vstack(matrices, "csr").astype(np.complex64)
    by_element = np.arange(stacked.shape[0]).reshape(len(streams), -1).T.ravel()
    variance = np.stack(variances, -1).clip(0).astype(np.float32)
    return times[0].toarray() if are_alike else np.eye(grid.symbols), stacked[by_element], variance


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
