"""What a detector returns, and how the beliefs in a Batch become decisions and LLRs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimodet.arrays import Numbers
from mimodet.engine.chunks import Chunk
from mimodet.engine.problem import prior_llrs
from mimodet.engine.request import Request
from mimodet.kernels.alphabet import MAX_MEAN, level_number, likeliest, log_ratio, nearest
from mimodet.kernels.arrays import Array, LaneArray, real_zeros
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.interleave import scatter_rows
from mimodet.kernels.maths import broadcast, clip, exp, log, maximum
from mimodet.kernels.simd import Lanes, where
from mimodet.modulation.qam import QAM

_MAX_PRECISION = 1e20


@dataclass(frozen=True, eq=False)
class Detection:
    """The decisions for a batch. `...` stands for the broadcast leading axes of y and H."""

    qam: QAM
    indices: NDArray[np.int32]  # [..., tx] into qam.points
    estimate: Numbers  # [..., tx] x as estimated before slicing
    llr: Numbers | None = None  # [..., tx, bits_per_symbol] ln P(1)/P(0), with soft=True
    work: Numbers | None = None  # [...] iterations, sweeps or nodes, where they vary
    cut_short: NDArray[np.bool_] | None = None  # [...] where a search ran out of its budget

    @cached_property
    def symbols(self) -> Numbers:
        """`[..., tx]`"""
        return self.qam.points.astype(self.estimate.dtype).take(self.indices)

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
    )


def write_answers(
    found: Detection, batch: Batch, request: Request, chunk: Chunk, exact: bool, extrinsic: bool
) -> None:
    """Write a chunk's part of `found`. `exact` sums over levels, where max-log takes the best."""
    groups, run, width = chunk.positions.shape
    rows, labels = chunk.positions.reshape(-1, width), request.qam._labels

    def by_vector(array: LaneArray) -> Numbers:
        return array.values.reshape(len(rows), -1, width)

    def table(array: Numbers) -> Numbers:
        return array.reshape(request.count, -1)

    numbers = LaneArray(batch.mean.shape, request.real_dtype, width)
    _decide(batch, request.prior is not None, numbers)
    _write_indices(by_vector(numbers), rows, labels, table(found.indices))
    estimate = table(found.estimate)
    scatter_rows(by_vector(batch.estimate), rows, estimate.view(estimate.real.dtype))
    if found.llr is not None:
        llr = LaneArray((groups, run, *found.llr.shape[-2:]), request.real_dtype, width)
        _demap(batch, labels, exact, llr)
        prior = prior_llrs(request, chunk.positions) if extrinsic else None
        if prior is not None:
            llr.values -= np.moveaxis(prior, 2, -1)
        scatter_rows(by_vector(llr), rows, table(found.llr))
    for target, source in ((found.work, batch.work), (found.cut_short, batch.cut_short)):
        if target is not None:
            target.reshape(-1)[chunk.positions] = source.values


@inline
def _finite(x: Lanes) -> Lanes:
    return where(x == x, clip(x, -MAX_MEAN, MAX_MEAN), 0.0)


@kernel
def _decide(batch: Batch, with_prior: bool, numbers: Array) -> None:
    """Also makes the beliefs finite, whatever a diverging iteration left in them."""
    groups, run, n = numbers.shape
    for group in range(groups):
        for vector in range(run):
            for i in range(n):
                at = group, vector, i
                batch.estimate[at] = _finite(batch.estimate[at])
                batch.mean[at] = best = _finite(batch.mean[at])
                batch.precision[at] = precision = clip(batch.precision[at], 0.0, _MAX_PRECISION)
                if with_prior:
                    best = likeliest(best, precision, batch.levels, batch.logits[at])[0]
                numbers[at] = level_number(best, batch.levels)


@kernel
def _write_indices(numbers: Numbers, rows: Numbers, labels: Numbers, table: NDArray[Any]) -> None:
    for i in range(len(numbers)):
        for lane in range(numbers.shape[2]):
            row = np.uint64(rows[i, lane])  # Unsigned indices skip Numba's test for negatives.
            for k in range(table.shape[1]):
                real, imag = numbers[i, 2 * k, lane], numbers[i, 2 * k + 1, lane]
                table[row, k] = 2 * labels[np.uint32(real)] + labels[np.uint32(imag)]


@inline
def _evidence(scores: Array, labels: Numbers, mask: int, value: int, exact: bool) -> Lanes:
    """ln Σ p over the levels whose label has `value` under `mask`."""
    top = broadcast(-1e36, scores[0])
    for k in range(len(scores)):
        if labels[k] & mask == value:
            top = maximum(scores[k], top)
    if not exact:
        return top
    total = broadcast(0.0, top)
    for k in range(len(scores)):
        if labels[k] & mask == value:
            total += exp(scores[k] - top)
    return top + log(total)


@kernel
def _demap(batch: Batch, labels: Numbers, exact: bool, llr: Array) -> None:
    groups, run, tx, bits = llr.shape
    levels = batch.levels
    scores = real_zeros(len(levels), levels)
    for group in range(groups):
        for vector in range(run):
            for i in range(2 * tx):
                at = group, vector, i
                mean, logits = batch.mean[at], batch.logits[at]
                closest = nearest(mean, levels)
                for k in range(len(levels)):
                    scores[k] = log_ratio(levels[k], closest, mean, batch.precision[at])
                for k in range(len(logits)):
                    scores[k] += logits[k]
                for bit in range(0, bits, 2):  # Bits alternate between the two axes.
                    mask = 1 << (bits - 2 - bit)
                    one = _evidence(scores, labels, mask, mask, exact)
                    zero = _evidence(scores, labels, mask, 0, exact)
                    llr[group, vector, i // 2, bit + i % 2] = one - zero
