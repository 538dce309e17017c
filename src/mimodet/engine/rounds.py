"""Spending more work on the few problems that need it, with their lanes kept full."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.chunks import Chunk
from mimodet.lanes.batch import Batch
from mimodet.lanes.memory import LaneArray
from mimodet.runtime.compile import kernel
from mimodet.runtime.stopping import check_wanted

_ANSWERS: tuple[str, ...] = ("mean", "precision", "logits", "estimate", "variance")
_ANSWERS += ("work", "spent", "cut_short", "cost", "pending")
_QUESTIONS = ("matched", "energy", "noise", "position")


@contextmanager
def without_repeats(batch: Batch, chunk: Chunk) -> Iterator[None]:
    """All problems start as pending, but for the repeats that fill the last lanes.

    These get their original's answers at the end.
    """
    used = len(set(chunk.positions[-1, 0].tolist()))
    batch.pending.values[...] = 1
    batch.pending.values[-1, :, used:] = 0
    yield
    for name in _ANSWERS if used < batch.width else ():
        values = getattr(batch, name).values
        values[-1:, ..., used:] = values[-1:, ..., used - 1 : used]


def in_rounds(batch: Batch, attempt: Callable[[Batch, int], None], first: int, end: int) -> None:
    """Call attempt(batch, round) until no problem is pending. It must leave the others alone."""
    for number in range(first, end):
        check_wanted()
        pending, (groups, run, width) = batch.pending.values, batch.pending.values.shape
        count = int(np.count_nonzero(pending))
        if count == 0:
            return
        if -(-count // width) <= 0.7 * groups * run and _fits(batch, count):
            with_pending(batch, width, partial(in_rounds, attempt=attempt, first=number, end=end))
            return
        attempt(batch, number)


def _fits(batch: Batch, count: int) -> bool:
    """Vectors that share a channel each get a copy of its Gram matrix."""
    gram = batch.gram.values
    return count * gram[0, ..., 0].nbytes <= max(gram.nbytes, 1 << 25)


def with_pending(batch: Batch, width: int, work: Callable[[Batch], None]) -> None:
    """Call `work` on batches that hold just the pending problems, and copy its answers back."""
    places = np.flatnonzero(batch.pending.values)
    step = max(width, (1 << 25) // batch.gram.values[0, ..., 0].nbytes)
    for start in range(0, len(places), step):
        _with_places(batch, places[start : start + step], width, work)


def _with_places(batch: Batch, places: Numbers, width: int, work: Callable[[Batch], None]) -> None:
    run = batch.pending.shape[1]
    groups = -(-len(places) // width)
    slots = np.arange(groups * width)
    padded = places[np.minimum(slots, len(places) - 1)]

    def packed(array: LaneArray, sources: Numbers, leading: int) -> LaneArray:
        shape = (groups, 1)[:leading] if array.shape[0] else array.shape[:leading]
        part = LaneArray(shape + array.shape[leading:], array.dtype, width)
        _copy(array, sources, part, slots, leading)
        return part

    arrays: dict[str, Any] = {
        name: packed(getattr(batch, name), padded, 2) for name in _QUESTIONS + _ANSWERS
    }
    if batch.estimate is batch.mean:
        arrays["estimate"] = arrays["mean"]
    arrays["pending"].values.reshape(-1)[len(places) :] = 0
    channels = padded // (run * batch.width) * batch.width + padded % batch.width
    levels = LaneArray(batch.levels.shape, batch.levels.dtype, width)
    levels.values[...] = batch.levels.values[:, :1]
    part = batch._replace(gram=packed(batch.gram, channels, 1), levels=levels, **arrays)
    work(part)
    for name in _ANSWERS:
        _copy(getattr(part, name), slots[: len(places)], getattr(batch, name), places, 2)


def _copy(source: LaneArray, at: Numbers, target: LaneArray, to: Numbers, leading: int) -> None:
    if source.values.size:
        count = source.values[(0,) * leading][..., 0].size
        old, new = (a.values.reshape(-1, count, a.values.shape[-1]) for a in (source, target))
        _copy_lanes(old, new, at, to)


@kernel
def _copy_lanes(source: Numbers, target: Numbers, at: Numbers, to: Numbers) -> None:
    for i in range(len(at)):
        old = source[at[i] // source.shape[2], :, at[i] % source.shape[2]]
        new = target[to[i] // target.shape[2], :, to[i] % target.shape[2]]
        for k in range(len(old)):
            new[k] = old[k]
