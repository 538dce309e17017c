"""Finding the files that an experiment file names, from its own folder."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from mimodet.parts.specs import parse, with_commas, write


def beside(folder: Path, name: str) -> str:
    """The name as a path from the folder, if it is that of a file there, or a pattern for some."""
    is_there = os.path.isfile(folder / name) or glob.glob(name, root_dir=folder)  # noqa: PTH113, PTH207
    return str(folder / name) if Path(name).suffix and is_there else name


def all_beside(folder: Path, given: Any) -> Any:
    if isinstance(given, list):
        return [all_beside(folder, item) for item in given]
    if not isinstance(given, str):
        return given
    names = [name.strip() for name in given.split(",")]
    paths = [beside(folder, name) for name in names]
    return beside(folder, given) if paths == names else paths


def with_paths(folder: Path, spec: Any) -> Any:
    """With the files that its options name, to any depth, as paths from the folder."""
    if isinstance(spec, list):
        return [with_paths(folder, own) for own in spec]
    if not isinstance(spec, str) or not re.match(r"[\w+. -]+:[^=]*=", spec):
        return spec
    name, options = parse(with_commas(spec))
    moved = {key: with_paths(folder, beside(folder, value)) for key, value in options.items()}
    return spec if moved == options else write(name, moved)
