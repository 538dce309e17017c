"""Grids as users give them: text, a table of options, and files for their own pilots and mask."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mimodet.files.axes import Axis, fit, placements
from mimodet.files.sources import open_sources
from mimodet.formats.variables import Array, Shape, Variable
from mimodet.modulation.grid import Grid
from mimodet.parts.kinds import build
from mimodet.parts.specs import leading

GridChoice = Grid | str | int | Mapping[str, Any]
ARRAYS = "pilots", "data"
SIZES = "symbols", "subcarriers", "streams"  # The axes of the pilots. The mask has the first two.


def grid_options(given: str | int | Mapping[str, Any]) -> dict[str, Any]:
    return leading("grid", given, "subcarriers")


def choose_grid(given: GridChoice, **more: Any) -> Grid:
    """
    >>> choose_grid("72,symbols=7").symbols
    7
    """
    if isinstance(given, Grid):
        return given
    options = grid_options(given) | more
    for name in ARRAYS:
        if isinstance(source := options.get(name), str | os.PathLike):
            with open_sources(None) as sources:
                variable = sources.find(name, name, os.fspath(source), [])
                sizes = dict(zip(SIZES, np.shape(options.get("pilots", 0)), strict=False))
                options[name] = load_grid_array(name, variable, SIZES, sizes | options)
    return build("grid", {"grid": Grid}, "grid", **options)


def grid_shapes(
    name: str, variable: Variable, order: Sequence[str], known: Mapping[str, Any]
) -> list[Shape]:
    """The readings of the pilots or the mask that have the `known` sizes, the likeliest first.

    `order` has the words of SIZES as the variable has its axes, of which it may lack some.
    """
    axes = _axes(name, order)
    one_stream = [Axis("streams", 1) if axis.word == "streams" else axis for axis in axes]
    shapes = [fit(variable, axes), fit(variable, one_stream), *placements(variable, axes)]
    return [
        shape
        for shape in filter(None, shapes)
        if all(str(known.get(a.word, n)) == str(n) for a, n in zip(axes, shape, strict=True))
    ]


def load_grid_array(
    name: str, variable: Variable, order: Sequence[str], known: Mapping[str, Any]
) -> Array:
    """The pilots or the mask with its axes in the order of SIZES. The grid explains any misfit."""
    axes = _axes(name, order)
    shapes = grid_shapes(name, variable, order, known)
    if len(variable.shape) == 1 and len(set(shapes)) > 1:
        raise ValueError(
            f"{variable} is a list, and could lie along any axis of the grid. Give the grid's "
            "sizes, as in symbols=1,streams=1"
        )
    if not (shapes := shapes or grid_shapes(name, variable, order, {})):
        words = ", ".join(axis.word for axis in axes)
        raise ValueError(f"{variable} does not have the axes {words}")
    values = variable.load().reshape(shapes[0])
    return np.array(values.transpose(np.argsort([SIZES.index(axis.word) for axis in axes])))


def _axes(name: str, order: Sequence[str]) -> list[Axis]:
    return [Axis(word) for word in order if name == "pilots" or word != "streams"]
