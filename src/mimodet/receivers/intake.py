"""From the arrays that a user brings to the Slots that a receiver takes."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import Numbers, as_numbers, broadcasts, check_finite
from mimodet.engine.noise import AmbiguityWarning, as_variances
from mimodet.modulation.grid import Grid
from mimodet.modulation.patterns import Sequence
from mimodet.receivers.pieces import slots_at_once
from mimodet.receivers.slots import Context, Slots, Truth
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.threads import share

Result = TypeVar("Result")

_QUIETEST = 1e-8  # An antenna's noise, as a share of the noisiest one's.
_FEW_ENTRIES = 1 << 15  # Of H. Holding BLAS to one thread would add a tenth to so small a call.
_USUAL = 2.0**14  # A slot whose mean power is within this factor of 1 keeps its scale.


def by_antenna(noise_var: ArrayLike, shape: tuple[int, ...]) -> Numbers:
    """[slots, rx], for y of this shape."""
    noise, leading, rx = as_variances(noise_var).astype(float), shape[:-3], shape[-1]
    if noise.ndim == 0:
        return noise.repeat(math.prod(leading) * rx).reshape(-1, rx)
    is_like_y = noise.ndim == len(shape) and noise.shape[-3:-1] == (1, 1)
    readings = [noise[..., None]] * (noise.ndim <= len(leading))  # One for each slot comes first.
    if is_like_y or noise.ndim in (1, len(leading) + 1):
        readings.append(noise[..., 0, 0, :] if is_like_y else noise)
    fitting = []
    for reading in readings:
        with suppress(ValueError):
            fitting.append(np.broadcast_to(reading, (*leading, rx)).reshape(-1, rx))
    per_antenna = f"{(*[1] * len(leading), rx)} or {(*leading, rx)}"
    if not fitting:
        raise ValueError(
            f"noise_var has shape {noise.shape}; expected a scalar, {leading} for one per slot, "
            f"or {per_antenna} for one per antenna"
        )
    if len(readings) > 1 and noise.shape[-1] == rx and (fitting[0] != fitting[-1]).any():
        warnings.warn(
            f"noise_var of shape {noise.shape} is read as one variance per slot, but rx is also "
            f"{rx}. For one per antenna, give it the shape {per_antenna}. To confirm one per "
            "slot, pass noise_var[..., None]",
            AmbiguityWarning,
            stacklevel=3,
        )
    return fitting[0]


def given_channel(H: Any, variance: Any, shape: tuple[int, ...]) -> tuple[Numbers, Numbers] | None:
    """Each with one axis for the slots. Others stay short where they are constant."""
    if H is None:
        if variance is not None:
            raise ValueError("H_variance is given without H")
        return None
    H, variance = as_numbers("H", H), as_variances(0 if variance is None else variance)
    if H.shape[-2:] != shape[-2:] or H.ndim == 3 or not broadcasts(H.shape, shape):
        raise ValueError(
            f"H has shape {H.shape}; expected one that broadcasts to {shape}, which is "
            "[..., symbols, subcarriers, rx, tx]"
        )
    if not broadcasts(variance.shape, without_rx := (*shape[:-2], shape[-1])):
        raise ValueError(
            f"H_variance has shape {variance.shape}; expected one that broadcasts to {without_rx}"
        )

    def by_slot(array: Numbers, axes: int) -> Numbers:
        each = ((1,) * axes + array.shape)[-axes:]
        return np.broadcast_to(array, (*shape[:-4], *each)).reshape(-1, *each)

    return by_slot(H, 4), by_slot(variance, 3)


def in_parts(
    work: Callable[[slice], Result], shape: tuple[int, ...], together: bool = True
) -> list[Result]:
    """On all threads, for slots whose H has this shape: small ones `together`, or each alone."""
    step = slots_at_once(shape[1] * shape[2], shape[3], shape[4], 1 << 16) if together else 1

    def part(number: int) -> Result:
        return work(slice(number * step, (number + 1) * step))

    if shape[0] <= step and math.prod(shape) < _FEW_ENTRIES:
        return [part(0)]
    with serial_blas():
        return share(part, -(-shape[0] // step), 8 * math.prod(shape))


def take_in(
    part: slice,
    y: Numbers,
    grid: Grid,
    noise: Numbers | None,
    qam: Any,
    context: Context,
    given: Any = None,
    sequence: Sequence | None = None,
) -> tuple[Slots, Numbers]:
    """Some slots with white noise and within single precision, and the divisors [slots, rx].

    A `sequence` is divided out of the pilots.
    """
    y, noise_var, weights, truth = y[part], None, None, None
    own, scale = _in_single(y)
    if noise is not None:
        noise = noise[part]
        by_slot = noise.tolist()
        ratios = (
            max(own) ** 0.5 / unit for own, unit in zip(by_slot, scale[:, 0].tolist(), strict=True)
        )
        noise_var = np.array([min(ratio, 1e6) ** 2 for ratio in ratios])
        if any(min(own) < max(own) for own in by_slot):
            most = noise.max(1, keepdims=True)
            shares = np.divide(noise, most, np.ones(noise.shape), where=most > 0)
            weights = shares.clip(_QUIETEST) ** -0.5
            own *= weights.astype(np.float32)[:, None, None]
            scale, weights = scale / weights, weights.round(4)
    if sequence:
        sequence.divide(own)
    if given is not None:
        check_finite("H", H := given[0][part])
        gain = (1 / scale[:, None, None]).astype(np.result_type(y.real, "f"))
        channel = SlotChannel.of_array(H * gain[..., None], *y.shape[1:3])
        truth = Truth(channel, given[1][part] * (gain**2).mean(3, keepdims=True))
    context = context._replace(first_slot=part.start, truth=truth, weights=weights)
    return Slots(own, grid, noise_var, qam, context), scale


def _in_single(y: Numbers) -> tuple[Numbers, Numbers]:
    """A copy, in which a slot far from unit power is divided by a power of two."""
    scale = np.ones((len(y), y.shape[3]))
    with np.errstate(all="ignore"):
        own = y.astype(np.complex64, order="C")
        parts = own.reshape(len(y), -1).view(np.float32)
        energies = np.vecdot(parts, parts).tolist()
    for slot, energy in enumerate(energies):
        if not 1 / _USUAL < 2 * energy / parts.shape[1] < _USUAL:
            check_finite("y", y[slot])
            scale[slot] = np.ldexp(1.0, np.frexp(abs(y[slot]).max())[1] - 1)
            own[slot] = y[slot] / scale[slot, 0]
    return own, scale
