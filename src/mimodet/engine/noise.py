"""What the shape of noise_var means: a variance for each vector, or for each antenna."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimodet.common.arrays import Numbers, as_numbers, check_finite
from mimodet.common.limits import check_memory


class AmbiguityWarning(UserWarning):
    """noise_var was read as one per vector, though it would also fit as one per antenna."""


def as_variances(noise_var: ArrayLike) -> Numbers:
    noise = as_numbers("noise_var", noise_var, real=True)
    if noise.ndim == 0 and 0 <= float(noise) < math.inf:
        return noise
    check_finite("noise_var", noise)
    if noise.size and noise.min() < 0:
        raise ValueError(f"noise_var is negative ({noise.min()}); expected a variance, not dB")
    return noise


def per_antenna_advice(leading: tuple[int, ...], rx: int) -> str:
    return f"For one per antenna, give it as many axes as y, as in {(*[1] * len(leading), rx)}"


def warn_if_ambiguous(noise_var: ArrayLike, leading: tuple[int, ...], rx: int) -> None:
    """For a noise_var that fits the leading axes."""
    noise = np.asarray(noise_var)
    if not 0 < noise.ndim <= len(leading) or noise.shape[-1] != rx:
        return
    if (noise != noise[..., :1]).any():
        warnings.warn(
            f"noise_var of shape {noise.shape} is read as one variance per vector, but rx is also "
            f"{rx}. {per_antenna_advice(leading, rx)}. To confirm one per vector, pass "
            "np.broadcast_to(noise_var[..., None], y.shape)",
            AmbiguityWarning,
            stacklevel=3,
        )


def equalise_antennas(
    y: Numbers, H: Numbers, noise: Numbers, dtype: np.dtype[Any]
) -> tuple[Numbers, Numbers, Numbers]:
    """y and H with each antenna scaled to the noise of the quietest, and that noise."""
    if (noise == noise[..., :1]).all():
        return y, H, noise[..., 0]
    check_finite("y", y)
    check_finite("H", H)
    # A noiseless antenna counts as 120 dB quieter than the loudest.
    noise = np.where(noise > 0, noise, 1e-12 * noise.max(-1, keepdims=True).astype(float))
    least = noise.min(-1, keepdims=True)
    ratio = np.divide(least, noise, out=np.ones(noise.shape), where=noise > 0)
    weights = np.sqrt(ratio).astype(np.finfo(dtype).dtype)
    numbers = math.prod(np.broadcast_shapes(H.shape, (*weights.shape, 1)))
    check_memory("H, scaled for the noise of each antenna", numbers * dtype.itemsize)
    return y * weights, H * weights[..., None], least[..., 0]
