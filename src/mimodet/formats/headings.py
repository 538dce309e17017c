"""What the lines above a table say about its columns."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_SEPARATORS = r"[\s,;|]+"
_BRACKETED_UNIT = re.compile(r"(?<=\s)[(\[][^)\]]*[)\]]")
_COMMENT_MARK = re.compile(r"\s*(#|%|//)+")
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")  # ReH11 has Re and H.
_REAL, _IMAGINARY = {"re", "real"}, {"im", "imag", "imaginary"}
_MAGNITUDE = {"magnitude", "mag", "abs", "amplitude", "amp", "modulus", "gain", "power", "db"}
_PHASE = {"phase", "angle", "ang", "arg", "deg", "degree", "degrees", "rad", "radians"}
# These mean a part only where two names differ in nothing else, as H1_i and H1_q do.
_COUNTERPARTS = (
    ("real", "imaginary"),
    ("real", "imag"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
    ("inphase", "quadrature"),
)

Pairs = tuple[tuple[int, int], ...]  # The columns of each value's real and imaginary part.


class Heading(NamedTuple):
    pairs: Pairs = ()
    fault: str = ""  # What the columns are, if they are neither pairs nor plain values.
    mentions_parts: bool = False
    names: tuple[list[str], ...] = ()  # Each line that may name columns which do not pair up.


def read_heading(lines: Sequence[str], delimiter: str | None, width: int) -> Heading:
    """The names may stand on any of `lines`, also in a comment, among titles and units."""
    lines = [line for line in lines if line.strip(" \t,;|")]
    texts = [line[mark.end() :] if (mark := _COMMENT_MARK.match(line)) else line for line in lines]
    named: dict[Pairs, str] = {}
    fault = ""
    unpaired = []
    for row, (line, text) in enumerate(zip(lines, texts, strict=True)):
        splits = [names for names in _splits(text, delimiter, width) if len(names) == width]
        if pairs := next(filter(None, map(_pairs, splits)), None):
            named[pairs] = text.strip()[:40]
            continue
        names = cells(text, delimiter)
        if len(names) == width:
            unpaired.append(names)
        # A sentence may have as many words as the table has columns.
        surely_names = text == line and (delimiter is not None or row == len(lines) - 1)
        if any(map(_is_polar, splits)) or (surely_names and _lacks_parts(names, width)):
            fault = f"{width} columns of values under {', '.join(names)[:80]}"
    if len(named) > 1:
        first, second, *_ = named.values()
        return Heading(fault=f"columns that {first!r} and {second!r} name in different orders")
    if named:
        return Heading(next(iter(named)))
    words = _words(" ".join(texts))
    return Heading((), fault, bool(words & _REAL and words & _IMAGINARY), tuple(unpaired))


def cells(line: str, delimiter: str | None) -> list[str]:
    # Spreadsheets pad rows with empty cells, and MATLAB ends them with a semicolon.
    return [cell.strip() for cell in line.rstrip(" \t,;|").split(delimiter)]


def _splits(line: str, delimiter: str | None, width: int) -> Iterator[list[str]]:
    """Ways to cut a line into names, which may hold spaces or have a separator of their own."""
    yield cells(line, delimiter)
    for text in (line, _BRACKETED_UNIT.sub("", line)):
        text = text.strip(" \t,;|")
        yield re.split(r"\s*[,;|\t]\s*|\s{2,}", text)
        words = re.split(_SEPARATORS, text)
        step, rest = divmod(len(words), width)
        if not rest:  # As in "Re h1 Im h1".
            yield from (words[start::step] for start in range(step))


def _words(name: str) -> set[str]:
    return {word.lower() for word in _WORDS.findall(name.replace("dB", " db "))}


def _columns(names: Sequence[str], words: set[str]) -> list[int]:
    return [column for column, name in enumerate(names) if _words(name) & words]


def _pairs(names: Sequence[str]) -> Pairs:
    """The pairs, if every column is in one."""
    for parts in _COUNTERPARTS:
        if 2 * len(pairs := _namesakes(names, *parts)) == len(names):
            return pairs
    real, imag = _columns(names, _REAL), _columns(names, _IMAGINARY)
    if len(real) == len(imag) and sorted(real + imag) == list(range(len(names))):
        return tuple(zip(real, imag, strict=True))
    return ()


def _namesakes(names: Sequence[str], real: str, imag: str) -> Pairs:
    """The columns whose names become one another's by putting `imag` for `real`."""
    plain = [re.sub(r"[\W_]", "", name.lower()) for name in names]
    free: dict[str, list[int]] = {}
    for column, name in enumerate(plain):
        free.setdefault(name, []).append(column)
    pairs = []
    for column, name in enumerate(plain):
        for match in re.finditer(real, name):
            partners = free.get(name[: match.start()] + imag + name[match.end() :])
            if partners and column in free[name]:
                free[name].remove(column)
                pairs.append((column, partners.pop(0)))
    return tuple(pairs)


def _lacks_parts(names: Sequence[str], width: int) -> bool:
    """Whether some names are of parts, though the columns do not all pair up."""
    real, imag = _columns(names, _REAL), _columns(names, _IMAGINARY)
    if len(names) == width:
        return bool(real and imag) or any(_namesakes(names, *parts) for parts in _COUNTERPARTS)
    return bool(real and imag) and width < len(names) == len({*real, *imag})


def _is_polar(names: Sequence[str]) -> bool:
    phases = set(_columns(names, _PHASE))
    return 2 * len(phases) == len(names) and bool(set(_columns(names, _MAGNITUDE)) - phases)
