"""Receiving all users of a carrier."""

import math
import reprlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from mimodet.coding.combining import Resent
from mimodet.coding.ldpc.graph import usual_base
from mimodet.coding.multiplex import Multiplex
from mimodet.coding.transport_block import TransportBlock
from mimodet.coding.users import multiplex_of
from mimodet.common.arrays import Numbers, as_numbers
from mimodet.common.limits import check_antennas
from mimodet.engine.request import as_seed
from mimodet.nr.buffers import SoftBuffer, after_failure, after_success
from mimodet.nr.frame import slot_numbers
from mimodet.nr.groups import Group, groups_of
from mimodet.nr.pusch import PUSCH, SYMBOLS
from mimodet.receivers.base import Outcome, Receiver, run_receiver
from mimodet.receivers.caveats import (
    Kept,
    MixUp,
    find_mix_ups,
    mix_up_caveats,
    network_caveats,
    unused,
)
from mimodet.receivers.estimate import Measurement
from mimodet.receivers.estimators.smooth import measure
from mimodet.receivers.intake import by_antenna, in_parts, take_in
from mimodet.receivers.receive import choose_receiver
from mimodet.receivers.slots import Context, Slots

_SILENT = 1e-29  # Less power is only smooth's floor.


@dataclass(frozen=True, eq=False)
class Block:
    """What came of one user's transport block. With several slots, their axis comes first."""

    user: PUSCH
    message: Numbers = field(repr=False)  # [message_bits]
    failed: Any  # Whether its CRC fails.
    snr_db: Any  # Of all its layers at one antenna.
    delay: Any  # In seconds. It is positive if the user is late.
    frequency_offset: Any  # In Hz.
    _buffers: list[SoftBuffer] = field(repr=False)  # For each slot.


def receive(
    y: ArrayLike,
    users: Sequence[PUSCH],
    slot: int = 0,
    noise_var: ArrayLike | None = None,
    *,
    detector: Any = "joint",
    estimator: Any = None,
    spacing: float = 30e3,
    earlier: Sequence[Block | None] = (),
    seed: int | None = None,
) -> list[Block]:
    """Decode each user's block from the whole carrier, y `[14, subcarriers, rx]`.

    `slot` is its number in the frame, and y may hold several in a row along one more axis. Users on
    the same resource blocks are detected together. A detector's estimator is smooth by default.
    `earlier` has the results of the last transmission, for the users who now repeat that block.
    The LLRs of those that failed are added. One that passed is only compared with what is received.
    The phase of TS 38.211 §5.4 must have been removed from y.
    """
    y, users = as_numbers("y", y), _checked_users(users)
    if y.ndim not in (3, 4) or y.shape[-3] != SYMBOLS or y.shape[-2] % 12 or not y.size:
        raise ValueError(
            f"y has shape {y.shape}; expected [14, subcarriers, rx] or [slots, 14, subcarriers, "
            "rx], with whole resource blocks. The extended cyclic prefix is not served"
        )
    groups = groups_of(users)
    if (needed := max(group.band.stop for group in groups)) > y.shape[-2]:
        raise ValueError(
            f"an allocation ends at resource block {needed // 12}, but y has {y.shape[-2] // 12}"
        )
    noise = None if noise_var is None else by_antenna(noise_var, y.shape)
    is_single, y = y.ndim == 3, y.reshape(-1, *y.shape[-3:])
    numbers, buffers = slot_numbers(slot, len(y), spacing), _buffers(users, earlier, len(y))
    receiver, seed = choose_receiver(detector, estimator, default="smooth"), as_seed(seed)
    blocks: list[Any] = [None] * len(users)
    for group in groups:
        call = _Call(
            numbers, float(spacing), receiver, noise, [buffers[n] for n in group.numbers], seed
        )
        by_slot = _receive_group(y[:, group.span, group.band], group, call)
        for number, *own in zip(group.numbers, *by_slot, strict=True):
            blocks[number] = own[0] if is_single else _joined(own)
    return blocks


def _checked_users(users: Any) -> tuple[PUSCH, ...]:
    if (
        not isinstance(users, list | tuple)
        or not users
        or not all(isinstance(u, PUSCH) for u in users)
    ):
        raise ValueError(f"users is {reprlib.repr(users)}; expected a list of mimodet.nr.PUSCH")
    return tuple(users)


def _buffers(users: tuple[PUSCH, ...], earlier: Any, slots: int) -> list[list[SoftBuffer] | None]:
    """For each user, by its RNTI."""
    if not isinstance(earlier, list | tuple) or not all(
        isinstance(e, Block | None) for e in earlier
    ):
        raise ValueError(
            f"earlier is {reprlib.repr(earlier)}; expected a list of results of receive"
        )
    found: list[list[SoftBuffer] | None] = [None] * len(users)
    for block in filter(None, earlier):
        matches = [n for n, user in enumerate(users) if user.rnti == block.user.rnti]
        if len(matches) != 1 or found[matches[0]]:
            raise ValueError(
                f"earlier has a block of rnti {block.user.rnti}; expected one such block, and one "
                "user with that rnti"
            )
        if len(block._buffers) != slots:
            raise ValueError(f"earlier is of {len(block._buffers)} slots, but y has {slots}")
        if _fixes_the_code(block._buffers):
            _check_same_block(users[matches[0]], block._buffers[0].code)
        found[matches[0]] = block._buffers
    return found


