"""The text that names a part and its options: `name:key=value,...`.

A value with commas stands in parentheses, so that specs nest to any depth.
"""

import re
import reprlib
from collections.abc import Mapping
from enum import Enum
from itertools import accumulate
from typing import Any

import numpy as np


def _closing(text: str) -> int:
    """Where the parenthesis that `text` starts with closes, or 0."""
    depths = accumulate((sign == "(") - (sign == ")") for sign in text)
    return next((place for place, depth in enumerate(depths) if not depth), 0)


def split(text: str) -> list[str]:
    """At the commas, except inside parentheses that open a value."""
    items: list[str] = []
    start = place = 0
    while place < len(text):
        if text[place] == "(" and text[start:place].rstrip()[-1:] in ("", "="):
            place += _closing(text[place:])
        elif text[place] == ",":
            items, start = [*items, text[start:place]], place + 1
        place += 1
    return [*items, text[start:]]


def unwrapped(value: str) -> str:
    return value[1:-1] if value[:1] == "(" and _closing(value) == len(value) - 1 > 0 else value


def parse(spec: str) -> tuple[str, dict[str, str]]:
    name, _, rest = spec.partition(":")
    options: dict[str, str] = {}
    for item in split(rest) if rest.strip() else ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise ValueError(f"{spec!r} has {item!r} where key=value is expected")
        key = key.replace("-", "_")
        if key in options:
            raise ValueError(f"{spec!r} gives {key} twice")
        options[key] = unwrapped(value)
    return name.strip(), options


def leading(name: str, given: Any, first: str) -> dict[str, Any]:
    """The options of a flag that is one part, as in 48,symbols=7. A leading number is `first`."""
    if isinstance(given, Mapping):
        return {str(key).replace("-", "_"): value for key, value in given.items()}
    if not isinstance(given, str | int):
        raise ValueError(f"{name} is {reprlib.repr(given)}; expected a number, or key=value,...")
    text = str(given).strip().removeprefix(f"{name}:")
    return dict(parse(f"{name}:" + f"{first}=" * text[:1].isdigit() + text)[1])


def with_commas(spec: str) -> str:
    """An inner spec may also have ; between its options, which needs no parentheses."""
    return spec if len(split(spec)) > 1 else re.sub(r";(?=\s*[\w-]+\s*=)(?![^(]*\))", ",", spec)


def write(name: str, options: Mapping[str, Any]) -> str:
    """The reverse of `parse`."""
    items = []
    for key, value in options.items():
        text = as_text(value)
        is_plain = "," not in text and text == unwrapped(text.strip()) != ""
        items.append(f"{key}={text if is_plain else f'({text})'}")
    return f"{name}:{','.join(items)}" if items else name


def as_items(value: Any) -> Any:
    """For an option with several values: a list, one value, or text with ; between them."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(";")]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value if isinstance(value, list | tuple) else [value]


def as_text(value: Any) -> str:
    if isinstance(value, tuple):
        return ";".join(map(as_text, value))
    value = value.value if isinstance(value, Enum) else value
    return str(value).lower() if isinstance(value, bool) else str(value)
