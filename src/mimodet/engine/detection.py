"""What a detector returns, and how the beliefs in a Batch become decisions and LLRs."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimodet.common.arrays import Numbers
from mimodet.engine.chunks import Chunk
from mimodet.engine.loading import lane_prior
from mimodet.engine.request import Request
from mimodet.inference.alphabet import BITS, GRID, IS_REAL, KIND, MAX_MEAN, SIZE
from mimodet.inference.beliefs import about, score_levels
from mimodet.lanes.arrays import Array, part, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.bundles import Bundle
from mimodet.lanes.interleave import scatter, scatter_rows
from mimodet.lanes.maths import broadcast, clip, exp, log, maximum, minimum
from mimodet.lanes.simd import Lanes, where
from mimodet.modulation.alphabet import Alphabet
from mimodet.modulation.constellation import Modulation
from mimodet.runtime.compile import inline, kernel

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


def finished(found: Detection, scale: Numbers | None, may_lack_variance: bool) -> Detection:
    """Back from the constellations' standard form, and without variances that are all unknown."""
    variance = found.variance
    if may_lack_variance and variance is not None and variance.min() > UNKNOWN_VARIANCE / 2:
        found = replace(found, variance=None)
    if scale is None:
        return found
    found.estimate[...] *= scale
    if found.variance is not None:
        found.variance[...] = np.minimum(found.variance * abs(scale) ** 2, UNKNOWN_VARIANCE)
    return found


@dataclass(frozen=True, eq=False)
class _Labelling(Bundle):
    """For each of the n coordinates."""

    labels: Numbers  # [n, levels] as numbers that add up to a point's index
    edges: Numbers  # [n, levels] the midpoint between a level and the one below
    places: Numbers  # [n, bits + 1] of its bits among a vector's LLRs, ended by −1
    sides: Numbers  # [n, bits, levels] those at which a bit is 0, and then those at which it is 1


@lru_cache(maxsize=64)
def _labelling(alphabet: Alphabet, real: np.dtype[Any]) -> _Labelling:
    (n, most), widest = alphabet.labels.shape, int(alphabet.layout[:, BITS].max())
    edges, places = np.zeros((n, most), real), np.full((n, widest + 1), -1)
    sides = np.zeros((n, widest, most), np.uint16)
    for i, (start, size, _, _, bits, mask) in enumerate(alphabet.layout.tolist()):
        levels = alphabet.levels[start : start + size].astype(real)
        edges[i, 1:size] = (levels[1:] + levels[:-1]) / 2
        for count, place in enumerate(p for p in range(bits) if mask >> bits - 1 - p & 1):
            places[i, count] = i // 2 * widest + place
            is_set = alphabet.labels[i, :size] >> bits - 1 - place & 1
            sides[i, count, :size] = is_set.argsort(kind="stable")
    return _Labelling(np.array(alphabet.labels, real, order="C"), edges, places, sides)


def write_answers(
    found: Detection, batch: Batch, request: Request, chunk: Chunk, exact: bool, extrinsic: bool
) -> None:
    """Write a chunk's part of `found`. `exact` sums over levels, where max-log takes the best."""
    assert found.variance is not None
    table, rows, with_prior = (request.count, -1), chunk.positions, request.prior is not None
    labelling = _labelling(request.alphabet, request.real_dtype)
    variance = found.variance.reshape(table)
    estimate = found.estimate.reshape(table).view(variance.dtype)
    _decide(batch, labelling, with_prior, rows, found.indices.reshape(table), estimate, variance)
    if found.llr is not None and batch.llr.shape[0]:
        if extrinsic and with_prior:
            batch.llr.values[...] -= lane_prior(request, chunk).values
        scatter_rows(batch.llr, found.llr.reshape(table), rows)
    elif found.llr is not None:
        prior = lane_prior(request, chunk) if extrinsic and with_prior else batch.mean
        _demap(
            batch, labelling, exact, extrinsic and with_prior, prior, rows, found.llr.reshape(table)
        )
    for target, source in ((found.work, batch.work), (found.cut_short, batch.cut_short)):
        if target is not None:
            target.reshape(-1)[chunk.positions] = source.values


@inline
def _finite(x: Lanes) -> Lanes:
    return where(x == x, clip(x, -MAX_MEAN, MAX_MEAN), 0.0)


@kernel
def _decide(
    batch: Batch,
    labelling: _Labelling,
    with_prior: bool,
    rows: Numbers,
    indices: Numbers,
    estimates: Numbers,
    variances: Numbers,
) -> None:
    """Also makes the beliefs finite, whatever a diverging iteration left in them."""
    groups, run, n = batch.mean.shape
    room = real_zeros(batch.labels.shape[1], batch.levels)
    labels = labelling.labels
    edges = labelling.edges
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
                    real, imag = batch.variance[at][i], batch.variance[at][i + 1]
                else:
                    real, imag = 1.0 / precisions[i], 1.0 / precisions[i + 1]
                if about(batch, i, IS_REAL):
                    estimate[i + 1] = imag = 0.0
                variance[i >> 1] = minimum(real + imag, UNKNOWN_VARIANCE)
                if about(batch, i, KIND) == GRID and not with_prior:
                    real, imag = broadcast(labels[i, 0], real), broadcast(labels[i + 1, 0], real)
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
def _label_of_top(scores: Array, labels: Numbers) -> Lanes:
    top, label = scores[0], broadcast(labels[0], scores[0])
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
        zeros = zeros + exp(scores[sides[k]] - zero)
        ones = ones + exp(scores[sides[half + k]] - one)
    return one - zero + log(ones / zeros)


@kernel
def _demap(
    batch: Batch,
    labelling: _Labelling,
    exact: bool,
    is_relative: bool,
    prior: Array,
    rows: Numbers,
    table: Numbers,
) -> None:
    """If `is_relative`, the prior is taken off."""
    groups, run, n = batch.mean.shape
    room, llr = real_zeros(batch.labels.shape[1], prior), real_zeros(table.shape[1], prior)
    places, sides = labelling.places, labelling.sides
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
