"""Codes by name."""

from collections.abc import Sequence
from typing import Any

from mimodet.coding.base import Code
from mimodet.coding.ldpc.code import LDPC
from mimodet.coding.reed_solomon import ReedSolomon
from mimodet.coding.transport_block import TransportBlock
from mimodet.modulation.constellation import Constellation
from mimodet.modulation.psk import PSK
from mimodet.modulation.qam import QAM
from mimodet.options import build, known_name, parse, write

CLASSES: dict[str, type[Code]] = {cls.name: cls for cls in (LDPC, TransportBlock, ReedSolomon)}


def code(spec: str, /, **options: Any) -> Code:
    """The code that `name` or `name:key=value,...` describes.

    >>> code("rs:m=6").coded_bits
    114
    """
    return build("code", CLASSES, spec, **options)


def as_code(given: str | Code) -> Code:
    return given if isinstance(given, Code) else code(given)


def choose_codes(given: Any, count: int, elements: int | None = None) -> tuple[Code, ...]:
    """One for each stream, from one or from a list. `elements` are those of a slot's data."""
    listed = given if isinstance(given, list | tuple) else [given] * count
    if len(listed) != count:
        raise ValueError(f"code lists {len(listed)}; expected {count}, one for each stream")
    built = {own: _fitted(own, elements) if elements else as_code(own) for own in set(listed)}
    return tuple(built[own] for own in listed)


def modulation_of(codes: Sequence[Code]) -> list[Constellation]:
    """For codes that say how many bits a symbol has."""
    if not codes or not all(own.symbol_bits for own in codes):
        raise ValueError("qam is missing; expected the constellation's order, such as 16")
    return [QAM(2**bits) if bits > 1 else PSK(2) for own in codes if (bits := own.symbol_bits)]


def _fitted(given: str | Code, elements: int) -> Code:
    """A transport block that is named without its n fills so many elements."""
    if isinstance(given, str):
        name, options = parse(given)
        if known_name("code", name, CLASSES) == "tb" and "n" not in options:
            # Any n serves to find the bits per symbol. This one is whole for all of them.
            sizeless = {key: value for key, value in options.items() if key != "k"}
            probe = build("code", {"tb": TransportBlock}, write("tb", sizeless), n=12 * 720_720)
            return code(given, n=elements * probe.layers * probe.symbol_bits)
    return as_code(given)
