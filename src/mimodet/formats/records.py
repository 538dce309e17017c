"""Reads a table with named columns, as logs and spreadsheets save it."""

import csv
import re
from collections.abc import Collection

from mimodet.formats.errors import FileError, FilePath
from mimodet.formats.tables import SHEET_ERROR
from mimodet.formats.text import read_text


def read_records(
    path: FilePath, known: Collection[str], required: Collection[tuple[str, ...]]
) -> list[tuple[int, dict[str, str]]]:
    """Each row's line and cells. The header is the first line with one name of each `required`.

    Case, spaces, dashes and brackets in a name do not matter, nor µ for u. Empty rows, and lines
    after #, are passed over.
    """
    lines = read_text(path).split("\n")
    names = {re.sub("_", "", name): name for name in known}

    def header(line: str, delimiter: str) -> list[str]:
        cells = next(
            csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True), []
        )
        plain = (re.sub(r"[-_\s()\[\]/#]", "", re.sub("[µμ]", "u", cell.lower())) for cell in cells)
        return [names.get(own, cell.strip()) for own, cell in zip(plain, cells, strict=True)]

    starts = (
        (n, d)
        for n, line in enumerate(lines)
        for d in ",;\t| "
        if all({*own} & {*header(line, d)} for own in required)
    )
    if (start := next(starts, None)) is None:
        wanted = (own[0] + f" (or {', '.join(own[1:])})" * bool(own[1:]) for own in required)
        raise FileError(f"{path} has no header with the columns {' and '.join(wanted)}")
    columns, records = header(lines[start[0]], start[1]), []
    if twice := [name for name in columns if name and columns.count(name) > 1]:
        raise FileError(f"{path} has the column {twice[0]} twice")
    reader = csv.reader(lines[start[0] + 1 :], delimiter=start[1], skipinitialspace=True)
    try:
        rows = [(start[0] + 1 + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise FileError(f"{path}, line {start[0] + 1 + reader.line_num}: {error}") from None
    needed = max(place for place, name in enumerate(columns, 1) if name in known)
    for number, cells in rows:
        if (
            not any(cells)
            or (cells[0].startswith("#") and not SHEET_ERROR.fullmatch(cells[0]))
            or header(lines[number - 1], start[1]) == columns
        ):
            continue
        if len(cells) < needed or any(cells[len(columns) :]):
            raise FileError(
                f"{path}, line {number} has {len(cells)} cells, but the header has {len(columns)}. "
                "A list inside a cell needs quotes, or spaces between its values"
            )
        padded = cells + [""] * len(columns)
        records.append(
            (number, {name: cell for name, cell in zip(columns, padded, strict=False) if name})
        )
    if not records:
        raise FileError(f"{path} has a header, but no rows")
    return records
