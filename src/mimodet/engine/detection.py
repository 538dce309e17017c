"""What a detector returns, and how the beliefs in a Batch become decisions and LLRs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimodet.arrays import Numbers
from mimodet.engine.chunks import Chunk
from mimodet.engine.loading import lane_prior
from mimodet.engine.request import Request
from mimodet.kernels.alphabet import BITS, GRID, KIND, MASK, MAX_MEAN, TIED, level_number
from mimodet.kernels.arrays import Array, LaneArray, fill, part, real_zeros
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.beliefs import about, levels_of, mean_energy, score_levels
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.interleave import scatter_rows
from mimodet.kernels.maths import broadcast, clip, exp, first_lane, log, maximum, minimum
from mimodet.kernels.simd import Lanes, where
from mimodet.modulation.constellation import Modulation

_PRECISIONS = 1e-30, 1e20  # The least still tells the nearest point.
UNKNOWN_VARIANCE = 1e30


@dataclass(frozen=True, eq=False)
class Detection:
    """The decisions for a batch. `...` stands for the broadcast leading axes of y and H."""

    qam: Modulation
    indices: NDArray[np.int32]  # [..., tx] into qam.points
    estimate: Numbers  # [..., tx] x as estimated before slicing
    llr: Numbers | None = None  # [..., tx, bits_per_symbol] ln P(1)/P(0), with soft=True
    work: Numbers | None = None  # [...] iterations, sweeps or nodes, where they vary
    cut_short: NDArray[np.bool_] | None = None  # [...] where a search ran out of its budget
    variance: Numbers | None = None  # [..., tx] of the error in `estimate`

    @cached_property
    def symbols(self) -> Numbers:
        """`[..., tx]`"""
        return self.qam.to_symbols(self.indices, self.estimate.dtype)

    @cached_property
    def bits(self) -> NDArray[np.int8]:
        """`[..., tx, bits_per_symbol]`"""
        return self.qam.to_bits(self.indices)


class Response(NamedTuple):
    found: Detection
    seconds: float  # Of CPU time, on all threads.


def new_detection(request: Request, needs: Needs) -> Detection:
    shape, real = (*request.shape, request.tx), request.real_dtype
    return Detection(
        request.qam,
        np.empty(shape, np.int32),
        np.empty(shape, request.dtype),
        np.empty((*shape, request.qam.bits_per_symbol), real) if request.soft else None,
        np.zeros(request.shape, real) if Needs.WORK in needs else None,
        np.zeros(request.shape, bool) if Needs.CUT_SHORT in needs else None,
        np.empty(shape, real),
    )


def in_given_scale(found: Detection, scale: Numbers) -> Detection:
    """From the constellations' standard form."""
    found.estimate[...] *= scale
    if found.variance is not None:
        found.variance[...] = np.minimum(found.variance * abs(scale) ** 2, UNKNOWN_VARIANCE)
    return found


def write_answers(
    found: Detection, batch: Batch, request: Request, chunk: Chunk, exact: bool, extrinsic: bool
) -> None:
    """Write a chunk's part of `found`. `exact` sums over levels, where max-log takes the best."""
    groups, run, width = chunk.positions.shape
    rows, real = chunk.positions.reshape(-1, width), request.real_dtype

    def by_vector(array: LaneArray) -> Numbers:
        return array.values.reshape(len(rows), -1, width)

    def table(array: Any) -> Numbers:
        return array.reshape(request.count, -1)

    numbers = LaneArray(batch.mean.shape, real, width)
    variance = LaneArray((groups, run, request.tx), real, width)
    _decide(batch, request.prior is not None, numbers, variance)
    _write_indices(by_vector(numbers), rows, request.alphabet.labels, table(found.indices))
    scatter_rows(
        by_vector(batch.estimate), rows, table(found.estimate).view(found.estimate.real.dtype)
    )
    scatter_rows(by_vector(variance), rows, table(found.variance))
    if found.llr is not None:
        is_relative = extrinsic and request.prior is not None
        shape = groups, run, request.tx * request.qam.bits_per_symbol
        llr = lane_prior(request, chunk) if is_relative else LaneArray(shape, real, width)
        _demap(batch, exact, is_relative, llr)
        scatter_rows(by_vector(llr), rows, table(found.llr))
    for target, source in ((found.work, batch.work), (found.cut_short, batch.cut_short)):
        if target is not None:
            target.reshape(-1)[chunk.positions] = source.values


