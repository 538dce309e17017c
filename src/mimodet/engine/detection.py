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
from mimodet.kernels.alphabet import BITS, GRID, IS_REAL, KIND, MASK, MAX_MEAN, SIZE
from mimodet.kernels.arrays import Array, part, real_zeros
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.beliefs import about, levels_of, score_levels
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.interleave import scatter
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
        variance=np.empty(shape, real),
        **no_effort(request.shape, real, needs),
    )


def no_effort(shape: tuple[int, ...], real: np.dtype[Any], needs: Needs) -> dict[str, Any]:
    """The `work` and `cut_short` of a detector with these needs, before it has run."""
    return {
        "work": np.zeros(shape, real) if Needs.WORK in needs else None,
        "cut_short": np.zeros(shape, bool) if Needs.CUT_SHORT in needs else None,
    }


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

    def table(array: Any) -> Numbers:
        return array.reshape(request.count, -1)

    variance, with_prior = table(found.variance), request.prior is not None
    estimate = table(found.estimate).view(variance.dtype)
    _decide(batch, with_prior, chunk.positions, table(found.indices), estimate, variance)
    if found.llr is not None:
        prior = lane_prior(request, chunk) if extrinsic and with_prior else batch.mean
        _demap(batch, exact, extrinsic and with_prior, prior, chunk.positions, table(found.llr))
    for target, source in ((found.work, batch.work), (found.cut_short, batch.cut_short)):
        if target is not None:
            target.reshape(-1)[chunk.positions] = source.values


@inline
def _finite(x: Lanes) -> Lanes:
    return where(x == x, clip(x, -MAX_MEAN, MAX_MEAN), 0.0)


@kernel
def _decide(
    batch: Batch,
    with_prior: bool,
    rows: Numbers,
    indices: Numbers,
    estimates: Numbers,
    variances: Numbers,
) -> None:
    """Also makes the beliefs finite, whatever a diverging iteration left in them."""
    groups, run, n = batch.mean.shape
    room, (labels, edges) = real_zeros(batch.labels.shape[1], batch.levels), _label_tables(batch)
    index, variance = real_zeros(n // 2, room), real_zeros(n // 2, room)
    for group in range(groups):
        for vector in range(run):
            at = group, vector
            means, precisions, estimate = batch.mean[at], batch.precision[at], batch.estimate[at]
            for i in range(n):
                means[i], precisions[i] = _finite(means[i]), clip(precisions[i], *_PRECISIONS)
            for i in range(0, n, 2):
                estimate[i], estimate[i + 1] = _finite(estimate[i]), _finite(estimate[i + 1])
                if len(batch.variance):
                    real, imag = (
                        batch.variance[group, vector, i],
                        batch.variance[group, vector, i + 1],
                    )
                else:
                    real, imag = 1.0 / precisions[i], 1.0 / precisions[i + 1]
                if about(batch, i, IS_REAL):
                    estimate[i + 1] = imag = 0.0
                variance[i >> 1] = minimum(real + imag, UNKNOWN_VARIANCE)
                if about(batch, i, KIND) == GRID and not with_prior:
                    real, imag = labels[i, 0], labels[i + 1, 0]
                    for k in range(1, about(batch, i, SIZE)):
                        real = where(means[i] > edges[i, k], labels[i, k], real)
                    for k in range(1, about(batch, i + 1, SIZE)):
                        imag = where(means[i + 1] > edges[i + 1, k], labels[i + 1, k], imag)
                    index[i >> 1] = real + imag
                    continue
                index[i >> 1] = 0.0
                for j in range(i, i + 1 + (about(batch, i, KIND) == GRID)):
                    logits = batch.logits[group, vector, j] if with_prior else part(room, 0, 0)
                    scores = score_levels(batch, j, means, precisions, logits, room)
                    index[i >> 1] += _label_of_top(scores, labels[j])
            scatter(index, indices, rows[at])
            scatter(estimate, estimates, rows[at])
            scatter(variance, variances, rows[at])


@inline
def _label_tables(batch: Batch) -> tuple[Array, Array]:
    """Each level's label, and the midpoint between it and the level below."""
    labels = real_zeros(batch.labels.shape, batch.levels)
    edges = real_zeros(batch.labels.shape, batch.levels)
    for i in range(len(labels)):
        levels = levels_of(batch, i)
        for k in range(len(levels)):
            labels[i, k] = first_lane(batch.labels[i, k])
            edges[i, k] = 0.5 * (levels[k] + levels[max(k - 1, 0)])
    return labels, edges


@inline
def _label_of_top(scores: Array, labels: Array) -> Lanes:
    top, label = scores[0], labels[0]
    for k in range(1, len(scores)):
        top, label = maximum(scores[k], top), where(scores[k] > top, labels[k], label)
    return label


@inline
def _bit_llr(scores: Array, sides: Numbers, exact: bool) -> Lanes:
    """`sides` lists the levels at which the bit is 0, and then those at which it is 1."""
    half = len(scores) >> 1
    zero, one = scores[sides[0]], scores[sides[half]]
    for k in range(1, half):
        zero, one = maximum(scores[sides[k]], zero), maximum(scores[sides[half + k]], one)
    if not exact or half == 1:
        return one - zero
    zeros = ones = broadcast(0.0, one)
    for k in range(half):
        zeros, ones = (
            zeros + exp(scores[sides[k]] - zero),
            ones + exp(scores[sides[half + k]] - one),
        )
    return one - zero + log(ones / zeros)


@inline
def _bit_tables(batch: Batch, widest: int) -> tuple[Numbers, Numbers]:
    """For each coordinate's bits: their places among a vector's LLRs, ended by −1, and sides."""
    n, most = batch.labels.shape
    places, sides = np.full((n, widest + 1), -1), np.zeros((n, widest, most), np.uint16)
    for i in range(n):
        bits, count = about(batch, i, BITS), 0
        for place in range(bits):
            mask = about(batch, i, MASK) & 1 << bits - 1 - place
            if mask:
                places[i, count], zeros, ones = (
                    i // 2 * widest + place,
                    0,
                    about(batch, i, SIZE) // 2,
                )
                for k in range(about(batch, i, SIZE)):
                    is_set = first_lane(batch.labels[i, k]) & mask != 0
                    sides[i, count, ones if is_set else zeros] = k
                    zeros, ones = zeros + (not is_set), ones + is_set
                count += 1
    return places, sides


@kernel
def _demap(
    batch: Batch, exact: bool, is_relative: bool, prior: Array, rows: Numbers, table: Numbers
) -> None:
    """If `is_relative`, the prior is taken off."""
    groups, run, n = batch.mean.shape
    room, llr = real_zeros(batch.labels.shape[1], prior), real_zeros(table.shape[1], prior)
    places, sides = _bit_tables(batch, 2 * len(llr) // n)
    for group in range(groups):
        for vector in range(run):
            means, precisions = batch.mean[group, vector], batch.precision[group, vector]
            for i in range(n):
                if places[i, 0] >= 0:
                    logits, bit = batch.logits[group, vector, i], 0
                    scores = score_levels(batch, i, means, precisions, logits, room)
                    while places[i, bit] >= 0:
                        place, ratio = places[i, bit], _bit_llr(scores, sides[i, bit], exact)
                        llr[place] = ratio - prior[group, vector, place] if is_relative else ratio
                        bit += 1
            scatter(llr, table, rows[group, vector])
