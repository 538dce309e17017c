"""Flags and output that several commands share."""

import importlib.util
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table


def flag(help: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Rx = Annotated[int | None, flag("Receive antennas.")]
Tx = Annotated[int | None, flag("Transmitted streams.")]
ChannelSpec = Annotated[
    list[str] | None,
    flag("A model, as name:key=value,..., or files, of users or of draws. Default: rayleigh."),
]
QAM_HELP = "4, 16, 32, ... 4096, bpsk, qpsk, 8psk, a file of points, or a comma list by user."
GridSpec = Annotated[
    str | None, flag("Run on OFDM slots: the subcarriers, then key=value,... See `list grid`.")
]
ESTIMATOR_HELP = "Of the channel on a grid: ls (default), smooth, adaptive, lmmse, known, ..."
Variable = Annotated[str | None, flag("The array to read from the channel file.")]
Axes = Annotated[str | None, flag("One word per axis of the channel array, such as rx,tx,draw.")]
Normalize = Annotated[
    str | None, flag("Scale a file's gains: mean (default), draw, user or none.", metavar="HOW")
]
Pick = Annotated[
    str | None, flag("Part of a file, from 1: users=1:4;9,subcarriers=1:48,draws=1:99,silent=skip.")
]
Threads = Annotated[int | None, flag("Default: all cores.")]
Scheduler = Annotated[str | None, flag("A Dask scheduler to run on.", metavar="ADDRESS")]
Plugins = Annotated[
    list[Path] | None,
    flag("A Python file that registers your own parts. Repeatable.", "--plugin"),
]


def load_plugins(paths: Iterable[Path] | None) -> None:
    for path in paths or ():
        spec = importlib.util.spec_from_file_location(f"mimodet_plugin_{path.stem}", path)
        if spec is None or spec.loader is None or not path.is_file():
            raise ValueError(f"the plugin {path} is not a Python file")
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except Exception as error:
            raise ValueError(f"the plugin {path} failed: {type(error).__name__}: {error}") from None


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is text and the rest are numbers. No cell is cut to fit the terminal."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, name in enumerate(header):
        table.add_column(name, justify="right" if i else "left")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False, width=400)
    console.print(title, table, "", sep="\n")
