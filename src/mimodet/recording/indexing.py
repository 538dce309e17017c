"""Indices that depend on the data, and so differ from lane to lane. The arrays hold ids."""

from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.recording import arithmetic, operations
from mimodet.recording.tape import INTEGER, Tape


class Varying(NamedTuple):
    """An index, or an array of them, as ids."""

    ids: Numbers


def _spelt_out(index: tuple[Any, ...], ndim: int) -> list[Any]:
    """With an entry for each axis."""
    if any(item is None or np.asarray(item).dtype == bool for item in index):
        raise IndexError("a new axis or a mask beside an index that depends on the data")
    dots = next((place for place, item in enumerate(index) if item is ...), len(index))
    before, after = index[:dots], index[dots + 1 :]
    return [*before, *[slice(None)] * (ndim - len(before) - len(after)), *after]


def _from_start(tape: Tape, index: Any, length: int) -> Numbers:
    """The ids of an index that may count from the end, counted from the start."""
    if not isinstance(index, Varying):
        return tape.constants(np.arange(length)[index] * 1.0)
    is_negative = arithmetic.comparison(operations.less)(tape, index.ids, np.zeros((), INTEGER))
    wrapped = arithmetic.add(tape, index.ids, tape.constants(np.array(float(length))))
    return arithmetic.select(tape, is_negative, wrapped, index.ids)


def get(tape: Tape, array: Numbers, index: tuple[Any, ...]) -> Numbers:
    """As NumPy's indexing with integer arrays."""
    items = _spelt_out(index, array.ndim)
    axes = [axis for axis, item in enumerate(items) if not isinstance(item, slice)]
    sliced = array[tuple(item if isinstance(item, slice) else slice(None) for item in items)]
    rows = np.moveaxis(sliced, axes, range(len(axes)))
    flat = items[axes[0]].ids if len(axes) == 1 else np.zeros((), INTEGER)
    for axis in axes if len(axes) > 1 else ():
        length = array.shape[axis]
        flat = arithmetic.multiply(tape, flat, tape.constants(np.array(float(length))))
        flat = arithmetic.add(tape, flat, _from_start(tape, items[axis], length))
    taken = arithmetic.take(tape, rows.reshape(-1, *rows.shape[len(axes) :]), flat)
    start = axes[0] if axes[-1] - axes[0] < len(axes) else 0
    return np.moveaxis(taken, range(flat.ndim), range(start, start + flat.ndim))


def put(tape: Tape, array: Numbers, index: tuple[Any, ...], values: Numbers) -> None:
    """As NumPy's assignment, for single indices, or for one list of them among slices."""
    items = _spelt_out(index, array.ndim)
    axes = [axis for axis, item in enumerate(items) if not isinstance(item, slice)]
    shapes = [
        items[axis].ids.shape if isinstance(items[axis], Varying) else np.shape(items[axis])
        for axis in axes
    ]
    view = array[tuple(item if isinstance(item, slice) else slice(None) for item in items)]
    if any(shapes):
        if len(axes) > 1 or len(shapes[0]) > 1:
            raise IndexError("assigning by several lists of indices that depend on the data")
        (axis,), (count,) = axes, shapes[0]
        shape = *view.shape[:axis], count, *view.shape[axis + 1 :]
        values = np.broadcast_to(values, shape).copy()
        for single, value in zip(items[axis].ids, np.moveaxis(values, axis, 0), strict=True):
            put(tape, array, (*items[:axis], Varying(np.array(single)), *items[axis + 1 :]), value)
        return
    view, is_chosen = np.moveaxis(view, axes, range(len(axes))), np.ones((), INTEGER)
    for axis in axes:
        places = tape.constants(np.arange(float(array.shape[axis])))
        wanted = _from_start(tape, items[axis], len(places))
        matches = arithmetic.comparison(operations.equal)(tape, places, wanted)
        is_chosen = arithmetic.multiply(tape, is_chosen[..., None], matches)
    is_chosen = is_chosen.reshape(is_chosen.shape + (1,) * (view.ndim - len(axes)))
    view[...] = arithmetic.select(tape, is_chosen, values, view)
