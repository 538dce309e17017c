"""The random steps that the samplers are built from."""

from mimodet.engine.formulas import Steps
from mimodet.inference.alphabet import MAX_MEAN, level_at, log_ratio, nearest
from mimodet.inference.chain import Chain, curvature, refresh
from mimodet.lanes.arrays import Array, real_zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import broadcast, clip, exp, log, make_complex, minimum, rint
from mimodet.lanes.random import normal, philox, uniform
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import helper, inline


def cost_of_sweep(steps: Steps) -> float:
    """Of drawing each coordinate from its Gaussian weights. The chain counts the moves."""
    return 4 * steps.levels + 4 * steps.n


@inline
def new_uniforms(count: int, batch: Batch) -> Array:
    return real_zeros((count + 3) // 4 * 4, batch.levels)


@inline
def _counter(batch: Batch, group: int, vector: int, attempt: int) -> tuple[Lanes, Lanes]:
    return batch.position[group, vector, 0], batch.position[group, vector, 1] + 4096 * attempt


@helper
def draw_uniforms(
    out: Array, batch: Batch, group: int, vector: int, attempt: int, step: int
) -> None:
    """Numbers that depend on the seed, each vector's position, the attempt and the step alone."""
    low, high = _counter(batch, group, vector, attempt)
    for i in range(0, len(out), 4):
        a, b, c, d = philox(batch.key, low, high, (step * len(out) + i) >> 2)
        out[i], out[i + 1] = uniform(a, out), uniform(b, out)
        out[i + 2], out[i + 3] = uniform(c, out), uniform(d, out)


@helper
def draw_normals(
    out: Array, batch: Batch, group: int, vector: int, attempt: int, step: int
) -> None:
    """Likewise for an even number of CN(0, 1) values."""
    low, high = _counter(batch, group, vector, attempt)
    for i in range(0, len(out), 2):
        a, b, c, d = philox(batch.key, low, high, (step * len(out) + i) >> 1)
        out[i], out[i + 1] = make_complex(*normal(a, b, out)), make_complex(*normal(c, d, out))


@inline
def uniform_level(u: Lanes, first: Lanes, last: Lanes, levels: Array) -> Lanes:
    """One of the levels numbered `first` to `last`."""
    return level_at(minimum(first + rint(u * (last - first + 1.0) - 0.5), last), levels)


@inline
def start_at_random(chain: Chain, uniforms: Array, batch: Batch, group: int, vector: int) -> None:
    zero = broadcast(0.0, uniforms[0])
    for i in range(len(chain.x)):
        chain.x[i] = uniform_level(uniforms[i], zero, zero + (len(batch.levels) - 1), batch.levels)
    refresh(chain, batch, group, vector)


@inline
def best_value(chain: Chain, gram: Array, i: int) -> Lanes:
    """Where coordinate i fits y best, given the others."""
    return clip(chain.x[i] + chain.gradient[i] / curvature(gram, i), -MAX_MEAN, MAX_MEAN)


@inline
def weigh_levels(mean: Lanes, precision: Lanes, levels: Array, cumulative: Array) -> Lanes:
    """Running sums of a discrete Gaussian's weights. Returns the level whose weight is 1."""
    peak, total = nearest(mean, levels), broadcast(0.0, mean)
    for k in range(len(levels)):
        total += exp(minimum(log_ratio(levels[k], peak, mean, precision), 0.0))
        cumulative[k] = total
    return peak


@inline
def pick_level(u: Lanes, levels: Array, cumulative: Array) -> Lanes:
    threshold, number = u * cumulative[len(levels) - 1], broadcast(0.0, u)
    for k in range(len(levels) - 1):
        number = where(cumulative[k] < threshold, number + 1.0, number)
    return level_at(number, levels)


@inline
def log_probability(
    level: Lanes, peak: Lanes, mean: Lanes, precision: Lanes, cumulative: Array
) -> Lanes:
    return log_ratio(level, peak, mean, precision) - log(cumulative[len(cumulative) - 1])
