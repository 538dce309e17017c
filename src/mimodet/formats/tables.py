"""Reads a table of real or complex numbers from text."""

import cmath
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mimodet.common.limits import check_memory
from mimodet.formats.headings import Heading, cells, read_heading
from mimodet.formats.text import read_text
from mimodet.formats.variables import Array, Variable, join, typed

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", '"': "", "'": ""})
_COMMENT = re.compile(r"(#(?![A-Z/]+[!?0]|N/A)|(?<!\d)%|//).*")  # Not #DIV/0!, nor 50%.
_BRACKETED_PAIR = re.compile(r"\(\s*([^\s(),ij]+)\s*,\s*([+-]?)([^\s(),ij+-][^\s(),ij]*)\s*\)")
_SPACED_SIGN = re.compile(r"(?<=[\d.]) *([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?\*?[ijIJ])")
_NUMERIC_START = re.compile(r"[\[({]*[+-]*(\.?\d|(nan|inf)\b)", re.IGNORECASE)
_TWO_NUMBERS = re.compile(r"\s*([+-]?[\d.][\d.eE+-]*[ij]?[\s,;|]+){2}")
_WORD = re.compile(r"(?!nan|inf)[^\W\d_]{3}", re.IGNORECASE)
SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_SPOILT = re.compile(r"^(n/?a|null|none|-+|\?)?$|\d\.\d", re.IGNORECASE)
_TWO_COLUMNS = "If its two columns are not real and imaginary parts, pass --variable columns"
_ONLY_PAIRS = (
    "expected a real and an imaginary part for each value, and nothing else. "
    "To read the columns as they are, pass --variable columns"
)
_BYTES_PER_CHARACTER = 24  # Lines and cells as Python strings, at worst.


class _Line(NamedTuple):
    number: int
    text: str


def text_variables(file: Path, _: ExitStack) -> Iterator[Variable]:
    text = read_text(file)
    check_memory("reading the text", _BYTES_PER_CHARACTER * len(text))
    lines = _lines(text)
    if not lines:
        raise ValueError("is empty: it holds no numbers")
    body, delimiter = _below_titles(lines)
    table = _table(body, delimiter)
    if np.iscomplexobj(table):
        heading, values = Heading(), _join_spaced(table, body, delimiter)
    else:
        above = [line.translate(_TYPOGRAPHY) for line in text.split("\n", body[0].number - 1)[:-1]]
        heading = read_heading(above, delimiter, table.shape[1])
        values = _join_columns(table, heading)
    yield _describe(values, table.shape[1], heading, body)
    yield replace(typed("columns", table.shape, table.dtype, lambda: table), hidden=True)


def _describe(values: Array, width: int, heading: Heading, body: Sequence[_Line]) -> Variable:
    if heading.fault:
        return Variable("H", (len(values), width), heading.fault, remedy=_ONLY_PAIRS)
    columns = values.shape[1]
    saved = values[:, 0] if columns == 1 else values
    variable = typed("H", saved.shape, saved.dtype, lambda: saved)
    variable = replace(variable, paired=bool(heading.pairs), headings=heading.names)
    if columns == 1:
        return replace(variable, doubt=_TWO_COLUMNS if width == 2 else "")
    if heading.mentions_parts and columns % 2 == 0:
        doubt = (
            "Its heading speaks of real and imaginary parts, but does not name each column: pass "
            f"--axes rx,tx={columns // 2},complex if they alternate, or --axes rx,tx if it is real"
        )
        return replace(variable, doubt=doubt, doubted_axis=1)
    return replace(variable, doubt=_blocks(body, columns))


