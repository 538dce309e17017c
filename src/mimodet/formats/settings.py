"""TOML files of settings, which carry the version of their format."""

import re
import tomllib
from pathlib import Path
from typing import Any

from mimodet.formats.errors import FileError
from mimodet.formats.text import read_text


def read_settings(path: Path, newest: int) -> dict[str, Any]:
    """The file's keys. Its `format` is a number, which is 1 if the file leaves it out."""
    try:
        table = tomllib.loads(_with_standard_graph(read_text(path, has_names=True)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(f"{path} is not valid TOML: {error}") from None
    if str(found := table.get("format", 1)) not in map(str, range(1, newest + 1)):
        raise FileError(f"{path}: format is {found!r}; this mimodet reads formats up to {newest}")
    return table | {"format": int(found)}


def _with_standard_graph(text: str) -> str:
    """Stored files may give tb, or a sweep, graph=either. An experiment ran that as standard."""

    def upgraded(match: re.Match[str]) -> str:
        graphs = re.findall(r"\w+", match[2].replace("either", "standard"))
        return match[1] + ",".join(dict.fromkeys(graphs))

    graph = "(?:either|standard|sionna)"
    return re.sub(rf"(\bgraph *= *)({graph}(?: *, *{graph})*)\b", upgraded, text)
