"""Telling users' code from ours and from libraries, so that an error shows their line."""

import linecache
import sysconfig
from pathlib import Path
from types import TracebackType
from typing import Any

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PACKAGE = str(Path(__file__).parents[1])


def is_library(file: str) -> bool:
    return file.startswith((*_LIBRARIES, _PACKAGE, "<frozen", "<string>"))


def describe_line(file: str, number: int) -> str:
    source = linecache.getline(file, number).strip()
    return f"in `{source}` " * bool(source) + f"({Path(file).name}, line {number})"


def users_frames(error: BaseException) -> TracebackType | None:
    """The traceback from where we first called a user's code. None if we never did."""
    entry, is_inside = error.__traceback__, False
    while entry:
        file = entry.tb_frame.f_code.co_filename
        if is_inside and not is_library(file):
            break
        entry, is_inside = entry.tb_next, is_inside or file.startswith(_PACKAGE)
    return entry


def users_line(error: BaseException) -> str:
    """The last line of a user's code on the way to the error, in words."""
    entry, found = users_frames(error), ""
    while entry:
        if not is_library(file := entry.tb_frame.f_code.co_filename):
            found = describe_line(file, entry.tb_lineno)
        entry = entry.tb_next
    return found


class UsersFramesOnly:
    """An error that comes from a user's code leaves this block without our frames in between."""

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, _: Any, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if isinstance(error, Exception) and traceback and (frames := users_frames(error)):
            traceback.tb_next = frames
