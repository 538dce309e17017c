"""The words of `--axes`, and how they map onto the axes of an array."""

import math
import re
import reprlib
from collections.abc import Callable, Collection, Sequence
from itertools import accumulate, combinations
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

# Any other word may be a user's name for rx or tx, so beside it neither may be left out.
_NO_ANTENNAS = re.compile(
    r"complex|batch|(draw|symbol|subcarrier|snapshot|slot|time|sample|frame|block|path)s?"
)

AxesText = str | Sequence[str]


class Axis(NamedTuple):
    word: str
    size: int | None = None

    @property
    def role(self) -> str:
        return self.word if self.word in ("rx", "tx", "complex") else "draw"

    def __str__(self) -> str:
        return self.word if self.size is None else f"{self.word}={self.size}"


def parse_axes(axes: AxesText) -> list[Axis]:
    if not isinstance(axes, Sequence) or not all(isinstance(word, str) for word in axes):
        raise ValueError(f"axes is {reprlib.repr(axes)}; expected words such as 'rx,tx,draw'")
    text = (axes if isinstance(axes, str) else ",".join(axes)).strip().lower()
    if re.fullmatch(r"[\w-]{3,}", text) and not (text in LAYOUTS or _NO_ANTENNAS.fullmatch(text)):
        error = unknown("layout", text, LAYOUTS)
        raise ValueError(f"{error} Or give --axes one word per axis, as in rx,tx,draw")
    parsed = []
    for item in LAYOUTS.get(text, text).split(","):
        match = re.fullmatch(r"\s*([^\W\d][\w-]*)\s*(?:=\s*([1-9]\d{0,11})\s*)?", item)
        if not match:
            raise ValueError(f"axes {text!r} has {item!r}; expected a word, as in rx or rx=8")
        size = int(match[2]) if match[2] else None
        parsed.append(Axis(match[1], size or (2 if match[1] == "complex" else None)))
    if [axis.size for axis in parsed if axis.role == "complex"] not in ([], [2]):
        raise ValueError(f"axes {text!r} may have one complex axis, of size 2")
    return parsed


def with_antennas(axes: list[Axis], needed: Sequence[str] = ("rx", "tx")) -> list[Axis]:
    """`axes`, and an axis of size 1 for each of `needed` that they leave out."""
    words = [axis.word for axis in axes]
    missing = [word for word in needed if word not in words]
    unclear = [a.word for a in axes if a.role == "draw" and not _NO_ANTENNAS.fullmatch(a.word)]
    if missing and unclear:
        raise ValueError(
            f"axes {written(axes)!r} has no {missing[0]}. If {unclear[0]} stands for it, write "
            f"{missing[0]} instead; if there is only one antenna, add {missing[0]}=1"
        )
    return axes + [Axis(word, 1) for word in missing]


def written(axes: Sequence[Axis]) -> str:
    return ",".join(map(str, axes))


def resolve(
    variable: Variable,
    axes: Sequence[Axis],
    agrees: Callable[[Shape], bool],
    distinct: Collection[str] = (),
    rx: int | None = None,
    tx: int | None = None,
) -> Shape | None:
    """The size of each of `axes`, of which the variable may lack any that have size 1.

    A reading in the saved order comes first. Otherwise, only one reading may agree with what the
    caller knows. Axes of draws are interchangeable, unless their words are among `distinct`.
    If nothing agrees, the reading in the saved order is returned for the caller to explain.
    """
    in_order = fit(variable, axes, rx, tx)
    if in_order is not None and agrees(in_order):
        return in_order
    meanings = [axis.word if axis.word in distinct else axis.role for axis in axes]
    readings = {
        tuple(meaning for meaning, size in zip(meanings, shape, strict=True) if size > 1): shape
        for shape in filter(agrees, placements(variable, axes))
    }
    if len(readings) > 1:
        raise missing_axes(variable, axes, list(readings.values()))
    return next(iter(readings.values()), in_order)


def missing_axes(variable: Variable, axes: Sequence[Axis], readings: Sequence[Shape]) -> ValueError:
    """The error for several `readings`, with the words that choose each of the first few."""
    options = [
        [Axis(axis.word, 1) if size == 1 else axis for axis, size in zip(axes, shape, strict=True)]
        for shape in readings[:3]
    ]
    examples = " or ".join(f"--axes {written(way)}" for way in options)
    other = ". If it is a flat list of whole matrices, give their sizes, as in rx=8,tx=8"
    return ValueError(
        f"{variable} lacks some of the axes {written(axes)}, and could be read in several ways. "
        f"Say which have size 1, as in {examples}{other if _is_list(variable.shape) else ''}"
    )


def fit(
    variable: Variable, axes: Sequence[Axis], rx: int | None = None, tx: int | None = None
) -> Shape | None:
    """The size of each of `axes`, or None if they do not describe the variable in its order.

    The variable may lack the axes whose stated size is 1, and a MATLAB array its last ones.
    """
    shape = variable.shape
    known = {"rx": rx, "tx": tx}
    roles = [axis.role for axis in axes]
    sizes = [a.size or (known.get(a.role) if roles.count(a.role) == 1 else None) for a in axes]
    fitting = []
    for places in (range(len(axes)), [at for at, axis in enumerate(axes) if axis.size != 1]):
        dropped = (1,) * (len(places) - len(shape)) if variable.matlab else ()
        for saved in (shape + dropped, long_axes(shape)):
            if len(saved) == len(places) and (reading := _placed(saved, places, axes)):
                fitting.append(reading)
    for reading in fitting:
        if all(wanted in (None, size) for wanted, size in zip(sizes, reading, strict=True)):
            return reading
    is_named_whole = bool(fitting) and len(shape) >= len(axes)
    cut = _split(shape, sizes) if not is_named_whole or (_is_list(shape) and rx and tx) else None
    # A reading that only contradicts rx or tx is returned for the caller to explain.
    return cut or next(iter(fitting), None)


def placements(variable: Variable, axes: Sequence[Axis]) -> list[Shape]:
    """Each reading of a variable with too few axes, in which the missing ones have size 1."""
    if len(variable.shape) >= len(axes) and not _is_list(variable.shape):
        return []
    saved = long_axes(variable.shape)
    choices = combinations(range(len(axes)), len(saved))
    return [reading for places in choices if (reading := _placed(saved, places, axes))]


def _placed(saved: Shape, places: Sequence[int], axes: Sequence[Axis]) -> Shape | None:
    """The `saved` sizes at these places and 1 elsewhere, unless `axes` state other sizes."""
    sizes = dict(zip(places, saved, strict=True))
    shape = tuple(sizes.get(place, 1) for place in range(len(axes)))
    is_allowed = all(axis.size in (None, size) for axis, size in zip(axes, shape, strict=True))
    return shape if is_allowed else None


def _is_list(shape: Shape) -> bool:
    """MATLAB saves a list as a row or a column."""
    return len(shape) <= 2 and len(long_axes(shape)) <= 1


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
