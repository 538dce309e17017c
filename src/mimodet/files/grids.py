"""Grids as users give them: text, a table of options, and files for their own pilots and mask."""

import os
from collections.abc import Mapping
from typing import Any

from mimodet.files.sources import open_sources
from mimodet.modulation.grid import Grid
from mimodet.parts.kinds import build
from mimodet.parts.specs import leading

GridChoice = Grid | str | int | Mapping[str, Any]
ARRAYS = "pilots", "data"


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
                options[name] = sources.find(name, name, os.fspath(source), []).load().copy()
    return build("grid", {"grid": Grid}, "grid", **options)