def _check_same_block(user: PUSCH, first: TransportBlock) -> None:
    size, rate = first.message_bits, first.scheme[1]
    if user.size not in (None, size):
        raise ValueError(f"size is {user.size}, but the earlier block has {size} bits")
    graphs = usual_base(size, user._first_rates[0]), usual_base(size, rate)
    if user.first_mcs is not None and graphs[0] != graphs[1]:
        raise ValueError(
            f"first_mcs is {user.first_mcs}, but the earlier block has the other base graph"
        )


def _fixes_the_code(earlier: list[SoftBuffer]) -> bool:
    """What follows a block that has passed may be of any size, but a run of slots has only one."""
    return len(earlier) > 1 or earlier[0].has_failed


class _Call(NamedTuple):
    slots: list[int]  # Their numbers in the frame.
    spacing: float
    receiver: Receiver
    noise: Numbers | None  # [slots, rx]
    buffers: list[list[SoftBuffer] | None]  # For each user and slot.
    seed: int


def _receive_group(y: Numbers, group: Group, call: _Call) -> list[list[Block]]:
    """For each slot and user."""
    receiver, tx = call.receiver, sum(user.layers for user in group.users)
    check_antennas(y.shape[3], tx)
    codes = tuple(
        Resent.of(code, stored[0].code) if stored and _fixes_the_code(stored) else code
        for code, stored in zip(group.codes, call.buffers, strict=True)
    )

    def receive(part: slice) -> tuple[list[list[Block]], list[MixUp], list[str]]:
        grid, sequence = group.pilots(call.spacing, call.slots[part])
        multiplex = multiplex_of(codes, None, grid.data_elements)
        context = Context(multiplex, True, call.seed, repeats=_repeats(multiplex, call, part))
        slots, scale = take_in(part, y, grid, call.noise, multiplex.qam, context, None, sequence)
        measured = None
        if call.noise is None and not receiver.finds_noise:
            measured = measure(slots.y, grid)
            slots = replace(slots, noise_var=measured.noise_var.astype(float))
        receiver.check(
            Slots(
                slots.y[:0],
                grid,
                None if slots.noise_var is None else slots.noise_var[:0],
                slots.qam,
                context,
            )
        )
        outcome = run_receiver(receiver, slots)
        estimate = outcome.estimate
        measured = measured or (estimate and estimate.measured) or measure(slots.y, grid)
        kept = Kept(estimate.channel, scale, estimate.seen.noise_var) if estimate else None
        caveats = [] if part.start else network_caveats(receiver, kept, grid, slots.qam)
        earlier = [stored and stored[part] for stored in call.buffers]
        blocks = _blocks(group, slots, outcome, measured, earlier)
        return blocks, find_mix_ups(slots, outcome), caveats

    # Slots go together unless they differ in their pattern.
    blocks, mix_ups, caveats = zip(*in_parts(receive, (*y.shape, tx), group.is_steady), strict=True)
    for caveat in unused(receiver) + mix_up_caveats(mix_ups) + caveats[0]:
        warnings.warn(caveat, stacklevel=3)
    return [own for part in blocks for own in part]


def _repeats(multiplex: Multiplex, call: _Call, part: slice) -> Numbers | None:
    if not any(call.buffers):
        return None
    repeats = np.full((len(call.slots[part]), len(call.buffers)), None)
    for word, user in enumerate(multiplex.word_users):
        if stored := call.buffers[user]:
            rv = cast(TransportBlock, multiplex.frames[user].code).rv
            repeats[:, word] = [buffer.for_version(rv) for buffer in stored[part]]
    return repeats


def _blocks(
    group: Group,
    slots: Slots,
    outcome: Outcome,
    measured: Measurement,
    earlier: list[list[SoftBuffer] | None],
) -> list[list[Block]]:
    multiplex, grid = slots._context.multiplex, slots.grid
    assert multiplex and outcome.decoded
    (messages, failed), llr = multiplex.by_user(outcome.decoded), multiplex.llrs_of(outcome.found)
    noise, power, delay, shift = (own.tolist() for own in measured)
    by_slot: list[list[Block]] = [[] for _ in noise]
    for slot, blocks in enumerate(by_slot):
        for number, (user, frame) in enumerate(zip(group.users, multiplex.frames, strict=True)):
            code, streams = cast(TransportBlock, frame.code), multiplex.streams[number].tolist()
            total = sum(power[slot][t] for t in streams) + 1e-300
            late, off = (
                sum(own[slot][t] * power[slot][t] for t in streams) / total
                for own in (delay, shift)
            )
            snr_db = 10 * math.log10(
                min(max(total / (noise[slot] + 1e-300) * (total > _SILENT), 1e-30), 1e30)
            )
            message = messages[slot, number, : code.message_bits]
            if failed[slot, number]:
                received = llr[slot][:, streams, : code.symbol_bits].ravel()
                stored = earlier[number]
                buffer = after_failure(code, received, stored[slot] if stored else None)
            else:
                buffer = after_success(code, message)
            if buffer.passed and not buffer.has_failed:
                message = buffer.passed.message
            figures = snr_db, late / grid.spacing, off / grid.symbol_time
            blocks.append(Block(user, message, buffer.has_failed, *figures, [buffer]))
    return by_slot


def _joined(blocks: list[Block]) -> Block:
    """One user's, of several slots."""
    names = "message", "failed", "snr_db", "delay", "frequency_offset"
    arrays: dict[str, Any] = {name: np.array([getattr(b, name) for b in blocks]) for name in names}
    return Block(blocks[0].user, **arrays, _buffers=[block._buffers[0] for block in blocks])
