"""Beliefs about a whole vector, whatever constellation each stream has.

`means` and `precisions` are [n], and `logits` [n, levels or 0], as in a Batch.
"""

from mimodet.inference.alphabet import (
    GRID,
    IS_REAL,
    KIND,
    LEADING,
    MAX_MEAN,
    SIZE,
    START,
    log_ratio,
    moments,
    nearest,
)
from mimodet.lanes.arrays import Array, fill, part, real_zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import broadcast, clip, exp, first_lane, fma, make_complex, maximum
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import helper, inline, kernel


@inline
def about(batch: Batch, i: int, column: int) -> int:
    """What the layout says of coordinate i."""
    return first_lane(batch.layout[i, column]) + 0


@inline
def levels_of(batch: Batch, i: int) -> Array:
    return part(batch.levels, about(batch, i, START), about(batch, i, SIZE))


@inline
def mean_energy(batch: Batch, i: int) -> float:
    """Of coordinate i, as a linear filter assumes it."""
    return 1.0 - (i & 1) if about(batch, i, IS_REAL) else 0.5


@inline
def _point_score(
    real: Array, imag: Array, k: int, mean: Lanes, precision: Lanes, logits: Array
) -> Lanes:
    score = log_ratio(real[k], 0.0, mean.real, precision.real)
    score += log_ratio(imag[k], 0.0, mean.imag, precision.imag)
    return score + logits[k] if len(logits) else score


@inline
def likeliest_point(
    real: Array, imag: Array, mean: Lanes, precision: Lanes, logits: Array
) -> tuple[Lanes, Lanes, Lanes]:
    """The point, its number and its score. The precisions of the two parts come as complex."""
    best, number, top = mean, broadcast(0.0, mean), broadcast(-1e36, mean)
    for k in range(len(real)):
        score = _point_score(real, imag, k, mean, precision, logits)
        best = where(score > top, make_complex(real[k], imag[k]), best)
        number, top = where(score > top, k, number), maximum(score, top)
    return best, number, top


@inline
def pair(values: Array, i: int) -> Lanes:
    """A stream's two coordinates as one complex number."""
    return make_complex(values[i], values[i + 1])


@inline
def score_levels(
    batch: Batch, i: int, means: Array, precisions: Array, logits: Array, room: Array
) -> Array:
    """ln p of each level, up to a constant. Coordinate i is not tied, and `logits` are its own."""
    levels = levels_of(batch, i)
    scores = part(room, 0, len(levels))
    if about(batch, i, KIND) == GRID:
        closest = nearest(means[i], levels)
        for k in range(len(levels)):
            score = log_ratio(levels[k], closest, means[i], precisions[i])
            scores[k] = score + logits[k] if len(logits) else score
    else:
        imag, mean, precision = levels_of(batch, i + 1), pair(means, i), pair(precisions, i)
        for k in range(len(levels)):
            scores[k] = _point_score(levels, imag, k, mean, precision, logits)
    return scores


@inline
def point_moments(
    real: Array, imag: Array, mean: Lanes, precision: Lanes, logits: Array
) -> tuple[Lanes, Lanes]:
    """The mean over points with these parts, and the variance of each part."""
    mean = make_complex(clip(mean.real, -MAX_MEAN, MAX_MEAN), clip(mean.imag, -MAX_MEAN, MAX_MEAN))
    best, _, top = likeliest_point(real, imag, mean, precision, logits)
    total, first, second = broadcast(0.0, top), 0.0 * best, 0.0 * best
    for k in range(len(real)):
        weight = exp(-maximum(top - _point_score(real, imag, k, mean, precision, logits), 0.0))
        offset = make_complex(real[k], imag[k]) - best
        total, first = total + weight, fma(weight, offset, first)
        second = fma(weight, _squares(offset), second)
    shift = first * (1.0 / total)
    return best + shift, second * (1.0 / total) - _squares(shift)


@inline
def _squares(x: Lanes) -> Lanes:
    return make_complex(x.real * x.real, x.imag * x.imag)


@helper
def soften(
    batch: Batch, means: Array, precisions: Array, logits: Array, x: Array, variances: Array
) -> None:
    """Write each coordinate's posterior mean to x, and its variance."""
    soften_some(batch, 0, len(x), means, precisions, logits, x, variances)


@inline
def soften_some(
    batch: Batch,
    start: int,
    end: int,
    means: Array,
    precisions: Array,
    logits: Array,
    x: Array,
    variances: Array,
) -> None:
    for i in range(start, end):
        if about(batch, i, KIND) == GRID:
            x[i], variances[i] = moments(means[i], precisions[i], levels_of(batch, i), logits[i])
        elif about(batch, i, KIND) == LEADING:
            real, imag = levels_of(batch, i), levels_of(batch, i + 1)
            mean, spread = point_moments(real, imag, pair(means, i), pair(precisions, i), logits[i])
            x[i], variances[i] = mean.real, maximum(spread.real, 0.0)
            x[i + 1], variances[i + 1] = mean.imag, maximum(spread.imag, 0.0)


@inline
def soften_vector(batch: Batch, group: int, vector: int) -> None:
    """From a vector's beliefs to its estimate and variance."""
    at = group, vector
    beliefs = batch.mean[at], batch.precision[at], batch.logits[at]
    soften(batch, *beliefs, batch.estimate[at], batch.variance[at])


@inline
def start_from_prior(batch: Batch, group: int, vector: int) -> None:
    """The beliefs, the estimate and its variance before y is seen."""
    fill(batch.mean[group, vector], 0.0)
    fill(batch.precision[group, vector], 0.0)
    soften_vector(batch, group, vector)


@kernel
def measure_variance(batch: Batch) -> None:
    """How far the beliefs put the sent vector from `batch.estimate`."""
    groups, run, n = batch.mean.shape
    x = real_zeros(n, batch.levels)
    for group in range(groups):
        for vector in range(run):
            at = group, vector
            soften(
                batch, batch.mean[at], batch.precision[at], batch.logits[at], x, batch.variance[at]
            )
            for i in range(n):
                miss = x[i] - batch.estimate[group, vector, i]
                batch.variance[group, vector, i] += miss * miss


@inline
def slice_vector(batch: Batch, values: Array, x: Array) -> None:
    """Write the vector of points that is nearest to `values`."""
    slice_some(batch, 0, len(x), values, x)


@inline
def slice_some(batch: Batch, start: int, end: int, values: Array, x: Array) -> None:
    one = broadcast(1.0, x[0])
    for i in range(start, end):
        if about(batch, i, KIND) == GRID:
            x[i] = nearest(values[i], levels_of(batch, i))
        elif about(batch, i, KIND) == LEADING:
            real, imag, no_logits = levels_of(batch, i), levels_of(batch, i + 1), part(x, 0, 0)
            precision = make_complex(one, one)
            point = likeliest_point(real, imag, pair(values, i), precision, no_logits)[0]
            x[i], x[i + 1] = point.real, point.imag
