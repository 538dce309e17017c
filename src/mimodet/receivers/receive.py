"""Receiving slots that a user brings."""

import math
import reprlib
import secrets
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mimodet.arrays import Numbers, as_numbers, broadcasts, check_finite
from mimodet.channels.base import Channel
from mimodet.channels.registry import CHANNELS
from mimodet.channels.slots import SlotChannel
from mimodet.coding.users import choose_users, multiplex_of
from mimodet.engine.detection import Detection
from mimodet.engine.noise import AmbiguityWarning, as_variances
from mimodet.kernels.blas_threads import serial_blas
from mimodet.kernels.threads import run_all
from mimodet.limits import check_antennas, check_memory
from mimodet.modulation.grid import Grid
from mimodet.options import Seed, convert
from mimodet.receivers.base import Receiver, run_receiver
from mimodet.receivers.caveats import Kept, find_mix_ups, mix_up_caveats, network_caveats
from mimodet.receivers.estimate import Measurement
from mimodet.receivers.estimators.disturbances import spur_power
from mimodet.receivers.estimators.registry import ESTIMATORS
from mimodet.receivers.estimators.smooth import fit_pilots
from mimodet.receivers.pieces import join, slots_at_once
from mimodet.receivers.registry import choose
from mimodet.receivers.slots import Context, Slots, Truth
from mimodet.uses import Use, offered, without_effect

_QUIETEST = 1e-8  # An antenna's noise, as a share of the noisiest one's.
_USUAL = 8  # A slot that peaks within 2 to the power of ± this keeps its scale.


@dataclass(frozen=True, eq=False)
class Reception:
    """What was found in some slots. `...` stands for the leading axes of y."""

    found: Detection  # [..., data_elements, tx], with LLRs
    messages: Numbers | None  # [..., users, bits], with zeros after a shorter one
    failed: Numbers | None  # [..., users] where the CRC, or the code, finds an error
    H_variance: Numbers | None  # [..., symbols, subcarriers, tx] of the error in an entry of H
    _channels: list[Kept] = field(repr=False)

    @cached_property
    def H(self) -> Numbers | None:
        """`[..., symbols, subcarriers, rx, tx]`, unless the receiver gave no estimate."""
        if self.H_variance is None:
            return None
        (*elements, tx), rx = self.H_variance.shape, self._channels[0].scale.shape[1]
        check_memory("the estimated channel", 8 * math.prod(elements) * rx * tx)
        parts = [own.channel.whole() * own.scale[:, None, None, :, None] for own in self._channels]
        return np.concatenate(parts).reshape(*elements, rx, tx)

    @property
    def _measured(self) -> Measurement | None:
        """In y's own scale, if the receiver has made such a measurement."""
        if not all(kept and kept.measured for kept in self._channels):
            return None
        return _in_given_scale(
            [(cast(Measurement, own.measured), own.scale) for own in self._channels]
        )


def _in_given_scale(parts: list[tuple[Measurement, Numbers]]) -> Measurement:
    noise, power, *offsets = map(np.concatenate, zip(*(own for own, _ in parts), strict=True))
    gain = np.concatenate([(scale.astype(float) ** 2).mean(1) for _, scale in parts])
    return Measurement(noise * gain, power * gain[:, None], *offsets)


def measure_slots(y: Numbers, grid: Grid) -> Measurement:
    """What smooth finds in the pilots of y [slots, symbols, subcarriers, rx]."""
    parts = []
    for slot in range(len(y)):
        slots, scale = _in_range(slice(slot, slot + 1), y, grid, None, None, Context(), None)
        parts.append((fit_pilots(slots.y, grid, None, spur_power(slots.y, grid))[1], scale))
    return _in_given_scale(parts)


