"""QuaDRiGa's own archives of channel objects: those of mat_save, and quadriga-lib's HDF5."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mimodet.formats.variables import Array, Variable

_MEMBER = re.compile(
    r"channel_(?P<link>\d+)(_|/(Snap_(?P<snapshot>\d+)/)?)(?P<what>Coeffs|Delays|coeff|delay)"
)
_UNREACHED = Variable("", (0,), "float32")


def archived_links(
    variables: Sequence[Variable], chosen: Sequence[Variable]
) -> list[tuple[Variable, Variable]]:
    """The gains and delays of each link among `chosen`, with the axes that MATLAB shows."""
    named = {own.name: own for own in variables}
    if not named.keys() >= {"Order", "ChannelDims"}:
        return []
    held: dict[tuple[int, str], dict[int | None, Variable]] = {}
    for own in chosen:
        if match := _MEMBER.fullmatch(own.name):
            key = int(match["link"]), match["what"].lower().removesuffix("s")
            held.setdefault(key, {})[int(match["snapshot"]) if match["snapshot"] else None] = own
    # Links and snapshots without a path are not written, but keep their places.
    seen = {number for own in held.values() for number in own if number is not None}
    snapshots = range(max(seen) + 1) if len(seen) > 1 else list(seen)
    links, is_all = [], len(chosen) == len(variables)
    for number in filter(None, named["Order"].load().ravel().tolist()):  # It omits replaced links.
        gains, delays = (held.get((number, what), {}) for what in ("coeff", "delay"))
        if gains and gains.keys() == delays.keys():
            links.append((_whole(gains, snapshots), _whole(delays, snapshots)))
        elif is_all and (gains or delays):
            raise ValueError(f"channel_{number} lacks gains or delays; expected both")
        elif is_all:
            links.append((_UNREACHED, _UNREACHED))
    return links


def _whole(parts: dict[int | None, Variable], snapshots: Sequence[int | None]) -> Variable:
    """HDF5 has an array [paths, tx, rx] for each snapshot, and their paths may differ in number."""
    if (first := next(iter(parts.values()))).matlab:
        return first
    for own in parts.values():
        if len(own.shape) != 3 or own.shape[1:] != first.shape[1:] or not own.read:
            raise ValueError(f"{own} is damaged; expected paths × tx × rx, alike in all snapshots")
    snapshots = [None] if None in parts else snapshots
    shape = *first.shape[:0:-1], max(own.shape[0] for own in parts.values()), len(snapshots)

    def read() -> Array:
        values = np.zeros(shape, first.type)
        for place, number in enumerate(snapshots):
            if own := parts.get(number):
                values[:, :, : own.shape[0], place] = own.load().T
        return values

    return replace(first, name=re.sub(r"Snap_\d+/", "", first.name), shape=shape, read=read)
