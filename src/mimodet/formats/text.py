"""Decodes text as editors and spreadsheets save it."""

import codecs
import re

from mimodet.common.progress import console
from mimodet.formats.errors import FilePath, reading

MAX_TEXT_BYTES = 1 << 28

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SAMPLE_BYTES = 4096


def read_text(path: FilePath, *, has_names: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with "\\n" for every line ending.

    Windows-1252 is a guess, which does no harm to numbers. With `has_names` it is announced.
    """
    with reading(path) as file:
        with file.open("rb") as stream:
            start = stream.read(_SAMPLE_BYTES)
        encoding = _encoding(start)
        _refuse_binary(start.decode(encoding or "utf-8", errors="replace").rstrip("\x1a"))
        if (size := file.stat().st_size) > MAX_TEXT_BYTES:
            raise ValueError(f"holds {size:,} bytes; the limit for text is {MAX_TEXT_BYTES:,}")
        text, encoding = _decode(file.read_bytes(), encoding)
        text = text.rstrip("\x1a")  # DOS ends files with Ctrl-Z.
        _refuse_binary(text)
        if has_names and encoding == "cp1252":
            console.print(
                f"Warning: {file} is not UTF-8, and is read as Windows-1252. If names in it come "
                "out wrong, save it as UTF-8."
            )
        # Joining files leaves their byte-order marks in the middle.
        return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(start: bytes) -> str | None:
    """The encoding that the first bytes give away, if any."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            return data.decode(attempt), attempt
        except UnicodeDecodeError as error:
            position = error.start
    expected = encoding.removesuffix("-sig").upper() if encoding else "UTF-8 or Windows-1252"
    raise ValueError(f"is damaged or is not text: byte {position:,} is not valid {expected}")


def _refuse_binary(text: str) -> None:
    if _CONTROL.search(text):
        raise ValueError("holds binary data; expected text")
