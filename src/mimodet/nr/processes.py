"""Following each user's HARQ processes through a scheduler's table."""

import itertools
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

from mimodet.common.arrays import Numbers
from mimodet.nr.carrier import Block, receive
from mimodet.nr.groups import groups_of
from mimodet.nr.pusch import PUSCH
from mimodet.nr.schedule import Row
from mimodet.nr.timeline import Transmission


def receive_table(
    y: Numbers, noise_var: Numbers | None, sent: list[Transmission], **keywords: Any
) -> list[tuple[Transmission, Block]]:
    """Each transmission in y [slots, 14, subcarriers, rx] with its block, in the table's order."""
    previous, blocks = pair(sent), dict[int, Block]()
    in_y = [number for number, each in enumerate(sent) if each.offset >= 0]
    for _, in_slot in itertools.groupby(in_y, lambda number: sent[number].offset):
        groups_of(tuple(sent[number].row.user for number in in_slot))  # It checks for overlaps.
    # A block may be repeated within a slot, so its symbols are taken in turn.
    for _, together in itertools.groupby(in_y, lambda number: sent[number].start):
        numbers = list(together)
        users = [_allocation(sent, previous, number) for number in numbers]
        earlier = [blocks.get(previous[number]) for number in numbers if number in previous]
        offset, slot = sent[numbers[0]].offset, sent[numbers[0]].slot
        noise = None if noise_var is None else noise_var[offset]
        found = receive(y[offset], users, slot, noise, earlier=earlier, **keywords)
        blocks.update(zip(numbers, found, strict=True))
    results = [(sent[number], blocks[number]) for number in in_y]
    _warn_of_unmarked_repeats(results)
    return sorted(results, key=lambda result: (result[0].offset, result[0].row.line))


def pair(sent: list[Transmission]) -> dict[int, int]:
    """For each retransmission's place in the list, that of its block's previous transmission."""
    previous: dict[int, int] = {}
    last: dict[tuple[int, int | None], int] = {}  # By RNTI and process.
    blocks_begun = Counter[int]()  # By RNTI.
    at_once = Counter((each.start, each.row.user.rnti) for each in sent)
    for number, each in enumerate(sent):
        row, rnti = each.row, each.row.user.rnti
        before = last.get((rnti, row.harq))
        last[rnti, row.harq] = number
        if before is None:
            blocks_begun[rnti] += 1
            continue
        is_repeat = _repeats(row, sent[before].row)
        if each.offset >= 0:
            is_shared = max(at_once[sent[n].start, rnti] for n in (number, before)) > 1
            _check_pairing(row, is_repeat, blocks_begun[rnti], is_shared)
        # Another size shows that the log lacks this block's first transmission.
        if is_repeat and row.user.size in (
            None,
            _first(sent, previous, before).row.user.message_bits,
        ):
            previous[number] = before
        else:
            blocks_begun[rnti] += 1
    return previous


def _first(sent: list[Transmission], previous: dict[int, int], number: int) -> Transmission:
    while number in previous:
        number = previous[number]
    return sent[number]


def _repeats(row: Row, before: Row) -> bool:
    """Whether it has the block of its process's last row. A log may lack the rows between them."""
    if row.new_data or row.ndi != before.ndi:
        return False
    return row.new_data is not None or row.ndi is not None or row.user.rv != 0


def _check_pairing(row: Row, is_repeat: bool, blocks_begun: int, is_shared: bool) -> None:
    """`is_shared` says that it, or the row before it, is one of several at once with its RNTI."""
    where = f"line {row.line} of the table"
    has_only_ndi = row.ndi is not None and row.new_data is None
    if is_repeat and is_shared:
        raise ValueError(
            f"{where} is a retransmission, but several rows with rnti {row.user.rnti} start at "
            "once; add a column rnti that tells the users apart, or a column frame"
        )
    if row.slot is None and is_repeat:
        raise ValueError(
            f"{where} holds in all slots, so it is open which of them repeat a block; add a column "
            "slot, with a row for each transmission"
        )
    if row.harq is None and has_only_ndi:
        raise ValueError(
            f"{where} has an ndi, which toggles in each HARQ process by itself; add a column harq "
            "with the process's number"
        )
    if row.harq is None and is_repeat and blocks_begun > 1:
        raise ValueError(
            f"{where} may repeat any of {blocks_begun} blocks of rnti {row.user.rnti}; add a "
            "column harq with the process's number"
        )


def _allocation(sent: list[Transmission], previous: dict[int, int], number: int) -> PUSCH:
    """If a block was first sent before y starts, only the table has its size and base graph."""
    first, user = _first(sent, previous, number), sent[number].row.user
    origin = first.row.user
    is_repeat_too = origin.rv != 0 or first.row.new_data == 0  # Then its MCS says nothing.
    if first.offset >= 0 or is_repeat_too or origin.table != user.table:
        return user
    return replace(user, size=origin.message_bits, first_mcs=origin.mcs)


def _warn_of_unmarked_repeats(results: list[tuple[Transmission, Block]]) -> None:
    has_failed: dict[tuple[int, int | None], bool] = {}  # Each process's last block.
    for (row, *_), block in results:
        process = row.user.rnti, row.harq
        is_unmarked = row.ndi is None and row.new_data is None and row.user.rv == 0
        if is_unmarked and block.failed and has_failed.get(process):
            warnings.warn(
                f"line {row.line} of the table has rv 0, and was taken for a new block. If it "
                "repeats the one that failed before it, add the columns harq and ndi (or new_data)",
                stacklevel=3,
            )
            return
        has_failed[process] = block.failed
