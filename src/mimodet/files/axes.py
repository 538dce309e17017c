"""The words of `--axes`, and how they map onto the axes of an array."""

import math
import re
import reprlib
from collections.abc import Sequence
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

from mimodet.formats.variables import Array, Shape, Variable, join, long_axes
from mimodet.parts.options import unknown

LAYOUTS = {
    "sionna": "batch,receiver,rx,tx,tx,symbol,subcarrier",
    "quadriga": "rx,tx,subcarrier,snapshot",
    "deepmimo": "user,rx,tx,subcarrier",
    "deepmimo-uplink": "tx,tx,rx,subcarrier",
}

AxesText = str | Sequence[str]


class Axis(NamedTuple):
    word: str
    size: int | None = None

    @property
    def role(self) -> str:
        return self.word if self.word in ("rx", "tx", "complex") else "draw"

    def __str__(self) -> str:
        return self.word if self.size is None else f"{self.word}={self.size}"


def parse_axes(axes: AxesText, one_user: bool = False) -> list[Axis]:
    if not isinstance(axes, Sequence) or not all(isinstance(word, str) for word in axes):
        raise ValueError(f"axes is {reprlib.repr(axes)}; expected words such as 'rx,tx,draw'")
    text = (axes if isinstance(axes, str) else ",".join(axes)).strip().lower()
    if re.fullmatch(r"[\w-]{3,}", text) and text not in LAYOUTS:
        error = unknown("layout", text, LAYOUTS)
        raise ValueError(f"{error} Or give --axes one word per axis, as in rx,tx,draw")
    parsed = []
    for item in LAYOUTS.get(text, text).split(","):
        match = re.fullmatch(r"\s*([^\W\d][\w-]*)\s*(?:=\s*([1-9]\d{0,11})\s*)?", item)
        if not match:
            raise ValueError(f"axes {text!r} has {item!r}; expected a word, as in rx or rx=8")
        size = int(match[2]) if match[2] else None
        parsed.append(Axis(match[1], size or (2 if match[1] == "complex" else None)))
    roles = [axis.role for axis in parsed]
    for role in ("rx",) if one_user else ("rx", "tx"):
        if role not in roles:
            raise ValueError(f"axes {text!r} has no {role}; expected both rx and tx")
    if [axis.size for axis in parsed if axis.role == "complex"] not in ([], [2]):
        raise ValueError(f"axes {text!r} may have one complex axis, of size 2")
    return parsed


def written(axes: Sequence[Axis]) -> str:
    return ",".join(map(str, axes))


def fit(
    variable: Variable, axes: Sequence[Axis], rx: int | None = None, tx: int | None = None
) -> Shape | None:
    """The size of each of `axes` in this variable, or None if they do not describe it."""
    shape = variable.shape
    known = {"rx": rx, "tx": tx}
    roles = [axis.role for axis in axes]
    sizes = [a.size or (known.get(a.role) if roles.count(a.role) == 1 else None) for a in axes]
    readings = [shape, long_axes(shape)]
    # MATLAB drops trailing axes of size 1, but a missing antenna axis is more likely a mistake.
    dropped = zip(roles[len(shape) :], sizes[len(shape) :], strict=True)
    if variable.matlab and all(role == "draw" or size == 1 for role, size in dropped):
        readings.append(shape + (1,) * (len(axes) - len(shape)))
    fitting = [
        reading
        for reading in readings
        if len(reading) == len(axes)
        and all(axis.size in (None, size) for axis, size in zip(axes, reading, strict=True))
    ]
    for reading in fitting:
        if all(wanted in (None, size) for wanted, size in zip(sizes, reading, strict=True)):
            return reading
    flat = len(shape) <= 2 and len(long_axes(shape)) <= 1
    cut = _split(shape, sizes) if not fitting or (flat and rx and tx) else None
    # A reading that only contradicts rx or tx is returned for the caller to explain.
    return cut or next(iter(fitting), None)


def _split(shape: Shape, sizes: Sequence[int | None]) -> Shape | None:
    """`sizes`, with at most one filled in, if they only cut up the axes of `shape`."""
    rest, remainder = divmod(math.prod(shape), math.prod(size or 1 for size in sizes))
    if remainder or sizes.count(None) > 1 or (None not in sizes and rest != 1):
        return None
    target = tuple(size or rest for size in sizes)
    # Any other reshaping would shuffle the antennas.
    return target if set(accumulate(shape, mul)) <= {1, *accumulate(target, mul)} else None


def completions(shape: Shape, axes: Sequence[Axis]) -> list[list[Axis]]:
    """Each way for a run of `axes`, with one size left open at most, to cut up each axis."""
    if not shape or not axes:
        return [] if shape or axes else [[]]
    found = []
    for count in range(1, len(axes) + 1):
        if sizes := _split(shape[:1], [axis.size for axis in axes[:count]]):
            run = [Axis(axis.word, size) for axis, size in zip(axes, sizes, strict=False)]
            found += [run + rest for rest in completions(shape[1:], axes[count:])]
    return found


def arrange(variable: Variable, roles: Sequence[str], shape: Shape) -> Array:
    """The values with their axes sorted: draws, then vectors, rx and tx. A view, if possible."""
    if "complex" in roles and variable.type.startswith("complex"):
        raise ValueError(f"{variable} is complex already; expected no complex in --axes")
    values = variable.load().reshape(shape, order="F" if variable.matlab else "C")
    ranks = [("complex", "draw", "vector", "rx", "tx").index(role) for role in roles]
    values = values.transpose(np.argsort(ranks, kind="stable"))
    return join(values[0], values[1]) if "complex" in roles else values


def sizes_of(role: str, roles: Sequence[str], shape: Shape) -> Shape:
    return tuple(size for size, other in zip(shape, roles, strict=True) if other == role)
