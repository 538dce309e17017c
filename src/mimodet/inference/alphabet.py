"""Beliefs about one real coordinate: ln p(level) = −precision·(level − mean)²/2 + logits[level].

Empty `logits` stand for a uniform prior.
"""

from mimodet.lanes.arrays import Array
from mimodet.lanes.maths import broadcast, clip, exp, fma, maximum, minimum, rint
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import inline

MAX_MEAN = 1e6  # A mean is clipped here, far outside any constellation, before it can overflow.

# Kinds of coordinates: one with even, rising levels of its own; a real one whose level k goes with
# level k of the imaginary one after it, and whose logits are those of the points; and that one.
GRID, LEADING, TIED = range(3)
# What a layout says of a coordinate: where its levels begin, how many there are, its kind, whether
# its stream is real, that stream's bits per symbol, and a mask of those that it carries.
START, SIZE, KIND, IS_REAL, BITS, MASK = range(6)


@inline
def level_step(levels: Array) -> Lanes:
    return levels[1] - levels[0] if len(levels) > 1 else broadcast(1.0, levels[0])


@inline
def level_number(x: Lanes, levels: Array) -> Lanes:
    """Which level is nearest, counting from zero."""
    return clip(rint((x - levels[0]) / level_step(levels)), 0.0, len(levels) - 1)


@inline
def level_at(number: Lanes, levels: Array) -> Lanes:
    return fma(number, level_step(levels), levels[0])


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
    for k in range(len(levels) if len(logits) else 0):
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
    slope, curve = precision * (mean - best), -0.5 * precision
    for k in range(len(levels)):
        offset = levels[k] - best
        score = offset * fma(curve, offset, slope)  # The `log_ratio` to the best.
        if len(logits):
            score += logits[k] - best_logit
        weight = exp(minimum(score, 0.0))
        total += weight
        first = fma(weight, offset, first)
        second = fma(weight * offset, offset, second)
    scale = 1.0 / total
    shift = first * scale
    return best + shift, maximum(second * scale - shift * shift, 0.0)
