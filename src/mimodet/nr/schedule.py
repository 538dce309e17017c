"""A scheduler's log: a table with a row for each allocation."""

import re
import warnings
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from mimodet.formats.errors import FileError, FilePath
from mimodet.formats.records import read_records
from mimodet.nr.pusch import PUSCH
from mimodet.parts.options import Whole, convert, option_names

_PLACE = "frame", "slot", "harq"
_FLAGS = "ndi", "new_data"
_MAY_BE_EMPTY = "ports", "size", "bytes", "first_mcs"
_NOT_SERVED = "transform_precoding", "hopping", "frequency_hopping", "ptrs", "uci", "lbrm"

_Flag = Annotated[int, Field(ge=0, le=1)] | bool


class Row(NamedTuple):
    """A field is None in all rows if the table lacks its column."""

    line: int
    user: PUSCH
    frame: int | None
    slot: int | None
    harq: int | None  # The process, whose retransmissions are combined.
    ndi: int | None  # The new-data indicator, which toggles with each new block of the process.
    new_data: int | None  # 1 for a new block, and 0 for a retransmission.


def allocations(path: FilePath, frame: int | None = None, slot: int | None = None) -> list[PUSCH]:
    """The allocations in a table whose columns are named as the options of PUSCH.

    If it has the columns frame and slot, and several values in them, say which are meant.
    """
    rows = _only(path, read_rows(path), "frame", frame)
    return [row.user for row in _only(path, rows, "slot", slot)]


def read_rows(path: FilePath) -> list[Row]:
    known = [*option_names(PUSCH), *_PLACE, *_FLAGS, *_NOT_SERVED, "bytes"]
    records, rows = read_records(path, known, [("blocks",), ("mcs",)]), []
    if others := [name for name in records[0][1] if name not in known]:
        warnings.warn(f"{path}: these columns are not read: {', '.join(others)}", stacklevel=3)
    for line, cells in records:
        try:
            rows.append(_row(line, {name: cells[name] for name in known if name in cells}))
        except ValueError as error:
            raise FileError(f"{path}, line {line}: {error}") from None
    return rows


def _row(line: int, cells: dict[str, Any]) -> Row:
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
    flags = [convert(name, cells.pop(name, None), _Flag | None) for name in _FLAGS]
    return Row(line, PUSCH(**cells), *place, *flags)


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
