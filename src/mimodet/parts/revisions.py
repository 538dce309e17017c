"""The base of all parts, and the record that tells whether stored counts came from the same."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np
from pydantic_core import core_schema

from mimodet.parts.kinds import kind_of
from mimodet.parts.options import Options, PartError, Unstated, annotations, option_names
from mimodet.parts.specs import as_text, with_commas, write
from mimodet.parts.uses import Use

UNKNOWN = "unknown: "  # A record's source starts so, before the reason, if it has no hash.


@dataclass(frozen=True)
class Record:
    """A record of one thing that decides counts: a detector, a code, a channel or a link."""

    name: str
    revision: str
    options: dict[str, str] = field(default_factory=dict)  # All of them, defaults included.
    given: list[str] = field(default_factory=list)  # Those that the user chose.

    def __str__(self) -> str:
        return write(self.name, {key: self.options[key] for key in self.given})

    @property
    def files(self) -> dict[str, str]:
        """The hashes of those that the options name."""
        return {key: value for key, value in self.options.items() if key.endswith(" file")}

    def _differences(self, other: "Record") -> set[str]:
        """An option that only one side knows has, on the other, the effect of its default."""
        shared, given = self.options.keys() & other.options.keys(), {*self.given, *other.given}
        differing = {key for key in shared if self.options[key] != other.options[key]}
        return differing | {*given, *self.files, *other.files} - shared

    def is_same_choice(self, other: "Record") -> bool:
        """Whether the user asked for the same, though the algorithm or a default may differ."""
        given = *self.given, *other.given
        return self.name == other.name and self._differences(other).isdisjoint(given)

    def change_from(self, old: "Record") -> str | None:
        """Why counts made with `old` cannot be added to this one's, or None if they can."""
        if old.revision != self.revision:
            return f"{self.name} has changed from revision {old.revision} to {self.revision}"
        if (source := self.options.get("source", "")).startswith(UNKNOWN):
            return f"{self.name} may have been edited unseen, since {source.removeprefix(UNKNOWN)}"
        for key in sorted(self._differences(old)):
            absent = "no record" if key.endswith(" file") else "its default"
            before, after = (part.options.get(key, absent)[:16] for part in (old, self))
            return f"{key} of {self.name} has changed from {before} to {after}"
        return None


@dataclass(frozen=True)
class Algorithm(Options):
    """The base of all parts: options under a name. An option may be a part itself."""

    name: ClassVar[str] = ""
    revision: ClassVar[int] = 1  # Raise it with any change that alters the counts for a seed.
    # Options that detectors and bounds share.
    _only_with: ClassVar = {"demapping": (Use.LLRS,), "extrinsic": (Use.CALL,)}

    @property
    def _offers(self) -> frozenset[Use]:
        return frozenset()

    @property
    def _ignores(self) -> frozenset[Use]:
        return frozenset()

    def __str__(self) -> str:
        return write(self.name or type(self).__name__.lower(), self.changed())

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> Any:
        """So an option that is annotated as a kind of part takes its specs."""

        def build(given: Any) -> Any:
            try:
                spec = with_commas(given) if isinstance(given, str) else given
                return given if isinstance(given, cls) else kind_of(cls).build(spec)
            except ValueError as error:
                raise PartError(error) from None

        return core_schema.no_info_plain_validator_function(build)

    def _jobs(self, sample: Any) -> list[Any]:
        """For other cores, while this one compiles a run's first kernels: see runtime/ahead.py."""
        return []

    def _inner(self) -> dict[str, "Algorithm"]:
        """The parts among its options, to any depth, by the options that lead to them."""
        found: dict[str, Algorithm] = {}
        for name in option_names(type(self)):
            if isinstance(part := getattr(self, name), Algorithm):
                found |= {name: part} | {f"{name} {k}": v for k, v in part._inner().items()}
        return found

    @property
    def _held_files(self) -> dict[str, str]:
        """By option, the hashes of files that it has read, and so carries to Dask's workers."""
        return {}

    def _input_files(self) -> dict[str, list[Path]]:
        """By option. Any text that names a file does, unless it is one of a fixed set of words."""
        found = {}
        for name, kind in annotations(cast(type, type(self))).items():
            value = getattr(self, name)
            names = value if isinstance(value, list | tuple) else [value]
            paths = [Path(own) for own in names if isinstance(own, str | os.PathLike)]
            if (paths := list(filter(os.path.isfile, paths))) and "Literal[" not in repr(kind):
                found[name] = paths
        return found

    def as_part(self) -> Record:
        """Options that are algorithms themselves are left to parts of their own."""
        cls = type(self)
        values = {name: getattr(self, name) for name in option_names(cls)}
        options = {k: as_text(v) for k, v in values.items() if not isinstance(v, Algorithm)}
        given = [name for name in self.changed() if name in options]
        for name, value in values.items():
            if isinstance(value, np.ndarray):  # Its text leaves numbers out.
                options[f"{name} hash"] = _hash(value.tobytes())
            elif isinstance(value, Unstated):
                options[name] = "unstated"
            elif name in options:  # An object's address differs between processes.
                options[name] = re.sub(r" at 0x\w+>", ">", options[name])
        options |= {f"{name} file": own for name, own in self._held_files.items()}
        for name, paths in self._input_files().items():
            options.setdefault(f"{name} file", ";".join(map(hash_file, paths)))
        return Record(self.name or cls.__name__.lower(), str(self.revision), options, given)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def hash_file(path: Path) -> str:
    status = path.stat()
    return _hash_file(path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=64)
def _hash_file(path: Path, *_: int) -> str:
    """Each curve of a sweep asks again."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
