"""Decodes text as editors and spreadsheets save it."""

import math
import re

from charset_normalizer import from_bytes

from mimodet.common.progress import console
from mimodet.formats.errors import FilePath, reading

MAX_TEXT_BYTES = 1 << 28

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
# Control characters, or UTF-8's byte-order mark at the start of what is not valid UTF-8.
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x1f]|\Aï»¿")


def read_text(path: FilePath, *, has_names: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with "\\n" for every line ending.

    Other code pages also read as Windows-1252, which does no harm to numbers. With `has_names`,
    that reading is announced.
    """
    with reading(path) as file:
        if (size := file.stat().st_size) > MAX_TEXT_BYTES:
            raise ValueError(f"holds {size:,} bytes; the limit for text is {MAX_TEXT_BYTES:,}")
        # By default the library prefers the reading that looks most like prose, which garbled 26 of
        # 500 short tables and settings in UTF-8. On a sample of one byte, validity alone decides.
        match = from_bytes(
            file.read_bytes(),
            steps=1,
            chunk_size=1,
            threshold=math.inf,
            cp_isolation=_ENCODINGS,
            preemptive_behaviour=False,
        ).best()
        text = str(match).rstrip("\x1a")  # DOS ends files with Ctrl-Z.
        if match is None or _NOT_TEXT.search(text):
            raise ValueError(
                "holds binary data or damaged text; expected UTF-8, Windows-1252, or UTF-16 with "
                "a byte-order mark"
            )
        if has_names and match.encoding == "cp1252":
            console.print(
                f"Warning: {file} is not UTF-8, and is read as Windows-1252. If names in it come "
                "out wrong, save it as UTF-8."
            )
        # Joining files leaves their byte-order marks in the middle.
        return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
