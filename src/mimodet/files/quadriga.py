"""QuaDRiGa's own archives of channel objects: those of mat_save, and quadriga-lib's HDF5."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mimodet.formats.variables import Array, Variable

_MEMBER = re.compile(
    r"channel_(?P<link>\d+)(_|/(Snap_(?P<snapshot>\d+)/)?)(?P<what>Coeffs|Delays|coeff|delay)"
)


def archived_links(
    variables: Sequence[Variable], chosen: Sequence[Variable]
) -> list[tuple[Variable, Variable]]:
    """The gains and delays of each link among `chosen`, with the axes that MATLAB shows."""
    named = {own.name: own for own in variables}
    if not named.keys() >= {"Order", "ChannelDims"}:
        return []
    held: dict[tuple[int, str], dict[int, Variable]] = {}
    for own in chosen:
        if match := _MEMBER.fullmatch(own.name):
            key = int(match["link"]), match["what"].lower().removesuffix("s")
            held.setdefault(key, {})[int(match["snapshot"] or 0)] = own
    # A link that was overwritten stays in the file, and only leaves Order.
    numbers = named["Order"].load().ravel().tolist()
    links = [(held.get((number, "coeff")), held.get((number, "delay"))) for number in numbers]
    return [(_whole(gains), _whole(delays)) for gains, delays in links if gains and delays]


def _whole(snapshots: dict[int, Variable]) -> Variable:
    """HDF5 has an array [paths, tx, rx] for each snapshot, and their paths may differ in number."""
    parts = [snapshots[number] for number in sorted(snapshots)]
    if (first := parts[0]).matlab:
        return first
    for own in parts:
        if len(own.shape) != 3 or own.shape[1:] != first.shape[1:] or not own.read:
            raise ValueError(f"{own} is damaged; expected paths × tx × rx, alike in all snapshots")
    shape = *first.shape[:0:-1], max(own.shape[0] for own in parts), len(parts)

    def read() -> Array:
        values = np.zeros(shape, first.type)
        for number, own in enumerate(parts):
            if math.prod(own.shape):
                values[:, :, : own.shape[0], number] = own.load().T
        return values

    return replace(first, name=re.sub(r"Snap_\d+/", "", first.name), shape=shape, read=read)
