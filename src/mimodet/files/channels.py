"""Channel matrices from a file."""

import math
from itertools import permutations
from typing import NamedTuple

import numpy as np

from mimodet.common.limits import check_antennas
from mimodet.files.axes import (
    LAYOUTS,
    AxesText,
    Axis,
    arrange,
    completions,
    parse_axes,
    resolve,
    sizes_of,
    with_antennas,
    written,
)
from mimodet.files.choice import choose_channel
from mimodet.formats.containers import open_arrays
from mimodet.formats.errors import FilePath
from mimodet.formats.variables import Array, Shape, Variable, finite_complex, long_axes
from mimodet.parts.options import Count, convert

_SLOT_WORDS = {"symbol": 1, "symbols": 1, "subcarrier": 2, "subcarriers": 2}


class Arranged(NamedTuple):
    values: Array  # The axes of the draws, then those of rx, then those of tx.
    draws: Shape
    rx: int
    tx: int
    words: tuple[str, ...] = ()  # For the axes of the draws.

    def matrices(self, name: str, as_slots: bool = False) -> Array:
        """[draws, rx, tx], or [draws, symbols, subcarriers, rx, tx]."""
        if not as_slots:
            return finite_complex(name, self.values).reshape(-1, self.rx, self.tx)
        ranks = [_SLOT_WORDS.get(word, 0) for word in self.words]
        order = [*np.argsort(ranks, kind="stable"), *range(len(ranks), self.values.ndim)]
        extent = [
            math.prod(n for n, r in zip(self.draws, ranks, strict=True) if r == k) for k in (1, 2)
        ]
        return finite_complex(name, self.values.transpose(order)).reshape(
            -1, *extent, self.rx, self.tx
        )


def load_channels(
    path: FilePath,
    variable: str | None = None,
    axes: AxesText | None = None,
    *,
    rx: int | None = None,
    tx: int | None = None,
) -> Array:
    """Read channels from a .npy, .npz, .mat, HDF5 or text file, as [draws, rx, tx].

    Gains are as saved. The type is complex64 for single-precision files, else complex128.

    `variable` names the array, where the file leaves a choice. `axes` has one word per axis, as
    in "rx,tx,draw", or names a layout such as "sionna". Every axis but rx and tx is flattened
    into draws, and sizes, as in "rx=8,tx=8", shape a flat list. A matrix needs no `axes`.
    Axes of size 1 may be missing from the file or from `axes`.
    `rx` and `tx` are the expected sizes; they stand in for `axes` if only one reading has them.
    """
    rx, tx = convert("rx", rx, Count | None), convert("tx", tx, Count | None)
    with open_arrays(path) as contents:
        chosen = choose_channel(contents.variables, variable)
        return arrange_channels(chosen, axes, rx, tx).matrices(chosen.name)


def arrange_channels(
    variable: Variable,
    axes: AxesText | None,
    rx: int | None = None,
    tx: int | None = None,
    one_user: bool = False,
    as_slots: bool = False,
) -> Arranged:
    """The axes of `one_user` need no tx. `as_slots` tells symbols and subcarriers from draws."""
    variable.check()
    if axes is None:
        words = _infer(variable, rx, tx)
    else:
        words = parse_axes(axes)
        if (one_user or tx == 1) and "tx" not in [axis.word for axis in words]:
            words.append(Axis("tx", 1))
        words = with_antennas(words)
    if variable.paired:  # The names have said what a complex axis would.
        words = [axis for axis in words if axis.role != "complex"]
    roles = [axis.role for axis in words]

    def antennas(shape: Shape) -> dict[str, int]:
        return {role: math.prod(sizes_of(role, roles, shape)) for role in ("rx", "tx")}

    def agrees(shape: Shape) -> bool:
        return rx in (None, antennas(shape)["rx"]) and tx in (None, antennas(shape)["tx"])

    shape = resolve(variable, words, agrees, _SLOT_WORDS if as_slots else (), rx, tx)
    if shape is None:
        raise ValueError(_misfit(variable, words))
    found = antennas(shape)
    reading = f"{variable} read as {written(words)}"
    for role, expected in (("rx", rx), ("tx", tx)):
        if expected not in (None, found[role]):
            raise ValueError(
                f"{reading} has {found['rx']} rx and {found['tx']} tx, but {role} is {expected}. "
                f"Correct --{role}, or name the axes with --axes"
            )
    try:
        check_antennas(**found)
    except ValueError as error:
        raise ValueError(f"{reading}: {error}. Check --axes") from None
    values, draws = arrange(variable, roles, shape), sizes_of("draw", roles, shape)
    names = tuple(axis.word for axis in words if axis.role == "draw")
    return Arranged(values, draws, found["rx"], found["tx"], names)


