"""Codes by name."""

from typing import Any

from mimodet.coding.base import Code
from mimodet.coding.ldpc.code import LDPC
from mimodet.coding.reed_solomon import ReedSolomon
from mimodet.coding.transport_block import TransportBlock
from mimodet.options import build

CLASSES: dict[str, type[Code]] = {cls.name: cls for cls in (LDPC, TransportBlock, ReedSolomon)}


def code(spec: str, /, **options: Any) -> Code:
    """The code that `name` or `name:key=value,...` describes.

    >>> code("rs:m=6").coded_bits
    114
    """
    return build("code", CLASSES, spec, **options)


def as_code(given: str | Code) -> Code:
    return given if isinstance(given, Code) else code(given)
