"""Finds the arrays that flags name, as `variable`, `FILE` or `FILE:variable`."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from mimodet.files.choice import addressed, called, likeliest_signal, listing, unknown_variable
from mimodet.formats.containers import open_arrays
from mimodet.formats.errors import FileError, FilePath, MissingFileError, as_path
from mimodet.formats.variables import Variable

_DRIVE = re.compile(r"(\\\\[?.]\\)?[A-Za-z]:[\\/]")
_LIKE_A_FILE = re.compile(r"\\|^[~.]|\.(np[yz]|mat|h5|hdf5?|txt|[ct]sv|dat)(:|$)", re.IGNORECASE)


def split_source(text: str) -> tuple[str | None, str | None]:
    """The file and the variable. Either may hold colons, as C:\\run.mat and H{:} do."""
    drive = _DRIVE.match(text)
    colons = [
        at for at, mark in enumerate(text) if mark == ":" and not (drive and at < drive.end())
    ]
    for end in (len(text), *reversed(colons)):
        # Unlike Path's method, this never raises.
        if end and os.path.isfile(as_path(text[:end])):  # noqa: PTH113
            return text[:end], text[end + 1 :] or None
    return None, text


class Sources:
    """The capture, if there is one, and the other files opened so far."""

    def __init__(self, capture: FilePath | None, resources: ExitStack) -> None:
        self._resources = resources
        self.files: dict[Path, list[Variable]] = {}
        self.capture = [] if capture is None else self._open(capture, qualified=False)
        self._origins: dict[str, str] = {}

    def find(
        self,
        usual: str,
        flag: str,
        text: str | None,
        home: Sequence[Variable],
        named: Callable[[Sequence[Variable], str], list[Variable]] = called,
    ) -> Variable:
        """What `flag` gives as `text`, or else what is `named` as `usual`.

        A variable without a file is looked for in `home`. Only a slot's `data` may be logical.
        """
        if text is None:
            if not (pool := named(home, usual)):
                raise ValueError(
                    f"has no variable {usual}. It holds {listing(home)}; name it with {flag}"
                )
        elif not text.strip():
            raise ValueError(f"{flag} is empty; expected a variable, a file or FILE:variable")
        elif not (pool := addressed(home, text)):
            pool = self._in_file(flag, text, home)
        found, *others = matches = named(pool, usual) or [v for v in pool if v.read] or pool
        if others:
            example = likeliest_signal(matches) if usual in ("y", "H", "pilots") else found
            raise ValueError(
                f"holds {listing(matches)}; expected one {usual}. Name it with {flag}"
                + (f", as in {flag} '{example.address}'" if example else "")
            )
        found = found.as_mask() if usual == "data" else found
        found.check()
        if (other := self._origins.setdefault(found.address, flag)) != flag:
            raise ValueError(f"{other} and {flag} are both {found}; expected two arrays")
        return found

    def unused(self, variables: Sequence[Variable]) -> list[Variable]:
        return [v for v in variables if not v.hidden and v.address not in self._origins]

    def everything(self) -> list[Variable]:
        return [variable for variables in self.files.values() for variable in variables]

    def _in_file(self, flag: str, text: str, home: Sequence[Variable]) -> list[Variable]:
        file, name = split_source(text)
        if file is None:
            if _LIKE_A_FILE.search(text) or not home:
                raise MissingFileError(f"{flag} {text}: no such file")
            raise ValueError(f"{flag} names no file, and an {unknown_variable(home, text)}")
        variables = self._open(file, qualified=True)
        if name is None:
            return [variable for variable in variables if not variable.hidden]
        if found := addressed(variables, name):
            return found
        raise FileError(f"{file}: {unknown_variable(variables, name)}")

    def _open(self, path: FilePath, *, qualified: bool) -> list[Variable]:
        """With `qualified`, messages name the file along with each variable."""
        file = as_path(path)
        for known, variables in self.files.items():
            if file.samefile(known):
                return variables
        variables = self._resources.enter_context(open_arrays(path)).variables
        if qualified:
            variables = [replace(variable, file=str(path)) for variable in variables]
        self.files[file] = variables
        return variables


@contextmanager
def open_sources(capture: FilePath | None) -> Iterator[Sources]:
    with ExitStack() as resources:
        sources = Sources(capture, resources)
        try:
            yield sources
        except FileError:
            raise
        except ValueError as error:  # The file that was opened last need not be the one at fault.
            files = ", ".join(map(str, sources.files))
            raise FileError(f"{files}: {error}" if files else str(error)) from None
