"""Lists of values as users write them: `start:step:stop`, inclusive, or a comma list."""

import re
import reprlib
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from mimodet.common.limits import MAX_POINTS
from mimodet.parts.specs import split, unwrapped


def expand(name: str, given: Any) -> list[Any]:
    """The values, in order. Text stays text, for the caller to convert.

    >>> expand("snr", "-1:0.5:0,7")
    ['-1', '-0.5', '0', '7']
    """
    if isinstance(given, str):
        items: Iterable[Any] = split(given.replace("\N{MINUS SIGN}", "-"))
    elif isinstance(given, np.ndarray):
        items = given.flat
    else:
        items = given if isinstance(given, Iterable) else [given]
    values: list[Any] = []
    for item in items:
        values += _range(name, item.strip()) if isinstance(item, str) else [item]
        _check_count(name, len(values))
    if not values:
        raise ValueError(f"{name} is empty; expected at least one value")
    return values


def _range(name: str, text: str) -> list[str]:
    if ":" not in text or re.fullmatch(r"\(.*\)|[^\W\d][^:]*:.*=.*", text):  # Or it is a spec.
        return [unwrapped(text)]
    try:  # Decimal steps land on the stop exactly, where binary ones may miss it.
        start, step, stop = (Decimal(part) for part in text.split(":"))
        steps = (stop - start) / step
        if steps < 0:
            raise ValueError
    except (ValueError, ArithmeticError, InvalidOperation):
        raise ValueError(
            f"{name} is {reprlib.repr(text)}; expected start:step:stop, such as 8:2:16, "
            "with a step that leads from start to stop"
        ) from None
    _check_count(name, steps + 1)
    return [f"{(start + k * step).normalize():f}" for k in range(int(steps) + 1)]


def _check_count(name: str, count: int | Decimal) -> None:
    if count >= MAX_POINTS + 1:
        raise ValueError(f"{name} has too many values; the limit is {MAX_POINTS:,}")
