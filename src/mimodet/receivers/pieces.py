"""Detecting a slot's data a piece at a time, so that its channel is never held whole."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.base import Detector
from mimodet.engine.detection import Detection
from mimodet.engine.request import Placement, flat_request
from mimodet.modulation.constellation import as_modulation, by_stream
from mimodet.modulation.grid import Grid
from mimodet.modulation.soft import soft_symbols
from mimodet.receivers.estimate import Observation
from mimodet.receivers.slots import Slots
from mimodet.receivers.turbo import Feedback, extrinsic
from mimodet.runtime.threads import share

_ENTRIES, _VECTORS = 1 << 19, 1 << 16  # Of H in a piece, and the most vectors in one.


def piece_size(rx: int, tx: int) -> int:
    return min(max(_ENTRIES // (rx * tx), 16), _VECTORS)


def slots_at_once(elements: int, rx: int, tx: int, numbers: int) -> int:
    """How many slots' y and x fit so many numbers. A power of two, as the channels' groups are."""
    fitting = numbers // (elements * (rx + tx))
    return 1 << min(max(fitting, 1), 256).bit_length() - 1


def detect_slots(
    detector: Detector,
    slots: Slots,
    seen: Observation,
    units: Numbers | None = None,
    known: "_Known | None" = None,
) -> Detection:
    """All slots' data, or those of the `units`, as [count, tx]."""
    context, (rx, tx) = slots._context, slots._shape[3:]
    units = np.arange(len(slots.y)) if units is None else units
    first = (context.first_slot + int(units[0])) * slots.grid.data_elements
    size = piece_size(rx, tx)

    def detect(elements: Numbers, part: slice) -> Detection:
        (y, H, noise_var), prior = seen.at(elements), None
        qam: Any = slots.qam
        if known:
            y = y - np.vecdot(known.symbols[part, None].conj(), H) if known.symbols.any() else y
            H = H.take(known.open, 2)
            qam = as_modulation([by_stream(slots.qam, tx)[t] for t in known.open])
            prior = known.prior[part]
        problem = y.astype(context.dtype, copy=False), H, noise_var, qam
        placement = Placement(first + part.start, size)
        request = flat_request(*problem, context.soft, prior, context.seed, placement)
        return extrinsic(detector, detector.serve(request).found, prior)

    return in_pieces(detect, slots.grid, units, size)


class _Known(NamedTuple):
    open: Numbers  # The numbers of the streams that are still to be detected.
    symbols: Numbers  # [elements, tx] those of the others, and zero for these
    prior: Numbers  # [elements, open, bits]


def detect_again(
    detector: Detector, slots: Slots, seen: Observation, feedback: Feedback
) -> Detection:
    """The feedback's slots, with their decoded streams cancelled. Those get zeros for answers."""
    multiplex, qam, parts = slots._context.multiplex, slots.qam, []
    assert multiplex is not None
    for unit, is_open, prior in zip(*feedback[:3], strict=True):
        is_open = is_open | ~multiplex.is_coded.all(0)  # Filler is never known.
        streams, symbols = np.flatnonzero(is_open), soft_symbols(qam, prior)[0] * ~is_open
        width = max(by_stream(qam, len(is_open))[t].bits_per_symbol for t in streams)
        known = _Known(streams, symbols, prior[:, streams, :width])
        found = detect_slots(detector, slots, seen, np.array([unit]), known)
        indices, estimate, llr = np.zeros(symbols.shape, np.int32), 0 * symbols, 0 * prior
        indices[:, streams], estimate[:, streams] = found.indices, found.estimate
        llr[:, streams, :width] = found.llr
        parts.append(Detection(qam, indices, estimate, llr, found.work, found.cut_short))
    return join(parts)


def in_pieces(
    detect: Callable[[Numbers, slice], Detection], grid: Grid, units: Numbers, size: int
) -> Detection:
    """`detect(elements, part)` answers for a part of these slots' data. The result is [count, ...].

    Elements are numbered through all slots. Small slots share a piece, and large ones are cut.
    """
    length, count = grid.data_elements, len(units) * grid.data_elements
    elements = grid.data_places
    if len(units) > 1 or units[0]:
        elements = (units[:, None] * grid.data_mask.size + elements).ravel()
    if length <= size:
        edges = [*range(0, count, size // length * length), count]
    else:
        each = 2 * -(-length // (2 * size))  # An even number, for two cores.
        edges = [number * length // each for number in range(len(units) * each + 1)]

    def answer(number: int) -> Detection:
        part = slice(edges[number], edges[number + 1])
        return detect(elements[part], part)

    return join(share(answer, len(edges) - 1, 100 * count))


def stacked(parts: Sequence[Numbers], leading: tuple[int, ...]) -> Numbers:
    """One after another, with these axes in place of the first."""
    array = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return array.reshape(*leading, *array.shape[1:])


def join(parts: Sequence[Detection], leading: tuple[int, ...] = (-1,)) -> Detection:
    if len(parts) == 1 and leading == (-1,):
        return parts[0]
    arrays = ([getattr(part, field.name) for part in parts] for field in fields(Detection)[1:])
    whole: list[Any] = [
        None if any(a is None for a in own) else stacked(own, leading) for own in arrays
    ]
    return Detection(parts[0].qam, *whole)
