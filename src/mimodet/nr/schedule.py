"""A scheduler's log: a table with a row for each allocation."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from mimodet.common.arrays import Numbers
from mimodet.formats.errors import FileError, FilePath
from mimodet.formats.records import read_records
from mimodet.nr.carrier import Block, receive
from mimodet.nr.frame import slot_numbers
from mimodet.nr.pusch import PUSCH
from mimodet.parts.options import Whole, convert, option_names

_PLACE = "frame", "slot", "harq"
_MAY_BE_EMPTY = "ports", "size", "bytes", "first_mcs"
_NOT_SERVED = "transform_precoding", "hopping", "frequency_hopping", "ptrs", "uci", "lbrm"


class Row(NamedTuple):
    user: PUSCH
    frame: int | None
    slot: int | None
    harq: int | None  # The process, whose retransmissions are combined.


def allocations(path: FilePath, frame: int | None = None, slot: int | None = None) -> list[PUSCH]:
    """The allocations in a table whose columns are named as the options of PUSCH.

    If it has the columns frame and slot, and several values in them, say which are meant.
    """
    rows = read_rows(path, frame)
    return [row.user for row in _only(path, rows, "slot", slot)]


def read_rows(path: FilePath, frame: int | None) -> list[Row]:
    known = [*option_names(PUSCH), *_PLACE, *_NOT_SERVED, "bytes"]
    records, rows = read_records(path, known, [("blocks",), ("mcs",)]), []
    if others := [name for name in records[0][1] if name not in known]:
        warnings.warn(f"{path}: these columns are not read: {', '.join(others)}", stacklevel=3)
    for line, cells in records:
        try:
            rows.append(_row({name: cells[name] for name in known if name in cells}))
        except ValueError as error:
            raise FileError(f"{path}, line {line}: {error}") from None
    return _only(path, rows, "frame", frame)


def _row(cells: dict[str, Any]) -> Row:
    for name in _NOT_SERVED:
        if cells.pop(name, "").lower() not in ("", "0", "false", "no", "off", "disabled", "none"):
            raise ValueError(f"{name} is on, which is not served")
    if empty := [name for name, text in cells.items() if not text and name not in _MAY_BE_EMPTY]:
        raise ValueError(f"{empty[0]} is empty; expected a number")
    cells = {name: _value(name, text) for name, text in cells.items() if text}
    if "bytes" in cells:
        size = 8 * convert("bytes", cells.pop("bytes"), Whole)
        if convert("size", cells.setdefault("size", size), Whole) != size:
            raise ValueError(f"size is {cells['size']}, but bytes says {size} bits")
    place = [convert(name, cells.pop(name, None), Whole | None) for name in _PLACE]
    return Row(PUSCH(**cells), *place)


def _value(name: str, text: str) -> Any:
    """Logs write lists in many ways, and an RNTI often in hexadecimal."""
    if name in ("dmrs_symbols", "ports"):
        return re.split(r"[\s;,|/+]+", text.strip("[](){} "))
    return int(text, 16) if re.fullmatch(r"0[xX][\da-fA-F]+", text) else text


def _only(path: FilePath, rows: list[Row], name: str, wanted: int | None) -> list[Row]:
    values = sorted({getattr(row, name) for row in rows} - {None})
    if wanted is None and len(values) < 2:
        return rows
    if wanted not in values:
        held = f"the {name}s {', '.join(map(str, values[:10]))}" if values else f"no column {name}"
        raise FileError(
            f"{path} has {held}; "
            + (
                f"say which {name} is meant"
                if wanted is None
                else f"{name} {wanted} is not among them"
            )
        )
    return [row for row in rows if getattr(row, name) == wanted]


def receive_rows(
    y: Numbers, rows: list[Row], first: int | None, **keywords: Any
) -> Iterator[tuple[int, Block]]:
    """Each row's slot and block, from y [slots, 14, subcarriers, rx] that starts at slot `first`.

    Rows without a slot hold in all. A row whose rv is not 0 repeats the last block of its process.
    """
    numbers = [row.slot for row in rows if row.slot is not None]
    if first is None and not numbers:
        raise ValueError("the slot's number is missing; give --slot, or a column slot")
    first = min(numbers) if first is None else first
    if outside := [number for number in numbers if not 0 <= number - first < len(y)]:
        raise ValueError(
            f"the table has slot {outside[0]}, but y holds {len(y)} from slot {first} on; "
            "leave that row out, or correct --slot"
        )
    last: dict[tuple[int, int | None], Block] = {}
    noise, in_frame = keywords.pop("noise_var"), slot_numbers(first, len(y), keywords["spacing"])
    for offset, (own, number) in enumerate(zip(y, in_frame, strict=True)):
        if now := [row for row in rows if row.slot in (None, first + offset)]:
            earlier = [last.get((row.user.rnti, row.harq)) for row in now if row.user.rv]
            told = None if noise is None else noise[offset]
            blocks = receive(
                own, [row.user for row in now], number, told, earlier=earlier, **keywords
            )
            last |= {
                (row.user.rnti, row.harq): block for row, block in zip(now, blocks, strict=True)
            }
            yield from ((number, block) for block in blocks)