@inline
def _finite(x: Lanes) -> Lanes:
    return where(x == x, clip(x, -MAX_MEAN, MAX_MEAN), 0.0)


@kernel
def _decide(batch: Batch, with_prior: bool, numbers: Array, variance: Array) -> None:
    """Also makes the beliefs finite, whatever a diverging iteration left in them."""
    groups, run, n = numbers.shape
    room = real_zeros(batch.labels.shape[1], numbers)
    fill(variance, 0.0)
    for group in range(groups):
        for vector in range(run):
            means, precisions = batch.mean[group, vector], batch.precision[group, vector]
            for i in range(n):
                at = group, vector, i
                means[i], precisions[i] = _finite(means[i]), clip(precisions[i], *_PRECISIONS)
                batch.estimate[at] = _finite(batch.estimate[at]) if mean_energy(batch, i) else 0.0
                if mean_energy(batch, i):
                    own = batch.variance[at] if len(batch.variance) else 1.0 / precisions[i]
                    variance[group, vector, i // 2] += minimum(own, UNKNOWN_VARIANCE)
            for i in range(n):
                at, kind = (group, vector, i), about(batch, i, KIND)
                if kind == GRID and not with_prior:
                    numbers[at] = level_number(means[i], levels_of(batch, i))
                elif kind == TIED:
                    numbers[at] = 0.0
                else:
                    logits = batch.logits[at] if with_prior else part(room, 0, 0)
                    numbers[at] = _place_of_top(
                        score_levels(batch, i, means, precisions, logits, room)
                    )


@inline
def _place_of_top(scores: Array) -> Lanes:
    top, place = scores[0], broadcast(0.0, scores[0])
    for k in range(1, len(scores)):
        top, place = maximum(scores[k], top), where(scores[k] > top, k, place)
    return place


@kernel
def _write_indices(numbers: Numbers, rows: Numbers, labels: Numbers, table: NDArray[Any]) -> None:
    for i in range(len(numbers)):
        for lane in range(numbers.shape[2]):
            row = np.uint64(rows[i, lane])  # Unsigned indices skip Numba's test for negatives.
            for k in range(table.shape[1]):
                real, imag = numbers[i, 2 * k, lane], numbers[i, 2 * k + 1, lane]
                table[row, k] = labels[2 * k, np.uint32(real)] | labels[2 * k + 1, np.uint32(imag)]


@inline
def _evidence(scores: Array, labels: Array, mask: int, value: int, exact: bool) -> Lanes:
    """ln Σ p over the levels whose label has `value` under `mask`."""
    top = broadcast(-1e36, scores[0])
    for k in range(len(scores)):
        if first_lane(labels[k]) & mask == value:
            top = maximum(scores[k], top)
    if not exact or len(scores) == 2:
        return top
    total = broadcast(0.0, top)
    for k in range(len(scores)):
        if first_lane(labels[k]) & mask == value:
            total += exp(scores[k] - top)
    return top + log(total)


@kernel
def _demap(batch: Batch, exact: bool, is_relative: bool, llr: Array) -> None:
    """If `is_relative`, `llr` comes with the prior, which is taken off."""
    groups, run, n = batch.mean.shape
    room, widest = real_zeros(batch.labels.shape[1], llr), 2 * llr.shape[2] // n
    for group in range(groups):
        for vector in range(run):
            means, precisions = batch.mean[group, vector], batch.precision[group, vector]
            for i in range(n):
                bits, own = about(batch, i, BITS), part(llr[group, vector], i // 2 * widest, widest)
                for place in range(bits, widest):
                    own[place] = 0.0
                if not about(batch, i, MASK):
                    continue
                logits, labels = batch.logits[group, vector, i], batch.labels[i]
                scores = score_levels(batch, i, means, precisions, logits, room)
                for place in range(bits):
                    mask = 1 << bits - 1 - place
                    if about(batch, i, MASK) & mask:
                        one = _evidence(scores, labels, mask, mask, exact)
                        ratio = one - _evidence(scores, labels, mask, 0, exact)
                        own[place] = ratio - own[place] if is_relative else ratio
