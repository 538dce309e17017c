"""A table of a delay line's taps."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.common.limits import MAX_DELAY
from mimodet.formats.errors import FileError, FilePath
from mimodet.formats.records import read_records

# Columns with their unit in seconds. Those without are in units of the delay spread.
_DELAYS = {"delay_s": 1.0, "delay_us": 1e-6, "delay_ns": 1e-9, "normalized_delay": None}
_POWERS = "power_db", "power_in_db", "gain_db", "power_linear"
_FADINGS = {"rayleigh": False, "los": True, "los path": True, "": False}


class Table(NamedTuple):
    """Row 0 is the direct path, which has −∞ dB if there is none."""

    rows: Numbers  # [taps, columns] the delay, the power in dB, and perhaps angles
    unit: float | None  # Of the delays, in seconds, unless it is the delay spread.


def read_taps(path: FilePath) -> Table:
    known = [*_DELAYS, *_POWERS, "fading", "tap"]
    records = read_records(path, known, (tuple(_DELAYS), _POWERS))
    delay, power = ([name for name in own if name in records[0][1]] for own in (_DELAYS, _POWERS))
    if twice := [names for names in (delay, power) if len(names) > 1]:
        raise FileError(f"{path} has the columns {' and '.join(twice[0])}; expected one of them")
    if others := [name for name in records[0][1] if name not in known]:
        warnings.warn(f"{path}: these columns are not read: {', '.join(others)}", stacklevel=4)
    _check_marks(path, [(line, cells[name]) for line, cells in records for name in delay + power])
    rows, unit = [(0.0, -np.inf)], _DELAYS[delay[0]]
    for line, cells in records:
        try:
            tap = _tap(cells, delay[0], power[0], MAX_DELAY / unit if unit else 1e3)
            if (is_direct := _FADINGS.get(fading := cells.get("fading", "").lower())) is None:
                raise ValueError(f"fading is {fading!r}; expected Rayleigh or LOS")
            if is_direct and rows[0][1] > -np.inf:
                raise ValueError("this is a second LOS tap; expected one at most")
        except ValueError as error:
            raise FileError(f"{path}, line {line}: {error}") from None
        rows = [tap, *rows[1:]] if is_direct else [*rows, tap]
    return Table(np.array(rows if rows[1:] else [*rows, (0, -np.inf)]), unit)


def _check_marks(path: FilePath, cells: list[tuple[int, str]]) -> None:
    """A point or a comma may also separate thousands."""
    commas, points = ([own for own in cells if mark in own[1]] for mark in ",.")
    if commas and (points or all(re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}", c) for _, c in commas)):
        shown = " and ".join(f"line {line} has {cell}" for line, cell in commas[:1] + points[:1])
        raise FileError(f"{path}: {shown}; expected one decimal mark, and no thousands separators")


def _tap(cells: dict[str, str], delay: str, power: str, latest: float) -> tuple[float, float]:
    late, level = (_number(name, cells[name]) for name in (delay, power))
    if not 0 <= late <= latest:
        raise ValueError(f"{delay} is {cells[delay]}; expected 0 to {latest:g}")
    if power == "power_linear":
        if not 1e-30 < level < 1e30:
            raise ValueError(f"{power} is {cells[power]}; expected a positive number")
        return late, 10 * np.log10(level)
    if abs(level) > 300:
        raise ValueError(f"{power} is {cells[power]}; expected -300 to 300")
    return late, level


def _number(name: str, text: str) -> float:
    """With a point or a decimal comma."""
    plain = text.replace("−", "-").replace("–", "-")
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", plain):
        raise ValueError(f"{name} is {text!r}; expected a number")
    return float(plain.replace(",", "."))
