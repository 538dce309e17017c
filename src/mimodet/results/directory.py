"""The run directory: run.json holds the state, and the other files are made from it."""

import dataclasses
import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import TypeAdapter, ValidationError

from mimodet.formats.atomic import despite_held_files, pending, write_text
from mimodet.formats.text import read_text
from mimodet.parts.revisions import Record
from mimodet.parts.specs import as_text
from mimodet.results import format_1
from mimodet.results.best_mcs import best_mcs, mcs_columns
from mimodet.results.resuming import OtherExperiment, merge
from mimodet.results.tables import Table, to_csv
from mimodet.results.views import View

FORMAT = 6
STATE, SUPERSEDED = "run.json", "superseded.csv"
_OUTPUTS = ("results.csv", "summary.csv", "curves.png")

_table = TypeAdapter(Table)


def read_table(directory: str | os.PathLike[str]) -> Table:
    return _read(Path(directory))[0]


def _read(directory: Path) -> tuple[Table, list[Any]]:
    path = directory / STATE
    if pending(path).is_file():  # Its last save found run.json open in another program.
        path = pending(path)
    if not path.is_file():
        raise ValueError(f"{directory} is not a run directory: it has no {STATE}")
    try:
        state = json.loads(read_text(path), object_hook=_with_standard_graph)
        if state["format"] not in range(1, FORMAT + 1):
            came = f"{path} has format {state['format']!r}"
            raise ValueError(f"{came}; this mimodet reads 1 to {FORMAT}")
        stored = format_1.upgrade(state["results"]) if state["format"] == 1 else state["results"]
        results = _table.validate_python(
            _with_plain_values(stored) if state["format"] < 3 else stored
        )
        _ = results.rows, results.superseded_rows  # Counts that make no sense fail here, not later.
        return results, list(state["runs"])
    except (
        json.JSONDecodeError,
        ValidationError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
    ) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"{path} is damaged or not mimodet's ({cause})") from None


def _with_standard_graph(record: dict[str, Any]) -> dict[str, Any]:
    """Stored runs may have tb's graph=either, which sent and decoded the standard's graph."""
    if record.get("name") == "tb" and record.get("options", {}).get("graph") == "either":
        record["options"]["graph"] = "standard"
    return record


def _with_plain_values(results: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has a swept part as a table of its options, and a swept tuple as a list."""
    for entry in (*results["entries"], *results.get("superseded", ())):
        if isinstance(entry["value"], list):
            entry["value"] = as_text(tuple(entry["value"]))
        elif isinstance(entry["value"], dict):
            roles = (f"inner {name}" for name in results["swept"].split("/"))
            entry["value"] = str(Record(**next(filter(None, map(entry["parts"].get, roles)), {})))
    return results


class RunDirectory:
    """`results` starts from what the directory holds. `record` says how this run was made."""

    def __init__(self, path: Path, fresh: Table, record: dict[str, Any]) -> None:
        self.path, self.results, self._runs = path, fresh, [record]
        self.restarts: list[str] = []
        if (path / STATE).exists():
            stored, earlier = _read(path)
            try:
                self.results, self.restarts = merge(stored, fresh)
            except OtherExperiment as error:
                raise ValueError(
                    f"{path} holds a different experiment: {error}; give its settings to go on "
                    "with it, or choose another directory"
                ) from None
            self._runs = earlier if record in earlier else [*earlier, record]
        elif taken := [name for name in _OUTPUTS if (path / name).exists()]:
            raise ValueError(f"{path} holds a {taken[0]} but no {STATE}; choose another directory")

    def _write(self, name: str, text: str) -> None:
        with despite_held_files():
            write_text(self.path / name, text)

    def save_state(self) -> None:
        started = [
            entry
            for entry in self.results.entries
            if entry.tally.draws + entry.ladders.draws + entry.floor.draws
        ]
        results = dataclasses.asdict(dataclasses.replace(self.results, entries=started))
        state = {"format": FORMAT, "runs": self._runs, "results": results}
        self._write(STATE, json.dumps(state, indent=1, ensure_ascii=False) + "\n")

    def save_tables(self) -> None:
        if rows := self.results.rows:
            self._write("results.csv", to_csv(rows))
            self._write("summary.csv", to_csv(self.results.summary()))
        if rows := self.results.stream_rows:
            self._write("streams.csv", to_csv(rows))
        if mcs_columns(self.results):
            self._write("best_mcs.csv", to_csv(best_mcs(self.results, self.results.rows)))
        if rows := self.results.block_rows:
            self._write("blocks.csv", to_csv(rows))
        if (rows := self.results.superseded_rows) or (self.path / SUPERSEDED).exists():
            self._write(SUPERSEDED, to_csv(rows))

    def save_plots(self, formats: tuple[str, ...], metric: str | None, by_stream: bool) -> None:
        from mimodet.results import plots

        figures = {"curves": plots.draw({"": self.results}, View(metric=metric))}
        if "data_blocks" in self.results.link:
            figures["blocks"] = plots.draw({"": self.results}, View(metric="ser", x="block"))
        if mcs_columns(self.results):
            view = View(metric="throughput_mbps", x=self.results.axis)
            figures["best_mcs"] = plots.draw({"": self.results}, view)
        if by_stream and any(entry.shown.streams for entry in self.results.entries):
            figures["streams"] = plots.draw({"": self.results}, View(x="stream"))
        for name, figure in figures.items():
            for kind in dict.fromkeys(("png", *formats)):
                with despite_held_files():
                    plots.save(figure, self.path / f"{name}.{kind}")


@contextmanager
def lock_directory(path: Path) -> Iterator[None]:
    """Keep a directory for this run alone. The system frees the lock if the process dies."""
    if path.exists() and not path.is_dir():
        raise ValueError(f"{path} is a file; expected a directory for the results")
    path.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(f"another run is writing to {path}; wait, or choose another") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def open_directory(path: Path, fresh: Table, record: dict[str, Any]) -> Iterator[RunDirectory]:
    RunDirectory(path, fresh, record)  # Refuse another experiment's directory before touching it.
    with lock_directory(path):
        directory = RunDirectory(path, fresh, record)
        for restart in directory.restarts:
            warnings.warn(f"{restart}. Its old counts stay in {path / SUPERSEDED}", stacklevel=2)
        directory.save_state()
        yield directory
