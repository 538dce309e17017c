"""Codes by name."""

from typing import Any

from mimodet.coding.base import Code
from mimodet.coding.ldpc.code import LDPC
from mimodet.coding.reed_solomon import ReedSolomon
from mimodet.coding.transport_block import TransportBlock
from mimodet.parts.kinds import Kind

CODES = Kind("code", "--code", Code, (LDPC, TransportBlock, ReedSolomon))


def code(spec: str, /, **options: Any) -> Code:
    """The code that `name` or `name:key=value,...` describes.

    >>> code("rs:m=6").coded_bits
    114
    """
    return CODES.build(spec, **options)
