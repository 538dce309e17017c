"""A file's variable, described before it is read, and those made of several: pairs and cells."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mimodet.common.limits import check_memory
from mimodet.formats.errors import parsing, shape_text

Array = NDArray[Any]
Shape = tuple[int, ...]

_PARTS = {"real": "imag", "re": "im", "r": "i", "i": "q"}
_AFFIXES = (
    re.compile(r"(?P<stem>.*?)[_./ -]?(?P<part>real|imag|re|im|r|i|q)", re.IGNORECASE),
    re.compile(r"(?P<group>.*[./])?(?P<part>real|imag|re|im)_?(?P<stem>[^./]+)", re.IGNORECASE),
)


@dataclass(frozen=True)
class Variable:
    name: str
    shape: Shape  # As the saving program shows it.
    type: str  # A NumPy type's name if there is `read`, else a description.
    read: Callable[[], Array] | None = None
    matlab: bool = False  # Column-major, with at least two axes and no further trailing 1s.
    hidden: bool = False  # Part of another variable: neither listed nor chosen unasked.
    doubt: str = ""  # Why the shape may not be what it seems.
    doubted_axis: int = 0  # Knowing its size settles the doubt.
    paired: bool = False  # Joined from a table's columns by their names.
    headings: tuple[list[str], ...] = ()  # The lines that may name a text table's columns.
    remedy: str = ""  # What to do about numbers that have no `read`.
    file: str = ""  # Set where several files are read together.
    read_mask: Callable[[], Array] | None = None  # Logical values serve only where a mask is due.

    @property
    def address(self) -> str:
        return f"{self.file}:{self.name}" if self.file else self.name

    def __str__(self) -> str:
        return f"{self.address} ({shape_text(self.shape)} {self.type})"

    def as_logical(self) -> "Variable":
        return replace(self, type="logical values", read=None, read_mask=self.read)

    def as_mask(self) -> "Variable":
        return replace(self, type="uint8", read=self.read_mask) if self.read_mask else self

    def check(self) -> Callable[[], Array]:
        """Refuse what is not numbers, is empty or is too large. Returns `read`."""
        if self.read is None:
            raise ValueError(
                f"{self.address} holds {self.type}; {self.remedy or 'expected numbers'}"
            )
        if 0 in self.shape:
            raise ValueError(f"{self} is empty")
        # The saved values and their complex copy exist side by side.
        item = np.dtype(self.type).itemsize + complex_type(self.type).itemsize
        check_memory(str(self), math.prod(self.shape) * item)
        return self.read

    def load(self) -> Array:
        """The values as saved, perhaps mapped from the file."""
        read = self.check()
        with parsing(self.address):
            return read().reshape(self.shape)


def typed(name: str, shape: Shape, dtype: np.dtype[Any], read: Callable[[], Array]) -> Variable:
    """The variable for an array of any NumPy type. A (real, imag) record counts as complex."""
    if dtype.kind == "b":
        return Variable(name, shape, dtype.name, read).as_logical()
    if dtype.kind in "iufc":
        return Variable(name, shape, dtype.name, read)
    fields = {field.lower(): field for field in dtype.names or () if dtype[field].kind in "iuf"}
    for real, imag in _PARTS.items():
        if set(fields) == {real, imag}:
            parts = fields[real], fields[imag]
            kind = complex_type(*(dtype[part] for part in parts))
            return Variable(name, shape, kind.name, partial(_join_fields, read, parts))
    described = {"S": "text", "U": "text", "V": "records", "O": "objects"}
    return Variable(name, shape, described.get(dtype.kind, dtype.name))


def complex_type(*saved: DTypeLike) -> np.dtype[Any]:
    single = all(np.dtype(kind).char in "efF" for kind in saved)
    return np.dtype(np.complex64 if single else np.complex128)


def join(real: Array, imag: Array) -> Array:
    values = np.empty(real.shape, complex_type(real.dtype, imag.dtype))
    values.real, values.imag = real, imag
    return values


def _join_fields(read: Callable[[], Array], parts: Sequence[str]) -> Array:
    records = read()
    return join(*(records[part] for part in parts))


def finite_complex(name: str, values: Array) -> Array:
    """A C-contiguous complex copy, refusing NaN and infinity."""
    with np.errstate(all="ignore"):
        values = np.array(values, complex_type(values.dtype), order="C")
    if bad := values.size - np.count_nonzero(np.isfinite(values)):
        raise ValueError(
            f"{name} has NaN or infinity in {bad:,} of {values.size:,} values; "
            "expected finite numbers"
        )
    return values


def long_axes(shape: Iterable[int]) -> Shape:
    return tuple(size for size in shape if size != 1)


def pair_up(variables: Sequence[Variable]) -> list[Variable]:
    """Adds `H` for real arrays named like `H_r` and `H_i`, and hides the two."""
    halves = {}
    for variable in variables:
        if (variable.read or variable.remedy) and not variable.type.startswith("complex"):
            for affix in _AFFIXES:
                if match := affix.fullmatch(variable.name):
                    stem = (match.groupdict().get("group") or "") + match["stem"]
                    halves[stem, match["part"].lower()] = variable
    named = {variable.name: variable for variable in variables}
    for (stem, part), real in halves.items():
        if imag := halves.get((stem, _PARTS.get(part, ""))):
            name = stem if stem and stem not in named else f"{real.name}+{imag.name}"
            named[name] = _pair(name, real, imag)
            named |= {half.name: replace(half, hidden=True) for half in (real, imag)}
    return list(named.values())


def _pair(name: str, real: Variable, imag: Variable) -> Variable:
    if not (real.read and imag.read):
        return replace(imag if real.read else real, name=name)
    if real.shape != imag.shape:
        return Variable(name, real.shape, f"parts of unequal shape, {real} and {imag}")
    kind = complex_type(real.type, imag.type).name
    return replace(real, name=name, type=kind, read=lambda: join(real.load(), imag.load()))


def gather(
    name: str, brackets: str, shape: Shape, elements: Iterable[Iterable[Variable]]
) -> Iterator[Variable]:
    """The variables of a MATLAB cell array (brackets "{}") or struct array ("()").

    `elements` come in row-major order, and name their variables relative to themselves. What
    all of them hold in one shape is also offered as a stack, with the elements' axes first.
    """
    counts = long_axes(shape)

    def label(index: Iterable[object]) -> str:
        inside = ",".join(map(str, index))
        if not inside:
            return name if brackets == "()" else name + "{1}"
        return name + brackets[0] + inside + brackets[1]

    columns: dict[str, list[Variable]] = {}
    for index, element in zip(np.ndindex(counts), elements, strict=True):
        prefix = label(position + 1 for position in index)
        for member in element:
            columns.setdefault(member.name, []).append(replace(member, name=prefix + member.name))
    for suffix, members in columns.items():
        first, whole = members[0], label(":" * len(counts)) + suffix
        if not counts:
            yield first
            continue
        if obstacle := _obstacle(members, math.prod(counts)):
            remedy = f"name one of them, as in '{first.name}'"
            yield Variable(whole, (), obstacle, hidden=True, remedy=remedy)
            yield from members
            continue
        stack = replace(first, name=whole, shape=counts + first.shape)
        if first.read:
            kind = np.result_type(*{member.type for member in members}).name
            stack = replace(stack, type=kind, read=partial(_stack, members))
        yield stack
        yield from (replace(member, hidden=True) for member in members)


def _obstacle(members: Sequence[Variable], count: int) -> str:
    """Why these members of `count` elements do not stack, if they do not."""
    first = members[0]
    if len(members) < count:
        return f"only {len(members):,} of {count:,} elements, as the others are built differently"
    for other in members:
        if bool(other.read) != bool(first.read):
            return f"elements that are not all numbers, such as {first} and {other}"
        if other.shape != first.shape:
            return f"elements whose shapes differ, such as {first} and {other}"
    return ""


def _stack(members: Sequence[Variable]) -> Array:
    return np.stack([member.load() for member in members])


def densify(matrix: Any) -> Array:
    """A SciPy sparse matrix as an array."""
    matrix = matrix.tocsc()
    matrix.check_format()  # `toarray` trusts the indices, and writes wherever they point.
    return matrix.toarray()
