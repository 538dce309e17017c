"""Captures of OFDM slots: a received grid, with its pilots."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimodet.files.axes import Axis, fit, parse_axes, resolve, with_antennas, written
from mimodet.files.choice import called
from mimodet.files.grids import (
    ARRAYS,
    SIZES,
    choose_grid,
    grid_options,
    grid_shapes,
    load_grid_array,
)
from mimodet.files.noise import read_slot_noise
from mimodet.files.sources import Sources, open_sources
from mimodet.formats.errors import FilePath
from mimodet.formats.variables import Array, Shape, Variable, finite_complex
from mimodet.modulation.grid import Grid

_RANKS = {"symbol": 1, "symbols": 1, "subcarrier": 2, "subcarriers": 2, "rx": 3, "tx": 4}


class SlotCapture(NamedTuple):
    y: Array  # [..., symbols, subcarriers, rx]
    grid: Grid
    noise_var: Array | None
    H: Array | None
    files: tuple[Path, ...]


class Carrier(NamedTuple):
    y: Array  # [slots, symbols, subcarriers, rx]
    noise_var: Array | None  # [slots, rx]
    files: tuple[Path, ...]


def load_carrier(
    path: FilePath | None, axes: str | None, flags: Mapping[str, str | None]
) -> Carrier:
    """y and its noise, for slots whose pilots follow from their allocations."""
    with open_sources(path) as sources:
        y, _ = _received(_find_y(sources, flags), axes, {"symbols": 14}, None)
        noise = _noise(sources, flags, y.shape)
    if noise is not None:
        each = noise if noise.ndim > y.ndim - 3 else noise[..., None]
        noise = np.broadcast_to(each, (*y.shape[:-3], y.shape[-1])).reshape(-1, y.shape[-1])
    return Carrier(y.reshape(-1, *y.shape[-3:]), noise, tuple(sources.files))


def _find_y(sources: Sources, flags: Mapping[str, str | None]) -> Variable:
    if not sources.files and flags["y"] is None:
        raise ValueError("there is no capture; give one, or --y FILE")
    return sources.find("y", "--y", flags["y"], sources.capture)


def _noise(sources: Sources, flags: Mapping[str, str | None], y: tuple[int, ...]) -> Array | None:
    kinds = "noise_var", "noise_per_antenna", "covariance"
    noise = read_slot_noise(sources, {kind: flags[kind] for kind in kinds})
    return None if noise is None else _shaped(*noise, y)


def load_slots(
    path: FilePath | None, grid: str | None, axes: str | None, flags: Mapping[str, str | None]
) -> SlotCapture:
    """`flags` give the sources of y, pilots, data, H and the noise, as `mimodet detect` has them.

    `axes` names those of y. The pilots and the mask have them in the same order, with streams in
    the place of rx, and H has tx after them.
    """
    options = grid_options(grid or {})
    with open_sources(path) as sources:
        received, arrays = _find_y(sources, flags), {}
        is_built_in = "streams" in options and flags["pilots"] is None
        for name in ARRAYS:
            is_there = called(sources.capture, name) and name not in options
            is_needed = name == "pilots" and name not in options and not is_built_in
            if flags[name] or is_there or is_needed:
                arrays[name] = sources.find(name, f"--{name}", flags[name], sources.capture)
        y, words = _received(received, axes, options, arrays.get("pilots"))
        options = {"symbols": y.shape[-3], "subcarriers": y.shape[-2]} | options
        for name, variable in arrays.items():
            options[name] = load_grid_array(name, variable, _grid_order(words), options)
        chosen, H = choose_grid(options), None
        if flags["H"] is not None:
            channel = sources.find("H", "--H", flags["H"], sources.capture)
            H = _channel(channel, words, (*y.shape[-3:], chosen.streams))
        return SlotCapture(y, chosen, _noise(sources, flags, y.shape), H, tuple(sources.files))


def _received(
    y: Variable, axes: str | None, grid: Mapping[str, Any], pilots: Variable | None
) -> tuple[Array, list[Axis]]:
    """y, and the words for its axes. The grid's sizes and the pilots show which axes it lacks."""

    def agrees(words: list[Axis], shape: Shape) -> bool:
        sizes = dict(zip(SIZES[:2], _in_order(words, shape)[-3:-1], strict=True))
        if any(str(grid.get(name, size)) != str(size) for name, size in sizes.items()):
            return False
        return not pilots or bool(grid_shapes("pilots", pilots, _grid_order(words), sizes))

    if axes is not None:
        words = _parse(axes)
    else:
        whole, one_antenna = (
            parse_axes("slot," * (len(y.shape) - count) + f"symbol,subcarrier,{rx}")
            for count, rx in ((3, "rx"), (2, "rx=1"))
        )
        fitting = [w for w in (whole, one_antenna) if (shape := fit(y, w)) and agrees(w, shape)]
        # No usual grid has 14 subcarriers, so these are rather 14 symbols of resource blocks.
        if len(fitting) == 2 and len(y.shape) > 2 and y.shape[-2] == 14 and y.shape[-1] % 12 == 0:
            raise ValueError(
                f"{y} may lack the axis of a single antenna. Pass --axes {written(one_antenna)}, "
                f"or --axes {written(whole)} if it has {y.shape[-1]} antennas"
            )
        words = (fitting or [whole])[0]
    return _sorted(y, words, lambda shape: agrees(words, shape)), words


def _parse(axes: str) -> list[Axis]:
    words = parse_axes(axes)
    if sorted(rank for rank in _ranks(words) if rank) not in ([1, 2], [1, 2, 3]):
        raise ValueError(
            f"--axes is {axes}; expected a word for each axis of y, with each of symbol, "
            "subcarrier and rx once. Write symbol=1 for a single symbol"
        )
    if any(axis.role == "complex" for axis in words):
        raise ValueError(f"--axes is {axes}; expected slots as complex values, or as y_re and y_im")
    return with_antennas(words, ["rx"])


def _channel(H: Variable, of_y: list[Axis], sizes: tuple[int | None, ...]) -> Array:
    """`sizes` are the symbols, subcarriers, antennas and streams."""
    words = [*of_y, Axis("tx")]
    return _sorted(H, words, lambda shape: _in_order(words, shape)[-4:] == sizes)


def _ranks(words: list[Axis]) -> list[int]:
    return [_RANKS.get(axis.word, 0) for axis in words]


def _grid_order(words: list[Axis]) -> list[str]:
    return [SIZES[rank - 1] for rank in _ranks(words) if rank]


def _in_order(words: list[Axis], shape: Shape) -> Shape:
    return tuple(shape[axis] for axis in np.argsort(_ranks(words), kind="stable"))


def _sorted(variable: Variable, words: list[Axis], agrees: Callable[[Shape], bool]) -> Array:
    if (shape := resolve(variable, words, agrees, _RANKS)) is None:
        raise ValueError(f"{variable} does not have the axes {written(words)}; check --axes")
    values = variable.load().reshape(shape, order="F" if variable.matlab else "C")
    order = np.argsort(_ranks(words), kind="stable")
    return finite_complex(variable.address, values.transpose(order))


def _shaped(noise: Array, is_per_antenna: bool, y: tuple[int, ...]) -> Array:
    shape = (*[1] * (len(y) - 3), y[-1]) if is_per_antenna else y[:-3] if noise.size > 1 else ()
    if noise.size != math.prod(shape) or noise.squeeze().shape != np.empty(shape).squeeze().shape:
        each = "antenna" if is_per_antenna else "slot, or one for all"
        raise ValueError(f"the noise has shape {noise.shape}; expected one value for each {each}")
    return noise.reshape(shape)
