"""Users: each has a code, which says how many layers, a constellation and a power."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

from mimodet.coding.base import Code
from mimodet.coding.block_size import COUNTED_ELEMENTS
from mimodet.coding.frames import Frame
from mimodet.coding.multiplex import Multiplex
from mimodet.coding.registry import CODES, code
from mimodet.modulation.constellation import Constellation, Modulation, as_modulation, by_stream
from mimodet.modulation.grid import Grid, occupied_subcarriers
from mimodet.modulation.psk import PSK
from mimodet.modulation.qam import QAM
from mimodet.parts.kinds import known_name
from mimodet.parts.specs import parse, write


def choose_users(
    tx: int, qam: Any, given: Any, powers: tuple[float, ...] | None, grid: Grid | None
) -> tuple[tuple[Code, ...], Modulation, tuple[float, ...] | None]:
    """Each user's code, and each stream's constellation and power.

    Each setting is one for all or one for each user. Without a code, each stream is a user.
    """
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    specs = dict.fromkeys(own for own in listed if isinstance(own, str))
    built = {spec: _fitted(spec, grid) if grid else code(spec) for spec in specs}
    codes = tuple(built[own] if isinstance(own, str) else CODES.build(own) for own in listed)
    if len(codes) == 1 and not isinstance(given, list | tuple):
        codes *= max(tx // codes[0].layers, 1)
    layers = [own.layers for own in codes] if given is not None else [1] * tx
    if sum(layers) != tx and max(layers, default=1) == 1:
        raise ValueError(f"code lists {len(codes)}; expected {tx}, one for each stream")
    if sum(layers) != tx:
        raise ValueError(f"the codes' layers add up to {sum(layers)}; expected the {tx} streams")

    def by_layer(name: str, values: Sequence[Any]) -> list[Any]:
        if len(values) not in (tx, len(layers)):
            expected = f"{len(layers)}, one for each {'stream' if len(layers) == tx else 'user'}"
            raise ValueError(f"{name} lists {len(values)}; expected {expected}")
        counts = [1] * tx if len(values) == tx else layers
        return [value for value, count in zip(values, counts, strict=True) for _ in range(count)]

    qam = _modulation_of(codes) if qam is None else qam
    qam = as_modulation(by_layer("qam", qam) if isinstance(qam, list | tuple) else qam, tx)
    return codes, qam, powers and tuple(by_layer("powers", powers))


@lru_cache(maxsize=32)
def multiplex_of(codes: tuple[Code, ...], qam: Modulation | None, length: int | None) -> Multiplex:
    """Without a `qam`, that which the codes imply."""
    qam = qam or choose_users(sum(own.layers for own in codes), None, codes, None, None)[1]
    streams, frames = list(by_stream(qam, sum(own.layers for own in codes))), []
    for number, own in enumerate(codes, 1):
        if len(set(streams[: own.layers])) > 1:
            raise ValueError(
                f"the layers of user {number} differ in qam; expected one for each user"
            )
        frames.append(Frame(own, streams[0]))
        del streams[: own.layers]
    return Multiplex(frames, length)


def with_own_scramblers(codes: Sequence[Code]) -> tuple[Code, ...]:
    """Users who state no rnti count on from 1, past the numbers that others state.

    Under one scrambler an interferer is a codeword of its victim, which draws a soft decoder to
    it. A hard decoder errs whenever too many symbols do, so it needs none.
    """
    is_free = [own.is_soft and "rnti" not in own.changed() for own in codes]
    taken = {own.rnti for own, free in zip(codes, is_free, strict=True) if not free}
    numbers = (number for number in itertools.count(1) if number not in taken)
    return tuple(
        replace(own, rnti=next(numbers)) if free and len(codes) > 1 else own
        for own, free in zip(codes, is_free, strict=True)
    )


def _modulation_of(codes: Sequence[Code]) -> list[Constellation]:
    """For codes that say how many bits a symbol has."""
    if not codes or not all(own.symbol_bits for own in codes):
        raise ValueError("qam is missing; expected the constellation's order, such as 16")
    return [_usual(own.symbol_bits) for own in codes]


@cache
def _usual(bits: int) -> Constellation:
    return QAM(2**bits) if bits > 1 else PSK(2)


def _fitted(spec: str, grid: Grid) -> Code:
    """A transport block that is named without its n fills the grid."""
    name, options = parse(spec)
    if known_name("code", name, CODES.classes) != "tb" or "n" in options:
        return code(spec)
    # Any n serves to find the bits per symbol. This one is whole for all of them.
    sizeless = {key: value for key, value in options.items() if key != "k"}
    probe: Any = code(write("tb", sizeless), n=12 * 720_720)
    more = {"n": grid.data_elements * probe.layers * probe.symbol_bits}
    blocks, rest = divmod(occupied_subcarriers(grid), 12)  # Other shapes are no 5G slot.
    is_capped = grid.symbols <= 14 and not rest and grid.data_elements > COUNTED_ELEMENTS * blocks
    if is_capped and not options.keys() & {"k", "blocks"}:
        more["blocks"] = blocks
    return code(spec, **more)
