"""Lists the arrays of .npy and .npz files from their headers. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from mimodet.formats.errors import parsing
from mimodet.formats.variables import Array, Variable, typed


def npy_variables(file: Path, _: ExitStack) -> Iterator[Variable]:
    read = partial(np.load, file, mmap_mode="r", allow_pickle=False)
    with file.open("rb") as stream:
        variable = _describe("H", stream, file.stat().st_size, read)
    if variable.as_mask().read is None:
        raise ValueError(f"holds {variable.type}; expected numbers")
    yield variable


def npz_variables(file: Path, resources: ExitStack) -> Iterator[Variable]:
    with parsing("the .npz archive"):
        archive = resources.enter_context(zipfile.ZipFile(file))
    names = archive.namelist()
    if any(name.endswith(".pkl") for name in names):
        raise ValueError("is a PyTorch pickle, which could run code; save it with numpy.save")
    if "[Content_Types].xml" in names:
        raise ValueError("is an Office document; save the sheet as CSV")
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy")
        if name != member.filename:
            with parsing(name):
                stream = resources.enter_context(archive.open(member))
            yield _describe(name, stream, member.file_size, partial(_read_member, stream))


def _read_member(stream: IO[bytes]) -> Array:
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _describe(name: str, stream: IO[bytes], size: int, read: Callable[[], Array]) -> Variable:
    with parsing(f"the header of {name}"):
        first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return Variable(name, shape, "pickled objects, which could run code and are never read")
    variable = typed(name, shape, dtype, read)
    promised, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if present != promised:
        # Saving twice to one stream appends an array, which NumPy would pass over in silence.
        fault = "is truncated" if present < promised else "has more than one array, or is damaged"
        raise ValueError(f"{fault}: {variable} takes {promised:,} bytes, and {present:,} follow")
    return variable