def receive_slots(
    y: ArrayLike,
    grid: Grid,
    noise_var: ArrayLike | None = None,
    qam: Any = None,
    *,
    detector: Any = "auto",
    estimator: Any = None,
    code: Any = None,
    H: ArrayLike | None = None,
    H_variance: ArrayLike | None = None,
    channel: str | Channel | None = None,
    seed: int | None = None,
) -> Reception:
    """Estimate the channel, detect and, with a `code`, decode y `[..., symbols, subcarriers, rx]`.

    `noise_var` is a scalar, `[...]` for one per slot, or for one per antenna `[rx]`, `[..., rx]` or
    `[..., 1, 1, rx]`. smooth, adaptive and `detector="joint"` can do without. `qam` and
    `code` are one for all or one for each user, and a transport block implies its `qam`. The
    estimator is ls by default, or known if `H` `[..., symbols, subcarriers, rx, tx]` is given. That
    counts as the truth, unless `H_variance` gives its error. lmmse needs a model as `channel`.
    """
    if not isinstance(grid, Grid):
        raise ValueError(f"grid is {reprlib.repr(grid)}; expected a mimodet.Grid")
    y, (symbols, subcarriers, tx) = as_numbers("y", y), grid.pilot_array.shape
    if y.shape[-3:-1] != (symbols, subcarriers) or not y.size:
        raise ValueError(
            f"y has shape {y.shape}; expected [..., {symbols}, {subcarriers}, rx], because the "
            "grid has so many symbols and subcarriers"
        )
    leading, rx = y.shape[:-3], y.shape[-1]
    check_antennas(rx, tx)
    codes, qam, _ = choose_users(tx, qam, code, None, grid)
    multiplex = multiplex_of(codes, qam, grid.data_elements) if codes else None
    receiver = choose_receiver(detector, estimator, H is not None)
    noise = None if noise_var is None else by_antenna(noise_var, y.shape)
    if model := channel and CHANNELS.build(channel):
        model.check(rx, tx)
        model.check_grid(grid)
    seed = secrets.randbits(64) if seed is None else convert("seed", seed, Seed)
    context, given = (
        Context(multiplex, True, seed, model=model or None),
        _given(H, H_variance, (*y.shape, tx)),
    )
    y = y.reshape(-1, *y.shape[-3:])
    receiver.check(Slots(y[:0], grid, None if noise is None else noise[:0, 0], qam, context))
    check_memory("the result", len(y) * grid.data_elements * tx * (20 + 4 * qam.bits_per_symbol))
    step = slots_at_once(grid, rx, tx, 1 << 16)

    def receive(number: int) -> tuple[Any, ...]:
        part = slice(number * step, (number + 1) * step)
        slots, scale = _in_range(part, y, grid, noise, qam, context, given)
        found, decoded, estimate = outcome = run_receiver(receiver, slots)
        users = multiplex.by_user(decoded) if multiplex and decoded else (None, None)
        mix_ups = find_mix_ups(slots, outcome)
        if estimate is None:
            return found, None, mix_ups, *users, None
        power = (scale**2).mean(1)[:, None, None, None]
        kept = Kept(estimate.channel, scale, estimate.seen.noise_var, estimate.measured)
        return found, kept, mix_ups, *users, estimate.variance * power

    with serial_blas():
        found, kept, mix_ups, *arrays = zip(
            *run_all(receive, -(-len(y) // step), True), strict=True
        )
    messages, failed, variance = (
        None if own[0] is None else np.concatenate(own).reshape(*leading, *own[0].shape[1:])
        for own in arrays
    )
    caveats = _unused(receiver, H, channel) + mix_up_caveats(mix_ups)
    for caveat in caveats + network_caveats(receiver, kept[0], grid, qam):
        warnings.warn(caveat, stacklevel=2)
    return Reception(
        join(found, (*leading, grid.data_elements)), messages, failed, variance, list(kept)
    )


def choose_receiver(
    detector: Any, estimator: Any, has_H: bool = False, default: str = "ls"
) -> Receiver:
    choice = choose(detector)
    if own := choice.around.get("estimator"):
        if own != (other := ESTIMATORS.build(estimator or ("known" if has_H else own))):
            raise ValueError(f"the estimator is given twice, as {own} and as {other}")
    elif estimator and choice.takes("estimator"):
        before, choice = choice, choice.but("estimator", ESTIMATORS.build(estimator))
        if "estimator" in choice.stated and before != choice:
            warnings.warn(f"estimator={estimator} overrules that of {before.part}", stacklevel=3)
    elif estimator:
        warnings.warn(f"estimator has no effect on {choice.part}, which takes none", stacklevel=3)
    elif has_H and choice.takes("estimator") and "estimator" not in choice.stated:
        choice = choice.but("estimator", "known")
    return choice.for_slots(default)


def _unused(receiver: Receiver, H: Any, channel: Any) -> list[str]:
    parts = [receiver, *receiver._inner().values()]
    uses = offered([Use.SLOTS, Use.LLRS, Use.CALL], parts)
    needs = ("H", H, Use.GIVEN_H), ("channel", channel, Use.MODEL)
    return [*without_effect((part.name, part, uses) for part in parts)] + [
        f"{name} has no effect without {use.value}"
        for name, value, use in needs
        if value is not None and use not in uses
    ]


def by_antenna(noise_var: ArrayLike, shape: tuple[int, ...]) -> Numbers:
    """[slots, rx], for y of this shape."""
    noise, leading, rx = as_variances(noise_var).astype(float), shape[:-3], shape[-1]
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


def _given(H: Any, variance: Any, shape: tuple[int, ...]) -> tuple[Numbers, Numbers] | None:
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


def _in_range(
    part: slice,
    y: Numbers,
    grid: Grid,
    noise: Numbers | None,
    qam: Any,
    context: Context,
    given: Any,
) -> tuple[Slots, Numbers]:
    """Some slots with white noise and within single precision, and the divisors [slots, rx]."""
    y, noise_var = y[part], None
    check_finite("y", y)
    exponent = np.frexp(abs(y).max((1, 2, 3)))[1]
    scale = np.ldexp(1.0, exponent * (abs(exponent) > _USUAL))[:, None] * np.ones(y.shape[-1])
    if noise is not None:
        noise, most = noise[part], noise[part].max(1, keepdims=True)
        with np.errstate(over="ignore"):
            noise_var = np.minimum((most[:, 0] ** 0.5 / scale[:, 0]) ** 2, 1e12)
        scale *= np.divide(noise, most, np.ones(noise.shape), where=most > 0).clip(_QUIETEST) ** 0.5
    weights, scale = (
        (scale.max(1)[:, None] / scale).round(4),
        scale.astype(np.result_type(y.real, "f")),
    )
    gain, truth = 1 / scale[:, None, None], None
    if given is not None:
        check_finite("H", H := given[0][part])
        channel = SlotChannel.of_array(H * gain[..., None], *y.shape[1:3])
        truth = Truth(channel, given[1][part] * (gain**2).mean(3, keepdims=True))
    context = context._replace(first_slot=part.start, truth=truth, weights=weights)
    return Slots(np.ascontiguousarray(y * gain, np.complex64), grid, noise_var, qam, context), scale
