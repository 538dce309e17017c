"""Receiving slots that a user brings."""

import math
import reprlib
import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimodet.channels.base import Channel
from mimodet.channels.registry import CHANNELS
from mimodet.coding.users import choose_users, multiplex_of
from mimodet.common.arrays import Numbers, as_numbers
from mimodet.common.limits import check_antennas, check_memory
from mimodet.engine.detection import Detection
from mimodet.engine.request import as_seed
from mimodet.modulation.grid import Grid
from mimodet.modulation.patterns import pattern_of
from mimodet.parts.kinds import classes_of, is_built_in
from mimodet.receivers.base import Receiver, run_receiver
from mimodet.receivers.caveats import Kept, find_mix_ups, mix_up_caveats, network_caveats, unused
from mimodet.receivers.estimators.registry import ESTIMATORS
from mimodet.receivers.intake import by_antenna, given_channel, in_parts, take_in
from mimodet.receivers.pieces import join, stacked
from mimodet.receivers.registry import choose
from mimodet.receivers.slots import Context, Slots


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
    leading, rx, sequence = y.shape[:-3], y.shape[-1], None
    check_antennas(rx, tx)
    receiver = choose_receiver(detector, estimator, H is not None)
    if grid.pilots is not None and receiver._is_all_ours:  # A user's part may know its pilots.
        grid, sequence = pattern_of(grid)
    codes, qam, _ = choose_users(tx, qam, code, None, grid)
    multiplex = multiplex_of(codes, qam, grid.data_elements) if codes else None
    noise = None if noise_var is None else by_antenna(noise_var, y.shape)
    if model := channel and CHANNELS.build(channel):
        model.check(rx, tx)
        model.check_grid(grid)
    seed = as_seed(seed)
    context = Context(multiplex, True, seed, model=model or None)
    given = given_channel(H, H_variance, (*y.shape, tx))
    y = y.reshape(-1, *y.shape[-3:])
    receiver.check(Slots(y[:0], grid, None if noise is None else noise[:0, 0], qam, context))
    check_memory("the result", len(y) * grid.data_elements * tx * (20 + 4 * qam.bits_per_symbol))

    def receive(part: slice) -> tuple[Any, ...]:
        slots, scale = take_in(part, y, grid, noise, qam, context, given, sequence)
        found, decoded, estimate = outcome = run_receiver(receiver, slots)
        users = multiplex.by_user(decoded) if multiplex and decoded else (None, None)
        mix_ups = find_mix_ups(slots, outcome)
        if estimate is None:
            return found, None, mix_ups, *users, None
        scale = scale.astype(np.result_type(y.real, "f"))
        power = np.vecdot(scale, scale)[:, None, None, None] / rx
        kept = Kept(estimate.channel, scale, estimate.seen.noise_var)
        return found, kept, mix_ups, *users, estimate.variance * power

    found, kept, mix_ups, *arrays = zip(*in_parts(receive, (*y.shape, tx)), strict=True)
    messages, failed, variance = (
        None if own[0] is None else stacked(own, leading) for own in arrays
    )
    caveats = unused(receiver, H, channel) + mix_up_caveats(mix_ups)
    for caveat in caveats + network_caveats(receiver, kept[0], grid, qam):
        warnings.warn(caveat, stacklevel=2)
    whole = join(found, (*leading, grid.data_elements))
    return Reception(whole, messages, failed, variance, list(kept))


def choose_receiver(
    detector: Any, estimator: Any, has_H: bool = False, default: str = "ls"
) -> Receiver:
    """Building one takes a third as long as receiving a small slot, so ours are kept by name."""
    is_plain = _is_ours(detector, "-d") and (
        estimator is None or _is_ours(estimator, ESTIMATORS.flag)
    )
    return (_kept if is_plain else _built)(detector, estimator, has_H, default)


def _is_ours(name: Any, flag: str) -> bool:
    return isinstance(name, str) and _names_ours(name, flag)


@lru_cache(maxsize=256)
def _names_ours(name: str, flag: str) -> bool:
    """It cannot change, as no user's class can take a name of ours."""
    return name in (classes := classes_of(flag)) and is_built_in(classes[name])


def _built(detector: Any, estimator: Any, has_H: bool, default: str) -> Receiver:
    choice = choose(detector)
    if own := choice.around.get("estimator"):
        if own != (other := ESTIMATORS.build(estimator or ("known" if has_H else own))):
            raise ValueError(f"the estimator is given twice, as {own} and as {other}")
    elif estimator and choice.takes("estimator"):
        before, choice = choice, choice.but("estimator", ESTIMATORS.build(estimator))
        if "estimator" in choice.stated and before != choice:
            warnings.warn(f"estimator={estimator} overrules that of {before.part}", stacklevel=4)
    elif estimator:
        warnings.warn(f"estimator has no effect on {choice.part}, which takes none", stacklevel=4)
    elif has_H and choice.takes("estimator") and "estimator" not in choice.stated:
        choice = choice.but("estimator", "known")
    return choice.for_slots(default)


_kept = cache(_built)
