"""Receiving all users of a carrier."""

import itertools
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimodet.arrays import Numbers, as_numbers, equal_ones
from mimodet.coding.combining import Combining, SoftBuffer
from mimodet.coding.transport_block import TransportBlock
from mimodet.engine.noise import as_variances
from mimodet.modulation.grid import Grid
from mimodet.nr import dmrs
from mimodet.nr.frame import slot_numbers
from mimodet.nr.pusch import PUSCH, SYMBOLS
from mimodet.receivers.base import Receiver
from mimodet.receivers.receive import (
    Reception,
    by_antenna,
    choose_receiver,
    measure_slots,
    receive_slots,
)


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
    """
    y, users = as_numbers("y", y), _checked_users(users)
    if y.ndim not in (3, 4) or y.shape[-3] != SYMBOLS or y.shape[-2] % 12 or not y.size:
        raise ValueError(
            f"y has shape {y.shape}; expected [14, subcarriers, rx] or [slots, 14, subcarriers, "
            "rx], with whole resource blocks. The extended cyclic prefix is not served"
        )
    if (needed := max(user._band.stop for user in users)) > y.shape[-2]:
        raise ValueError(
            f"an allocation ends at resource block {needed // 12}, but y has {y.shape[-2] // 12}"
        )
    is_single, y = y.ndim == 3, y.reshape(-1, *y.shape[-3:])
    noise = None if noise_var is None else as_variances(noise_var)
    numbers, buffers = slot_numbers(slot, len(y), spacing), _buffers(users, earlier, len(y))
    receiver = choose_receiver(detector, estimator, default="smooth")
    blocks: dict[int, Block] = {}
    for together in _groups(users):
        group = tuple(users[number] for number in together)
        own = y[:, group[0]._span, group[0]._band]
        found = _receive_group(
            own,
            group,
            numbers,
            spacing,
            receiver,
            noise,
            is_single,
            [buffers[n] for n in together],
            seed,
        )
        blocks |= dict(zip(together, found, strict=True))
    return [_of_one_slot(blocks[n]) if is_single else blocks[n] for n in range(len(users))]


def _checked_users(users: Any) -> list[PUSCH]:
    if (
        not isinstance(users, list | tuple)
        or not users
        or not all(isinstance(u, PUSCH) for u in users)
    ):
        raise ValueError(f"users is {reprlib.repr(users)}; expected a list of mimodet.nr.PUSCH")
    return list(users)


def _buffers(users: list[PUSCH], earlier: Any, slots: int) -> list[list[SoftBuffer] | None]:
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
        if users[matches[0]].size not in (None, size := block.message.shape[-1]):
            raise ValueError(
                f"size is {users[matches[0]].size}, but the earlier block has {size} bits"
            )
        found[matches[0]] = block._buffers
    return found


def _groups(users: list[PUSCH]) -> list[list[int]]:
    """The numbers of the users who share their elements."""
    for (i, one), (j, other) in itertools.combinations(enumerate(users), 2):
        spans = (one._span, other._span), (one._band, other._band)
        if not all(a.start < b.stop and b.start < a.stop for a, b in spans):
            continue
        pair = f"the users {i} and {j} (counted from 0; rnti {one.rnti} and {other.rnti})"
        if any(a != b for a, b in spans):
            raise ValueError(
                f"{pair} overlap in part, which is not served; expected the same resource blocks "
                "and symbols, or none in common"
            )
        if one.dmrs_type != other.dmrs_type or not np.array_equal(one._data_mask, other._data_mask):
            raise ValueError(
                f"{pair} share resource blocks, so they need the same dmrs_symbols, "
                "dmrs_type and cdm_groups"
            )
        if _sequence_of(one) == _sequence_of(other) and (ports := {*one._ports} & {*other._ports}):
            raise ValueError(
                f"{pair} share resource blocks and the DMRS port {min(ports)}; expected other ports"
            )
    return equal_ones((user.first_symbol, user.first_block) for user in users)


def _sequence_of(user: PUSCH) -> tuple[int, int, int]:
    return user.dmrs_id, user.n_scid, user.carrier_offset


@lru_cache(maxsize=256)
def _grid(users: tuple[PUSCH, ...], spacing: float, slot: int | None) -> Grid:
    pilots = np.concatenate([user._pilots(slot) for user in users], 2)
    return Grid(spacing=spacing, cover=2, pilots=pilots, data=users[0]._data_mask)


def _without_sequences(y: Numbers, users: tuple[PUSCH, ...], slots: list[int]) -> Numbers | None:
    """With each CDM group's sequence divided out, so that all slots have the same pilots.

    It is None if the users of one CDM group have different sequences.
    """
    owners: dict[int, PUSCH] = {}
    for user in users:
        for group in {dmrs.group_of(port, user.dmrs_type) for port in user._ports}:
            if _sequence_of(owners.setdefault(group, user)) != _sequence_of(user):
                return None
    y = y.astype(np.result_type(y, "F"))
    for group, user in owners.items():
        rows = np.c_[list(user._pilot_symbols)] - user.first_symbol
        sequences = np.array([user._sequences(slot) for slot in slots])
        y[:, rows, dmrs.teeth(user.dmrs_type, group, user.blocks)] *= sequences.conj()[..., None]
    return y


def _receive_group(
    y: Numbers,
    users: tuple[PUSCH, ...],
    slots: list[int],
    spacing: float,
    receiver: Receiver,
    noise: Numbers | None,
    is_single: bool,
    buffers: list[list[SoftBuffer] | None],
    seed: int | None,
) -> list[Block]:
    plain = _without_sequences(y, users, slots)
    noise = None if noise is None else by_antenna(noise, y.shape[is_single:])
    # Slots go together unless they differ in their pilots, or in what is stored of their blocks.
    step, parts = 1 if plain is None or any(buffers) else len(y), []
    for first in range(0, len(y), step):
        part = slice(first, first + step)
        grid = _grid(users, spacing, slots[first] if plain is None else None)
        own, told = (y if plain is None else plain)[part], None if noise is None else noise[part]
        if told is None and not receiver.finds_noise:
            told = measure_slots(own, grid).noise_var[:, None]
        codes = [
            Combining.of(u._code, b[first]) if b else u._code
            for u, b in zip(users, buffers, strict=True)
        ]
        got = receive_slots(own, grid, told, detector=receiver, code=codes, seed=seed)
        parts.append(_blocks(got, own, grid, users, codes))
    return [_joined(own) for own in zip(*parts, strict=True)]


def _blocks(
    got: Reception, y: Numbers, grid: Grid, users: tuple[PUSCH, ...], codes: list[TransportBlock]
) -> list[Block]:
    measured, first, blocks = got._measured or measure_slots(y, grid), 0, []
    messages, failed, llr = map(np.asarray, (got.messages, got.failed, got.found.llr))
    for number, (user, code) in enumerate(zip(users, codes, strict=True)):
        streams, first = slice(first, first + user.layers), first + user.layers
        power = measured.power[:, streams]
        delay, shift = (np.average(own[:, streams], 1, power + 1e-300) for own in measured[2:])
        snr = power.sum(1) / (measured.noise_var + 1e-300)
        own = llr[:, :, streams, : code.symbol_bits].reshape(len(y), -1)
        figures = (
            10 * np.log10(snr.clip(1e-30, 1e30)),
            delay / grid.spacing,
            shift / grid.symbol_time,
        )
        message, buffers = (
            messages[:, number, : code.message_bits],
            [SoftBuffer(code, row) for row in own],
        )
        blocks.append(Block(user, message, failed[:, number], *figures, buffers))
    return blocks


_BY_SLOT = "message", "failed", "snr_db", "delay", "frequency_offset"


def _joined(parts: Sequence[Block]) -> Block:
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(p, name) for p in parts]) for name in _BY_SLOT
    }
    return replace(parts[0], **arrays, _buffers=[own for part in parts for own in part._buffers])


def _of_one_slot(block: Block) -> Block:
    numbers = {name: getattr(block, name).item() for name in _BY_SLOT[1:]}
    return replace(block, message=block.message[0], **numbers)
