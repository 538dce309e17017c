"""LLRs that allow for the vectors which a sampler never saw.

A few candidates overstate their own certainty, most of all when the chain has stalled. So their
marginals are mixed with LMMSE's, which stand for all other vectors. Each side weighs as much as it
explains y: the best candidate by exp(−cost/σ²)/Mᵗˣ, and the rest by y's density for a Gaussian x.
"""

import math

from mimodet.algebra.cholesky import factorise, inverse_pivot, new_factor, solve
from mimodet.algebra.products import inner
from mimodet.inference.alphabet import KIND, MAX_MEAN, SIZE, TIED
from mimodet.inference.beliefs import about, score_levels
from mimodet.inference.cavity import cavity, rounding_floor
from mimodet.lanes.arrays import Array, as_real, copy, fill, part, real_zeros, zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import any_lane, broadcast, clip, exp, log, maximum
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import inline, kernel


@kernel
def allow_for_unvisited(batch: Batch, limit: float) -> None:
    """`batch.logits` comes with the candidates' logits, and `batch.cost` with the decision's."""
    groups, run, tx = batch.matched.shape
    x = zeros(batch.gram.shape[1], batch.gram)
    means, precisions = real_zeros(2 * tx, x), real_zeros(2 * tx, x)
    loading, inverse = real_zeros(len(x), x), real_zeros(len(x), x)
    factor, room, log_vectors = new_factor(x), real_zeros(batch.labels.shape[1], x), 0.0
    for i in range(2 * tx):
        log_vectors += math.log(about(batch, i, SIZE)) * (about(batch, i, KIND) != TIED)
    for group in range(groups):
        gram, factored, log_determinant = batch.gram[group], -1.0, 0.0
        for vector in range(run):
            noise, matched = batch.noise[group, vector], batch.matched[group, vector]
            if any_lane(noise != factored):
                factored, log_determinant = noise, broadcast(0.0, noise)  # Of I + HᴴH/σ².
                for i in range(len(x)):
                    loading[i] = maximum(noise, rounding_floor(gram[i, i]))
                factorise(factor, gram, loading, inverse)
                for i in range(tx):
                    log_determinant -= 2.0 * log(inverse_pivot(factor, len(x), i)) + log(loading[i])
            fill(x, 0.0)
            copy(x, matched)
            solve(factor, x)
            energy = batch.energy[group, vector]
            excess = batch.cost[group, vector] - (energy - inner(matched, x))
            misfit = excess / maximum(noise, rounding_floor(energy))
            log_odds = clip(misfit - log_determinant + log_vectors, -MAX_MEAN, MAX_MEAN)
            for i in range(2 * tx):
                mean, gain = cavity(as_real(x)[i], inverse[i // 2], loading[i // 2], 0.0)
                means[i], precisions[i] = (
                    clip(mean, -MAX_MEAN, MAX_MEAN),
                    2.0 * gain / loading[i // 2],
                )
            for i in range(2 * tx):
                if about(batch, i, KIND) != TIED:
                    gaussian = score_levels(batch, i, means, precisions, part(room, 0, 0), room)
                    logits = part(batch.logits[group, vector, i], 0, len(gaussian))
                    _mix(logits, gaussian, log_odds, limit)


@inline
def _log_add(a: Lanes, b: Lanes) -> Lanes:
    return maximum(a, b) + log(1.0 + exp(-abs(a - b)))


@inline
def _log_total(logits: Array) -> Lanes:
    total = logits[0]
    for k in range(1, len(logits)):
        total = _log_add(total, logits[k])
    return total


@inline
def _mix(logits: Array, other: Array, log_odds: Lanes, limit: float) -> None:
    """`logits` is zero at the decision alone, which stays the likeliest."""
    at_decision = other[0]
    for k in range(len(logits)):
        at_decision = where(logits[k] == 0.0, other[k], at_decision)
    for k in range(len(logits)):
        other[k] -= at_decision
    shift = clip(log_odds + _log_total(logits) - _log_total(other), -1e4, 1e4)
    at_best = _log_add(broadcast(0.0, shift), shift)
    for k in range(len(logits)):
        behind = clip(at_best - _log_add(logits[k], other[k] + shift), min(1e-3, limit), limit)
        logits[k] = where(logits[k] == 0.0, 0.0, -behind)
