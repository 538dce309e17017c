"""Flags and output that several commands share."""

import importlib.util
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import CodeType
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from mimodet.common.printing import printable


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
    str | None, flag("Part of a file, from 1: users=1:4;9,subcarriers=1:48,draws=1:99,silent=keep.")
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
        if spec is None or path.suffix != ".py" or not path.is_file():
            raise ValueError(f"the plugin {path} is not a Python file")
        # It comes last, so that a plugin called code.py does not hide Python's own module.
        if (folder := str(path.resolve().parent)) not in sys.path:
            sys.path.append(folder)
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        try:
            code = compile(path.read_bytes(), path, "exec")
            _check_neighbours(code, Path(folder))
            exec(code, vars(module))
        except Exception as error:
            raise ValueError(f"the plugin {path} failed: {type(error).__name__}: {error}") from None


def _check_neighbours(plugin: CodeType, folder: Path) -> None:
    """Python has one module of each name, which may lie in the folder of another plugin."""
    from mimodet.parts.bytecode import read
    from mimodet.parts.libraries import library_of, location_of

    for name in {statement.module.partition(".")[0] for statement in read(plugin).imports} - {""}:
        beside = [p for p in (folder / f"{name}.py", folder / name / "__init__.py") if p.is_file()]
        found = location_of(name) if beside else None
        if found and not library_of(name) and not any(map(Path(found).samefile, beside)):
            raise ImportError(f"importing {name} would load {found}, not {beside[0]}; rename one")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is text and the rest are numbers. No cell is cut to fit the terminal."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, name in enumerate(header):
        table.add_column(printable(name), justify="right" if i else "left")
    for row in rows:
        table.add_row(*map(printable, row))
    console = Console(markup=False, highlight=False, emoji=False, width=400)
    console.print(printable(title), table, "", sep="\n")
