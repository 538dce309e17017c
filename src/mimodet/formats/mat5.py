"""Lists the variables of MATLAB 5 to 7 files.

SciPy decodes the values. It allocates whatever a file asks for, and a damaged type code crashes
the interpreter, so each variable's tags are read here first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from mimodet.common.limits import check_memory
from mimodet.formats.errors import parsing
from mimodet.formats.variables import Array, Variable, complex_type, densify, gather, typed

# The codes are those of MathWorks' "MAT-File Format".
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_PEEK_BYTES = 4096  # Holds a variable's flags, shape and name, compressed or not.


def mat5_variables(file: Path, _: ExitStack) -> Iterator[Variable]:
    data = np.memmap(file, np.uint8, "r").data
    header = bytes(data[:_HEADER_BYTES])
    order = "<" if header.endswith(b"IM") else ">"
    with parsing("the MATLAB file"):
        elements = _elements(data[_HEADER_BYTES:], order)
        records = [_Record(header, order, kind == _COMPRESSED, body) for kind, body in elements]
        heads = [record.head() for record in records]
    unpacked = 0
    for record, (name, shape, flags, size) in zip(records, heads, strict=True):
        kind = flags & 0xFF
        if not name:  # MATLAB's own store for objects.
            continue
        if kind in (_CELL, _STRUCT, _OBJECT):
            unpacked += 3 * size  # The bytes, the real and imaginary parts, and their sum.
            check_memory(f"unpacking {name}", unpacked)
            with parsing(name):
                yield from _walk(name, record.decode())
        elif flags & _LOGICAL_FLAG:
            yield typed(name, shape, np.dtype(bool), partial(record.values, np.dtype(bool)))
        elif kind in _NUMERIC or kind == _SPARSE:
            dtype = np.dtype(_NUMERIC.get(kind, "f8"))
            dtype = complex_type(dtype) if flags & _COMPLEX_FLAG else dtype
            yield typed(name, shape, dtype, partial(record.values, dtype))
        else:
            yield Variable(name, shape, "text" if kind == _CHAR else "a MATLAB object")


@dataclass(frozen=True)
class _Record:
    """One top-level variable as the file stores it."""

    header: bytes
    order: str
    compressed: bool
    body: memoryview

    def head(self) -> tuple[str, tuple[int, ...], int, int]:
        """The name, shape, flags and uncompressed size."""
        start, size = self.body, len(self.body)
        if self.compressed:
            inflated = zlib.decompressobj().decompress(start[: 16 * _PEEK_BYTES], _PEEK_BYTES)
            start = memoryview(inflated)[8:]
            (size,) = struct.unpack_from(self.order + "I", inflated, 4)
        parts = (part for _, part in _elements(start, self.order))
        (flags,) = struct.unpack_from(self.order + "I", next(parts))
        sizes = b"" if flags & 0xFF == _OPAQUE else next(parts)
        shape = tuple(np.frombuffer(sizes, self.order + "u4").tolist())
        return bytes(next(parts)).decode("latin-1"), shape, flags, size

    def decode(self) -> Any:
        name, _, _, size = self.head()
        if self.compressed:
            inflater = zlib.decompressobj()
            matrix = inflater.decompress(self.body, size + 16)
            intact = inflater.eof  # The checksum has matched.
        else:
            matrix, intact = struct.pack(self.order + "II", _MATRIX, size) + self.body, False
        if not intact:
            _check_tags(memoryview(matrix)[8:], self.order)
        stream = io.BytesIO(self.header + matrix)
        del matrix
        with np.errstate(invalid="ignore"):  # SciPy multiplies infinite imaginary parts by 1j.
            return scipy.io.loadmat(stream)[name]

    def values(self, dtype: np.dtype[Any]) -> Array:
        values = self.decode()
        # MATLAB stores whole numbers in the smallest type that holds them.
        return np.asarray(densify(values) if scipy.sparse.issparse(values) else values, dtype)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and contents of each tagged element."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # Up to four bytes share the tag's eight.
            kind, size, start, following = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start = position + 8
            following = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise ValueError(f"{start + size - len(data):,} bytes are missing")
        yield kind, data[start : start + size]
        position = following


def _check_tags(matrix: memoryview, order: str) -> None:
    parts = list(_elements(matrix, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    kind = flags & 0xFF
    children = [part for code, part in parts if code == _MATRIX]
    sound = len(parts[0][1]) == 8 and all(c in _VALUE_TYPES or c == _MATRIX for c, _ in parts)
    if kind in _NUMERIC or kind in (_CHAR, _SPARSE):
        # Flags, shape, name and values; then the imaginary part, and two arrays of indices.
        expected = 4 + bool(flags & _COMPLEX_FLAG) + 2 * (kind == _SPARSE)
        sound &= len(parts) == expected and not children and len(parts[1][1]) >= 4
    elif kind in (_CELL, _STRUCT, _OBJECT):
        count = math.prod(np.frombuffer(parts[1][1], order + "u4").tolist())
        sound &= count <= len(matrix) and len(children) % max(count, 1) == 0
    if not sound:
        raise ValueError("its tags do not describe an array")
    for child in children:
        _check_tags(child, order)


def _walk(name: str, value: Any) -> Iterator[Variable]:
    """The variables inside what `loadmat` returns."""
    kinds = scipy.io.matlab
    if scipy.sparse.issparse(value):
        yield typed(name, value.shape, value.dtype, lambda: densify(value))
    elif isinstance(value, kinds.MatlabOpaque | kinds.MatlabFunction):
        yield Variable(name, (), "a MATLAB object")
    elif value is None:  # A struct without fields.
        return
    elif fields := value.dtype.names:
        elements = ([v for f in fields for v in _walk(f".{f}", item[f])] for item in value.flat)
        yield from gather(name, "()", value.shape, elements)
    elif value.dtype.hasobject:
        yield from gather(name, "{}", value.shape, (_walk("", cell) for cell in value.flat))
    else:
        yield typed(name, value.shape, value.dtype, lambda: value)
