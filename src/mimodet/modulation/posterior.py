"""The mean and variance of a symbol that is seen through Gaussian noise.

This is plain NumPy, and runs on a recording's stand-ins too. There each of the two sums over an
alphabet is one operation.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.modulation.axes import Axis, as_grid

Array = Any  # NumPy's, or a stand-in.

_LEAST_VARIANCE = 1e-30


def _one_operation(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hands the call to a stand-in among the arguments, as NumPy's own functions do."""

    @wraps(function)
    def call(*args: Any) -> Any:
        for array in args:
            if not isinstance(array, np.ndarray) and hasattr(array, "__array_function__"):
                return array.__array_function__(function, (), args, {})
        return function(*args)

    return call


def _weighted(scores: Array, values: Array) -> tuple[Array, Array]:
    """The mean and variance of values along the last axis, with these logarithms of weights."""
    weights = np.exp(scores - scores.max(-1, keepdims=True))
    weights = weights / weights.sum(-1, keepdims=True)
    mean = (weights * values).sum(-1)
    mean = np.where(abs(mean) > 1e-15 * abs(values).max(), mean, 0)  # Exactly, if it is symmetric.
    return mean, (weights * (values - mean[..., None]) ** 2).sum(-1)


def _scores(mean: Array, variance: Array, levels: Numbers) -> Array:
    variance = np.maximum(variance, _LEAST_VARIANCE)
    return levels * (mean[..., None] - levels / 2) / variance[..., None]


@_one_operation
def level_moments(
    mean: Array, variance: Array, levels: Numbers, logits: Array
) -> tuple[Array, Array]:
    """For real coordinates on even levels. `logits` is [..., levels]."""
    return _weighted(_scores(mean, variance, levels) + logits, levels)


@_one_operation
def point_moments(
    mean: Array, variance: Array, points: Numbers, logits: Array
) -> tuple[Array, Array]:
    """For pairs of coordinates [..., 2] on any points. `logits` is [..., points]."""
    values = np.stack([points.real, points.imag])
    return _weighted((_scores(mean, variance, values).sum(-2) + logits)[..., None, :], values)


def grid_of(points: Numbers) -> tuple[Axis, Axis] | None:
    """The axes of points that form an upright grid."""
    return _grid_of(points.tobytes())


@lru_cache(maxsize=64)
def _grid_of(stored: bytes) -> tuple[Axis, Axis] | None:
    points = np.frombuffer(stored, complex)
    grid = as_grid(points / (size := abs(points).max()))
    return grid and (
        grid[0]._replace(levels=size * grid[0].levels),
        grid[1]._replace(levels=size * grid[1].levels),
    )


def _logits(prior: Array, labels: Numbers, bits: int) -> Array:
    """ln p of each label's bits, which is zero for the likeliest. Other bits are left out."""
    if prior is None:
        return np.zeros(len(labels))
    places = np.arange(bits)[::-1, None]
    is_set, is_used = labels >> places & 1, np.bitwise_or.reduce(labels) >> places & 1
    prior = prior[..., :bits]
    return np.minimum(prior, 0) @ (1.0 * is_set) - np.maximum(prior, 0) @ (1.0 * is_used - is_set)


def pair_moments(
    points: Numbers, mean: Array, variance: Array, prior: Array
) -> tuple[Array, Array]:
    """For the real and imaginary parts of streams, [..., 2], and their bits' LLRs or None."""
    bits = len(points).bit_length() - 1
    if (grid := grid_of(points)) is None:
        return point_moments(mean, variance, points, _logits(prior, np.arange(len(points)), bits))
    logits = [_logits(prior, axis.labels, bits) for axis in grid]
    if np.array_equal(grid[0].levels, grid[1].levels):
        return level_moments(mean, variance, grid[0].levels, np.stack(logits, -2))
    variance = np.broadcast_to(variance, mean.shape)
    both = [
        level_moments(mean[..., k], variance[..., k], grid[k].levels, logits[k]) for k in (0, 1)
    ]
    return np.stack([both[0][0], both[1][0]], -1), np.stack([both[0][1], both[1][1]], -1)


def posterior(
    groups: dict[Any, list[int]], streams: int | None, mean: Array, variance: Array, prior: Array
) -> tuple[Array, Array]:
    """As `Constellation.posterior`. `groups` has the streams of each constellation."""
    mean, variance = (a if hasattr(a, "ndim") else np.asarray(a) for a in (mean, variance))
    (first, *others), variance = groups, variance.real
    grid, is_complex = None if others else grid_of(first.points), np.iscomplexobj(mean)
    if not is_complex and prior is None and grid and np.array_equal(grid[0].levels, grid[1].levels):
        return level_moments(mean, variance, grid[0].levels, np.zeros(len(grid[0].levels)))

    are_symbols = mean.shape[-1:] == (streams,) and not any(qam.points.imag.any() for qam in groups)
    if is_complex or are_symbols:
        seen = np.stack([mean.real, mean.imag], -1)
        noise = (variance * (0.5 if is_complex else 1))[..., None]
    elif mean.ndim and mean.shape[-1] % 2 == 0 and streams in (None, mean.shape[-1] // 2):
        seen = mean.reshape(*mean.shape[:-1], -1, 2)
        noise = np.broadcast_to(variance, mean.shape).reshape(seen.shape)
    else:
        raise ValueError(
            f"mean is real, of shape {mean.shape}; expected complex symbols, or the 2·tx "
            "coordinates of the real model in the order re x₀, im x₀, re x₁, ..."
        )

    if others:
        noise = np.broadcast_to(noise, seen.shape)
        back = np.argsort(np.concatenate([*groups.values()]))
        each = []
        for qam, at in groups.items():
            own_prior = None if prior is None else prior[..., at, :]
            each.append(pair_moments(qam.points, seen[..., at, :], noise[..., at, :], own_prior))
        x, spread = (np.concatenate(parts, -2)[..., back, :] for parts in zip(*each, strict=True))
    else:
        x, spread = pair_moments(first.points, seen, noise, prior)
    if is_complex:
        return x[..., 0] + 1j * x[..., 1], spread[..., 0] + spread[..., 1]
    if are_symbols:
        return x[..., 0], spread[..., 0]
    return x.reshape(mean.shape), spread.reshape(mean.shape)