def _infer(variable: Variable, rx: int | None, tx: int | None) -> list[Axis]:
    """The axes, where the shape and the expected sizes allow one reading only."""
    shape = variable.shape
    flat = len(long_axes(shape)) <= 1
    # A single antenna's axis may be missing. It is then imagined after the last.
    missing = () if flat else (1,) * ((rx, tx).count(1) - shape.count(1))
    if len(shape) == 2 and not (flat and rx and tx and shape != (rx, tx)):
        if variable.doubt and (rx, tx)[variable.doubted_axis] != shape[variable.doubted_axis]:
            raise ValueError(f"{variable} could be read in several ways. {variable.doubt}")
        if not missing:
            return parse_axes("rx,tx")
    if math.prod(shape) == 1:
        return parse_axes("rx=1,tx=1")
    # Axes of size 1 are interchangeable, so readings that differ only in them count once.
    sizes = shape + missing
    readings = {
        tuple(axis if sizes[axis] > 1 else None for axis in pair): pair
        for pair in permutations(range(len(sizes)), 2)
        if rx in (None, sizes[pair[0]]) and tx in (None, sizes[pair[1]])
    }
    ways = [
        [
            Axis({at_rx: "rx", at_tx: "tx"}.get(axis, "draw"), 1 if axis >= len(shape) else None)
            for axis in range(len(sizes))
        ]
        for at_rx, at_tx in readings.values()
    ]
    if len(ways) == 1:
        return ways[0]
    if ways and missing:
        options = " or ".join(f"--axes {written(way)}" for way in ways[:3])
        raise ValueError(f"{variable} could be read in several ways. Name its axes with {options}")
    if flat and rx and tx:
        # The matrices were flattened in the saving program's own order.
        matrix = f"rx={rx},tx={tx}"
        return parse_axes(f"{matrix},draw" if variable.matlab else f"draw,{matrix}")
    if len(shape) == 1:
        raise ValueError(_misfit(variable, []))
    doubt = "could be read in several ways" if readings else "has no axes of the sizes given"
    raise ValueError(f"{variable} {doubt}. Name its axes with --axes, as in {_examples(variable)}")


def _misfit(variable: Variable, words: list[Axis]) -> str:
    cause = f"does not fit --axes {written(words)}" if words else "does not say its shape"
    if readings := completions(variable.shape, words):
        options = " or ".join(f"--axes {written(reading)}" for reading in readings[:3])
        return f"{variable} {cause} without more sizes. Give them, as in {options}"
    if len(long_axes(variable.shape)) > 1:
        return (
            f"{variable} {cause}. Expected one word for each of its {len(variable.shape)} axes, "
            f"as in {_examples(variable)}, or sizes that cut up an axis"
        )
    count = math.prod(variable.shape)
    tx = max(size for size in range(1, math.isqrt(count) + 1) if count % size == 0)
    return (
        f"{variable} is a flat list of {count:,} values, and {cause}. Give the sizes with --axes, "
        f"as in --axes rx={count // tx},tx={tx}, with an axis draw if it holds several matrices. "
        + variable.doubt
    ).rstrip(". ")


def _examples(variable: Variable) -> str:
    draws = ["draw"] * (len(variable.shape) - 2)
    orders = dict.fromkeys([",".join([*draws, "rx,tx"]), ",".join(["rx,tx", *draws])])
    layouts = [name for name, text in LAYOUTS.items() if text.count(",") == len(draws) + 1]
    return " or ".join(f"--axes {text}" for text in (*orders, *layouts))
