"""Exact marginals of one or two streams, in lanes.

Given a point of one stream, the other's two axes do not interfere. So each point costs a sum over
the levels of each axis, rather than over all pairs of points.
"""

from mimodet.engine.formulas import Steps
from mimodet.inference.alphabet import GRID, KIND, SIZE
from mimodet.inference.beliefs import about, levels_of, soften
from mimodet.inference.cavity import rounding_floor
from mimodet.lanes.arrays import Array, fill, part, real_zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import broadcast, conj, exp, fma, log, make_complex, maximum
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import inline, kernel

MOST_STREAMS = 2


def cost_of_marginals(steps: Steps, points: int) -> float:
    """Each point of a stream pulls on the other's levels, and joins two sums."""
    other = (steps.tx - 1) * (5 + steps.levels)
    return 2 * steps.levels + steps.tx * points * (other + 4) + steps.posterior


@kernel
def marginalise(batch: Batch, with_prior: bool, summed: bool, points: int) -> None:
    """Without `summed`, a level has the score of its best vector, as max-log LLRs need."""
    groups, run, n = batch.mean.shape
    base = real_zeros(batch.labels.shape, batch.levels)
    marginals = real_zeros(base.shape, base)
    joint, room = real_zeros((2, points), base), real_zeros(base.shape[1], base)
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            at, noise = (group, vector), batch.noise[group, vector]
            scale = 1.0 / maximum(noise, rounding_floor(gram[0, 0] + gram[1, 1]))
            for i in range(n):
                gain, matched = gram[i >> 1, i >> 1].real * scale, batch.matched[at][i >> 1] * scale
                _score_alone(batch, i, gain, matched, base[i])
                for k in range(about(batch, i, SIZE) if with_prior else 0):
                    base[i, k] += batch.logits[at][i, k]
            for i in range(0, n, 2):
                coupling = (conj(gram[1, 0]) if i else gram[1, 0]) * (-2.0 * scale)
                _one_stream(batch, i, coupling, base, summed, joint, room, marginals)
            fill(batch.precision[at], 0.0)
            for i in range(n):
                _adopt(batch, i, marginals, batch.mean[at], batch.logits[at])
            beliefs = batch.mean[at], batch.precision[at], marginals
            soften(batch, *beliefs, batch.estimate[at], batch.variance[at])


@inline
def _score_alone(batch: Batch, i: int, gain: Lanes, matched: Lanes, out: Array) -> None:
    """Each level's log likelihood without the other stream. A leading one stands for its point."""
    levels, aim = levels_of(batch, i), 2.0 * (matched.imag if i & 1 else matched.real)
    for k in range(len(levels)):
        out[k] = levels[k] * (aim - gain * levels[k])
    if about(batch, i, KIND) != GRID and not i & 1:
        levels = levels_of(batch, i + 1)
        for k in range(len(levels)):
            out[k] += levels[k] * (2.0 * matched.imag - gain * levels[k])


@inline
def _one_stream(
    batch: Batch,
    i: int,
    coupling: Lanes,
    base: Array,
    summed: bool,
    joint: Array,
    room: Array,
    marginals: Array,
) -> None:
    """For the stream whose real coordinate is i. A point weighs joint[1]·exp(joint[0])."""
    real, imag = levels_of(batch, i), levels_of(batch, i + 1)
    is_grid, scores, factors = about(batch, i, KIND) == GRID, joint[0], joint[1]
    columns = len(imag) if is_grid else 1
    for k in range(len(real)):
        for m in range(columns):
            top, total = broadcast(0.0, coupling), broadcast(1.0, coupling)
            if len(base) > 2:
                pull = coupling * make_complex(real[k], imag[m if is_grid else k])
                top, total = _evidence(batch, 2 - i, pull, base, summed, room)
            top += base[i, k] + base[i + 1, m] if is_grid else base[i, k]
            scores[k * columns + m], factors[k * columns + m] = top, total
    for k in range(len(real)):
        marginals[i, k] = _log_total(scores, factors, k * columns, 1, columns, summed)
    for m in range(columns if is_grid else 0):
        marginals[i + 1, m] = _log_total(scores, factors, m, columns, len(real), summed)


@inline
def _evidence(
    batch: Batch, i: int, pull: Lanes, base: Array, summed: bool, room: Array
) -> tuple[Lanes, Lanes]:
    """The sum over a stream's points x, whose scores gain Re(pull·x̄): its top, and a factor."""
    real, imag = levels_of(batch, i), levels_of(batch, i + 1)
    for k in range(len(real)):
        room[k] = fma(pull.real, real[k], base[i, k])
    if about(batch, i, KIND) != GRID:
        for k in range(len(real)):
            room[k] = fma(pull.imag, imag[k], room[k])
        return _top_and_total(part(room, 0, len(real)), summed)
    top, total = _top_and_total(part(room, 0, len(real)), summed)
    for k in range(len(imag)):
        room[k] = fma(pull.imag, imag[k], base[i + 1, k])
    other_top, other_total = _top_and_total(part(room, 0, len(imag)), summed)
    return top + other_top, total * other_total


@inline
def _top_and_total(scores: Array, summed: bool) -> tuple[Lanes, Lanes]:
    """The top score needs no exp: each step takes that of the lesser of a score and the top."""
    top, total = scores[0], broadcast(1.0, scores[0])
    for k in range(1, len(scores)):
        if summed:
            lesser = exp(-abs(scores[k] - top))
            total = where(scores[k] > top, fma(total, lesser, 1.0), total + lesser)
        top = maximum(scores[k], top)
    return top, total


@inline
def _log_total(
    scores: Array, factors: Array, first: int, step: int, count: int, summed: bool
) -> Lanes:
    top, total = scores[first], factors[first]
    for n in range(1, count):
        score, factor = scores[first + n * step], factors[first + n * step]
        if summed:
            lesser = exp(-abs(score - top))
            total = where(score > top, fma(total, lesser, factor), fma(factor, lesser, total))
        top = maximum(score, top)
    return top + log(total)


@inline
def _adopt(batch: Batch, i: int, marginals: Array, means: Array, logits: Array) -> None:
    """The likeliest level, and logits if there is room. A tied coordinate has its leader's."""
    levels, own = levels_of(batch, i), marginals[i if about(batch, i, KIND) == GRID else i & ~1]
    top, means[i] = own[0], levels[0]
    for k in range(1, len(levels)):
        top, means[i] = maximum(own[k], top), where(own[k] > top, levels[k], means[i])
    for k in range(len(levels)):
        own[k] -= top
    for k in range(min(len(levels), logits.shape[1])):
        logits[i, k] = own[k]
