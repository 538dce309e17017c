"""Detecting a slot's data a piece at a time, so that its channel is never held whole."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mimodet.arrays import Numbers
from mimodet.engine.detection import Detection, Response
from mimodet.kernels.threads import run_all
from mimodet.modulation.grid import Grid

_ENTRIES, _VECTORS = 1 << 19, 1 << 14  # Of H in a piece, and the most vectors in one.


def piece_size(rx: int, tx: int) -> int:
    return min(max(_ENTRIES // (rx * tx), 16), _VECTORS)


def slots_at_once(grid: Grid, rx: int, tx: int, numbers: int) -> int:
    """How many slots' y and x fit so many numbers. A power of two, as the channels' groups are."""
    fitting = numbers // (grid.data_mask.size * (rx + tx))
    return 1 << min(max(fitting, 1), 256).bit_length() - 1


def in_pieces(
    detect: Callable[[Numbers, slice], Response], grid: Grid, units: Numbers, size: int
) -> Response:
    """`detect(elements, part)` answers for a part of these slots' data. The result is [count, ...].

    Elements are numbered through all slots. Small slots share a piece, and large ones are cut.
    """
    elements = (units[:, None] * grid.data_mask.size + grid.data_places).ravel()
    length = grid.data_elements
    if length <= size:
        edges = [*range(0, len(elements), size // length * length), len(elements)]
    else:
        within = np.linspace(0, length, -(-length // size), False).astype(int)
        edges = [
            *(np.arange(len(units))[:, None] * length + within).ravel().tolist(),
            len(elements),
        ]

    def answer(number: int) -> Response:
        part = slice(edges[number], edges[number + 1])
        return detect(elements[part], part)

    responses = run_all(answer, len(edges) - 1, True)
    return Response(join([r.found for r in responses]), sum(r.seconds for r in responses))


def join(parts: Sequence[Detection], leading: tuple[int, ...] = (-1,)) -> Detection:
    whole: dict[str, Any] = {}
    for field in fields(Detection)[1:]:
        own = [getattr(part, field.name) for part in parts]
        if any(array is None for array in own):
            whole[field.name] = None
        else:
            array = own[0] if len(own) == 1 else np.concatenate(own)
            whole[field.name] = array.reshape(*leading, *array.shape[1:])
    return replace(parts[0], **whole)