def _lines(text: str) -> list[_Line]:
    """The lines that hold anything, with each complex number written as one word."""
    # "0,5" in quotes is a decimal comma, whatever separates the cells.
    text = re.sub(r'"[^",\n]*\d,\d[^",\n]*?([+-]\d+,\d[^",\n]*)?"', _point_for_comma, text)
    text = _COMMENT.sub("", text.translate(_TYPOGRAPHY))
    text = _BRACKETED_PAIR.sub(lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", text)
    lines = enumerate(_SPACED_SIGN.sub(r"\1", text).split("\n"), start=1)
    return [_Line(number, line) for number, line in lines if line.strip(" \t,;|")]


def _point_for_comma(quoted: re.Match[str]) -> str:
    return quoted[0] if "(" in quoted[0] else quoted[0].replace(",", ".")


def _delimiter(line: str) -> str | None:
    """What separates the cells of a line of numbers. None is any white space."""
    line = line.strip().rstrip(";")
    for mark in ";|":
        if mark in line:
            return mark
    if re.search(r"[^\s,]\s+[^\s,]", re.sub(r" +([+-][^\s,]+[ij])", r"\1", line)):
        return "\t" if "\t" in line and " " not in line else None
    return "," if "," in line else None


def _below_titles(lines: list[_Line]) -> tuple[list[_Line], str | None]:
    """The lines of numbers under those of words, and their delimiter."""

    def is_title(line: _Line) -> bool:
        if _TWO_NUMBERS.match(line.text):
            return False
        words = re.split(r"[\s,;|]+", line.text)
        return bool(_WORD.search(line.text)) or not any(map(_NUMERIC_START.match, words))

    start = next((index for index, line in enumerate(lines) if not is_title(line)), None)
    if start is None:
        raise ValueError(f"holds text but no rows of numbers; it starts {lines[0].text[:40]!r}")
    delimiter = _delimiter(lines[start].text)
    # A first row with one spoilt value is no title: dropping it would lose an antenna.
    width = len(cells(lines[start].text, delimiter))
    while start and _is_spoilt_row(lines[:start], delimiter, width):
        start -= 1
    return lines[start:], delimiter


def _is_spoilt_row(titles: Sequence[_Line], delimiter: str | None, width: int) -> bool:
    """Whether the last of `titles` is rather a row of values."""
    row = cells(titles[-1].text, delimiter)
    numbers = [cell for cell in row if _NUMERIC_START.match(cell) and not _WORD.search(cell)]
    if len(row) != width:
        return False
    if any(map(SHEET_ERROR.fullmatch, row)):
        return True
    if 2 * len(numbers) < width:
        return False
    if len(numbers) > 1 or not numbers[0].isdigit() or any(map(_SPOILT.search, row)):
        return True
    # "Channel 1" is a title, but not under the names of the columns.
    return bool(read_heading([line.text for line in titles[-2:-1]], delimiter, width).pairs)


def _table(lines: Sequence[_Line], delimiter: str | None) -> Array:
    _refuse_ambiguous(lines, delimiter)
    table = np.empty((len(lines), len(cells(lines[0].text, delimiter))), complex)
    for row, line in enumerate(lines):
        values = [_number(cell, line) for cell in cells(line.text, delimiter)]
        if len(values) != table.shape[1]:
            raise ValueError(
                f"line {line.number} has {len(values)} values; "
                f"expected {table.shape[1]}, as on line {lines[0].number}"
            )
        table[row] = values
    return table if any(re.search("[ijIJ]", line.text) for line in lines) else table.real


def _number(cell: str, line: _Line) -> complex:
    text = cell.lower().replace(",", ".").replace("d", "e").replace("i", "j").replace("*j", "j")
    # C's "%f+%fi" writes 1+-2i.
    text = text.replace("+-", "-").replace(" +", "+").replace(" -", "-")
    try:
        value = complex(text)
    except ValueError:
        value = complex("nan")
    # Python reads 1_0 and (1.5) too, but a spreadsheet's (1.5) is negative.
    if not cmath.isfinite(value) or "_" in text or ("(" in text and "j" not in text):
        came = repr(cell[:40]) if cell else "an empty cell"
        raise ValueError(
            f"line {line.number} has {came}; expected a finite number such as 0.5 or 1-2i"
        )
    return value


def _refuse_ambiguous(lines: Sequence[_Line], delimiter: str | None) -> None:
    first = cells(lines[0].text, delimiter)
    start = f"line {lines[0].number} has {lines[0].text.strip()[:40]!r}"
    if delimiter != ",":
        comma = next((line for line in lines if re.search(r"\d,\d", line.text)), None)
        point = next((line for line in lines if "." in line.text), None)
        if comma and point:
            raise ValueError(
                f"line {comma.number} has a comma in a number and line {point.number} a point; "
                "expected one decimal mark and no thousands separators"
            )
    elif all(re.fullmatch(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?[\s;]*", line.text) for line in lines):
        raise ValueError(
            f"{start}, which is one number or two; write decimal points, or spaces between values"
        )
    if delimiter and len(lines) > 1 and first == [str(index) for index in range(len(first))]:
        below = cells(lines[1].text, delimiter)
        if not any(cell.lstrip("+-").isdigit() for cell in below):
            raise ValueError(
                f"{start}, which may be column numbers, as pandas writes them; "
                "delete the line, or write 0.0 for its 0 if these are values"
            )


def _join_spaced(table: Array, lines: Sequence[_Line], delimiter: str | None) -> Array:
    """Reads "1 -2i" as one number, if the whole table is written that way."""
    apart = re.compile(r"\s*([^\sij]+\s+[+-]?[\d.,]+(e[+-]?\d+)?[ij]\s*)+", re.IGNORECASE)
    if delimiter is None and all(apart.fullmatch(line.text) for line in lines):
        return table[:, 0::2] + table[:, 1::2]
    return table


def _join_columns(table: Array, heading: Heading) -> Array:
    if heading.pairs:
        real, imag = np.transpose(heading.pairs)
        return join(table[:, real], table[:, imag])
    return join(table[:, :1], table[:, 1:]) if table.shape[1] == 2 else table


def _blocks(lines: Sequence[_Line], columns: int) -> str:
    """A doubt, if blank lines or comments cut the table into what could be several matrices."""
    cuts = [row for row in range(1, len(lines)) if lines[row].number > lines[row - 1].number + 1]
    heights = {end - start for start, end in pairwise([0, *cuts, len(lines)])}
    if not cuts or len(heights) > 1 or heights == {1}:
        return ""
    (rows,) = heights
    if len(cuts) == 1 and rows < columns:
        return ""
    return (
        f"It has {len(cuts) + 1} blocks of {rows} rows: pass --axes draw,rx={rows},tx={columns} "
        "if each is a matrix, or --axes rx,tx if they are one"
    )
