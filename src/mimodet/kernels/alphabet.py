"""Beliefs about one real coordinate: ln p(level) = −precision·(level − mean)²/2 + logits[level].

Empty `logits` stand for a uniform prior.
"""

from mimodet.kernels.arrays import Array
from mimodet.kernels.compile import inline
from mimodet.kernels.maths import broadcast, clip, exp, fma, maximum, rint
from mimodet.kernels.simd import Lanes, where

MAX_MEAN = 1e6  # A mean is clipped here, far outside any constellation, before it can overflow.


@inline
def level_number(x: Lanes, levels: Array) -> Lanes:
    """Which level is nearest, counting from zero."""
    last = len(levels) - 1
    return clip(rint((x - levels[0]) / (levels[1] - levels[0])), 0.0, last)


@inline
def level_at(number: Lanes, levels: Array) -> Lanes:
    return fma(number, levels[1] - levels[0], levels[0])


@inline
def nearest(x: Lanes, levels: Array) -> Lanes:
    return level_at(level_number(x, levels), levels)


@inline
def log_ratio(level: Lanes, other: Lanes, mean: Lanes, precision: Lanes) -> Lanes:
    """The Gaussian part of ln p(level) − ln p(other), without subtracting large squares."""
    return precision * (level - other) * (mean - 0.5 * (level + other))


@inline
def likeliest(mean: Lanes, precision: Lanes, levels: Array, logits: Array) -> tuple[Lanes, Lanes]:
    """The most probable level, and its logit."""
    best = closest = nearest(mean, levels)
    logit, top = broadcast(0.0, mean), broadcast(-1e30, mean)
    for k in range(len(logits)):
        score = log_ratio(levels[k], closest, mean, precision) + logits[k]
        best, logit = where(score > top, levels[k], best), where(score > top, logits[k], logit)
        top = maximum(score, top)
    return best, logit


@inline
def moments(mean: Lanes, precision: Lanes, levels: Array, logits: Array) -> tuple[Lanes, Lanes]:
    """The belief's mean and variance. Sums are centred on the best level, to keep their digits."""
    mean = clip(mean, -MAX_MEAN, MAX_MEAN)
    best, best_logit = likeliest(mean, precision, levels, logits)
    total = first = second = broadcast(0.0, mean)
    for k in range(len(levels)):
        score = log_ratio(levels[k], best, mean, precision)
        if len(logits):
            score += logits[k] - best_logit
        weight, offset = exp(-maximum(-score, 0.0)), levels[k] - best
        total += weight
        first = fma(weight, offset, first)
        second = fma(weight * offset, offset, second)
    scale = 1.0 / total
    shift = first * scale
    return best + shift, maximum(second * scale - shift * shift, 0.0)
