"""The one reader: tells a file's format from its first bytes, and lists its variables."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from mimodet.formats.errors import FilePath, reading
from mimodet.formats.variables import Variable, pair_up


class _Format(NamedTuple):
    name: str
    signature: bytes  # A pattern for the first bytes.
    suffixes: tuple[str, ...]
    module: str  # Imported on use, since SciPy and h5py are slow to load.
    lister: str


_HDF5 = (".h5", ".hdf5", ".hdf")
_TEXT = (".txt", ".csv", ".tsv")
_FORMATS = (
    _Format("NumPy .npy", rb"\x93NUMPY", (".npy",), "numpy_formats", "npy_variables"),
    _Format("NumPy .npz", rb"PK(\x03\x04|\x05\x06)", (".npz",), "numpy_formats", "npz_variables"),
    _Format(
        "Octave HDF5",
        rb"\x89HDF.*(# Created by Octave|OCTAVE_NEW_FORMAT)",
        (*_HDF5, ".mat"),
        "hdf5",
        "hdf5_variables",
    ),
    _Format("HDF5", rb"\x89HDF", _HDF5, "hdf5", "hdf5_variables"),
    _Format(
        "MATLAB 7.3",
        rb"MATLAB 7\.3 MAT|.{124}(\x00\x02IM|\x02\x00MI)",
        (".mat", *_HDF5),
        "hdf5",
        "mat73_variables",
    ),
    _Format("MATLAB 5", rb".{124}(\x00\x01IM|\x01\x00MI)", (".mat",), "mat5", "mat5_variables"),
    # HDF5 after a block of the user's own.
    _Format("HDF5", rb"(.{512}|.{1024}|.{2048})\x89HDF", _HDF5, "hdf5", "hdf5_variables"),
)
_PLAIN_TEXT = _Format("text", b"", _TEXT, "tables", "text_variables")
_REFUSED = {
    rb"\Z": "is empty (0 bytes)",
    rb"\x80[\x02-\x05]": "is a pickle, which could run code; save the array with numpy.save",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data; run `git lfs pull`",
    rb"(?i)\s*<(!doctype|html)": "is a web page, not the data; download the raw file",
    rb"\x1f\x8b|BZh\d|\xfd7zXZ|7z\xbc\xaf|Rar!": "is a compressed archive; unpack it first",
    rb"# Created by Octave": "is in Octave's text format; save it with -v7",
    rb"Octave-1-[LB]": "is in Octave's binary format; save it with -v7",
    rb"MATLAB 5\.0 MAT": "is truncated or damaged: its MATLAB header is incomplete",
}


class Contents(NamedTuple):
    format: str
    variables: list[Variable]


@contextmanager
def open_arrays(path: FilePath) -> Iterator[Contents]:
    """The variables of a file, readable inside the block. Errors raised there get its name."""
    with reading(path) as file, ExitStack() as resources:
        kind = _identify(file)
        lister = getattr(import_module(f"mimodet.formats.{kind.module}"), kind.lister)
        variables = pair_up(list(lister(file, resources)))
        if not variables:
            raise ValueError("is empty: it holds no arrays")
        if kind.name.startswith("MATLAB"):
            variables = [replace(variable, matlab=True) for variable in variables]
        yield Contents(kind.name, variables)


def _identify(file: Path) -> _Format:
    with file.open("rb") as stream:
        start = stream.read(4096)
    kind = next((k for k in _FORMATS if re.match(k.signature, start, re.DOTALL)), _PLAIN_TEXT)
    if kind is _PLAIN_TEXT:
        for signature, cause in _REFUSED.items():
            if re.match(signature, start):
                raise ValueError(cause)
    suffix = file.suffix.lower()
    if suffix in kind.suffixes or not any(suffix in k.suffixes for k in (*_FORMATS, _PLAIN_TEXT)):
        return kind
    if kind is _PLAIN_TEXT:
        hint = "; if it is MATLAB 4, save it with -v7" if suffix == ".mat" else ""
        raise ValueError(
            f"is truncated, damaged or mislabelled: it has no {suffix} header. "
            f"If it is text, rename it to end in .txt{hint}"
        )
    raise ValueError(
        f"is mislabelled: it holds {kind.name} data, not {suffix}; "
        f"if that is the right file, rename it to end in {kind.suffixes[0]}"
    )
