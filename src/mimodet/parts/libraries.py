"""Telling installed libraries from a user's own modules."""

import hashlib
import sys
import sysconfig
from functools import cache, lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# Upgrading these restarts no count of a built-in part, and so none of a user's part either.
_FOUNDATIONS = {"mimodet", "builtins", "numpy", "scipy", "numba", "torch"}
_STANDARD = Path(sysconfig.get_path("stdlib")).resolve()
_IMMUTABLE_TYPE = 1 << 8  # In a class's flags. Only classes written in C have it.


def library_of(module: str) -> str | None:
    """Text that identifies the module's library, or None for a user's own Python code."""
    package = module.partition(".")[0]
    if package in _FOUNDATIONS:
        return package
    if package == "__main__" or not package.isidentifier():
        return None
    location = location_of(module if module in sys.modules else package)
    return _library_at(location, package) if location else None


@lru_cache(maxsize=1024)
def library_of_class(cls: Any) -> str | None:
    """A class that a library made for a user, as make_dataclass does, is not in that library."""
    if cls.__flags__ & _IMMUTABLE_TYPE:
        return library_of(str(cls.__module__)) or "compiled"
    found: object = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = getattr(found, name, None)
    return library_of(cls.__module__) if found is cls else None


def location_of(module: str) -> str | None:
    """The module's file or folder. A module that is not loaded yet is not run to find that."""
    if module in sys.modules:
        spec = getattr(sys.modules[module], "__spec__", None)
    else:
        spec = find_spec(module)
    if spec is None:
        return None
    return spec.origin or next(iter(spec.submodule_search_locations or ()), None)


@cache
def _library_at(location: str, package: str) -> str | None:
    """A package may be installed again with other code under one version, so its files count."""
    if location in ("built-in", "frozen"):
        return package
    path = Path(location).resolve()
    for folder in path.parents:
        if folder.name in ("site-packages", "dist-packages"):
            return _hash_files(folder / path.relative_to(folder).parts[0])
    if path.is_relative_to(_STANDARD):
        return package
    return _hash_files(path) if location.endswith(tuple(EXTENSION_SUFFIXES)) else None


@cache
def _hash_files(path: Path) -> str:
    """Of one module, or of a package's Python files and its record of installed files."""
    records = path.parent.glob(f"{path.name}-*.dist-info/RECORD")
    files = sorted([*path.rglob("*.py"), *records]) if path.is_dir() else [path]
    content = hashlib.sha256()
    for file in files:
        content.update(file.read_bytes())
    return content.hexdigest()
