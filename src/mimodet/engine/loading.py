"""Filling a Batch from a chunk of the caller's arrays."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import numpy as np

from mimodet.algebra.gram import MAX_POWER, correlate_blas, correlate_lanes, gather_signal
from mimodet.common.arrays import Numbers, Rows
from mimodet.engine.chunks import Chunk
from mimodet.engine.problem import prior_llrs, rescale
from mimodet.engine.request import Request
from mimodet.inference.alphabet import BITS, MASK, SIZE
from mimodet.inference.beliefs import about
from mimodet.lanes.arrays import Array
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.interleave import gather_rows
from mimodet.lanes.maths import first_lane, minimum
from mimodet.lanes.memory import LaneArray
from mimodet.modulation.alphabet import Alphabet
from mimodet.runtime.compile import kernel
from mimodet.runtime.stopping import stop_flag


@lru_cache(maxsize=64)
def lane_tables(alphabet: Alphabet, dtype: np.dtype[Any], width: int) -> dict[str, LaneArray]:
    """A Batch's levels, layout and labels."""
    return {
        "levels": _spread(alphabet.levels, dtype, width),
        "layout": _spread(alphabet.layout, np.dtype(np.uint32), 1),
        "labels": _spread(alphabet.labels, np.dtype(np.uint32), 1),
    }


def _spread(values: Numbers, dtype: np.dtype[Any], width: int) -> LaneArray:
    lanes = LaneArray(values.shape, dtype, width)
    lanes.values[...] = values[..., None]
    return lanes


@cache
def _nothing(ndim: int, dtype: np.dtype[Any], width: int) -> LaneArray:
    return LaneArray((0,) * ndim, dtype, width)


class _Spares(threading.local):
    """A thread's last batches. Making a new one takes as long as a small call's arithmetic."""

    def __init__(self) -> None:
        self.by_form: dict[Any, Batch] = {}


_spares = _Spares()
_MOST_SPARES, _SPARE_NUMBERS = 4, 1 << 22  # The latter in all their Gram matrices and logits.


def _allocate(
    alphabet: Alphabet, dtype: np.dtype[Any], shape: tuple[int, ...], needs: Needs, has_logits: bool
) -> Batch:
    (groups, run, width), tx = shape, len(alphabet.layout) // 2
    size, real, words = tx + tx % 2, np.finfo(dtype).dtype, np.dtype(np.uint32)

    def optional(need: Needs, dtype: np.dtype[Any], *shape: int) -> LaneArray:
        if need & needs:
            return LaneArray((groups, *shape), dtype, width)
        return _nothing(1 + len(shape), dtype, width)

    mean = LaneArray((groups, run, 2 * tx), real, width)
    return Batch(
        gram=optional(Needs.STATISTICS, dtype, size, size),
        matched=optional(Needs.STATISTICS, dtype, run, tx),
        energy=optional(Needs.STATISTICS, real, run),
        noise=optional(Needs.STATISTICS, real, run),
        **lane_tables(alphabet, real, width),
        rx=0,
        stop=0,
        key=(0, 0, 0),
        position=optional(Needs.RANDOMNESS, words, run, 2),
        mean=mean,
        precision=LaneArray(mean.shape, real, width),
        logits=LaneArray((*mean.shape, alphabet.most_levels * has_logits), real, width),
        estimate=LaneArray(mean.shape, real, width) if Needs.ESTIMATE in needs else mean,
        variance=optional(Needs.ESTIMATE | Needs.CANDIDATES, real, run, 2 * tx),
        work=optional(Needs.WORK, real, run),
        spent=optional(Needs.SPENT | Needs.CANDIDATES, real, run),
        cut_short=optional(Needs.CUT_SHORT, real, run),
        cost=optional(Needs.CANDIDATES, real, run),
        pending=optional(Needs.CANDIDATES, real, run),
        llr=optional(Needs.LLR, real, run, tx * int(alphabet.layout[:, BITS].max())),
        unsure=optional(Needs.UNSURE, real, run),
    )


@contextmanager
def borrow_batch(request: Request, chunk: Chunk, needs: Needs) -> Iterator[Batch]:
    """A batch that holds the prior, and room for the optional arrays in `needs`."""
    has_logits = request.prior is not None or (request.soft and Needs.CANDIDATES in needs)
    form = request.alphabet, request.dtype, chunk.positions.shape, needs, has_logits
    spares = _spares.by_form
    batch = spares.pop(form, None) or _allocate(*form)  # A user's detector may call another.
    stop = stop_flag()
    if (batch.rx, batch.stop) != (request.rx, stop):
        batch = batch._replace(rx=request.rx, stop=stop)
    for counter in (batch.work, batch.spent, batch.cut_short):
        if counter.shape[0]:
            counter.values.fill(0)
    if request.prior is not None:
        _weigh_levels(lane_prior(request, chunk), batch)
    if Needs.RANDOMNESS in needs:
        numbers = request.random_positions(chunk.positions)
        batch.position.values[:, :, 0], batch.position.values[:, :, 1] = numbers, numbers >> 32
        batch = batch._replace(key=request.random_key)
    yield batch
    spares[form] = batch
    while len(spares) > _MOST_SPARES or sum(map(_numbers_in, spares.values())) > _SPARE_NUMBERS:
        del spares[next(iter(spares))]


def _numbers_in(batch: Batch) -> int:
    return int(batch.gram.values.size + batch.logits.values.size)


def lane_prior(request: Request, chunk: Chunk) -> LaneArray:
    """[groups, run, tx·bits]"""
    llr, shape = prior_llrs(request, chunk.positions), chunk.positions.shape
    table = llr.reshape(chunk.positions.size, -1)
    lanes = LaneArray((*shape[:2], table.shape[1]), request.real_dtype, shape[2])
    gather_rows(table, np.arange(len(table)).reshape(shape), lanes)
    return lanes


@kernel
def _weigh_levels(llr: Array, batch: Batch) -> None:
    """From the bits' LLRs to ln p(level), which is zero for the likeliest."""
    groups, run, n = batch.mean.shape
    widest = 2 * llr.shape[2] // n
    for group in range(groups):
        for vector in range(run):
            for i in range(n):
                bits, logits = about(batch, i, BITS), batch.logits[group, vector, i]
                for k in range(len(logits)):
                    logits[k] = 0.0
                for place in range(bits):
                    mask = about(batch, i, MASK) & 1 << bits - 1 - place
                    value = llr[group, vector, i // 2 * widest + place]
                    for k in range(about(batch, i, SIZE) if mask else 0):
                        is_set = first_lane(batch.labels[i, k]) & mask
                        logits[k] += minimum(value if is_set else -value, 0.0)


def load_statistics(batch: Batch, request: Request, chunk: Chunk) -> None:
    """Fill in gram, matched, energy and noise."""
    correlate: Any = correlate_lanes if chunk.channels.shape[1] > 1 else correlate_blas
    _load(lambda *tables: correlate(*tables, batch), batch.noise, request, chunk)


def load_signal(request: Request, chunk: Chunk, with_matched: bool) -> dict[str, LaneArray]:
    """H, y and the noise in lanes, at unit mean gain. Hᴴy is empty unless it is asked for."""
    (groups, run, width), rx, tx = chunk.positions.shape, request.rx, request.tx
    shapes = {
        "H": (groups, rx, tx),
        "y": (groups, run, rx),
        "matched": (groups, run, tx * with_matched),
    }
    arrays = {name: LaneArray(shape, request.dtype, width) for name, shape in shapes.items()}
    arrays["noise"] = LaneArray((groups, run), request.real_dtype, width)
    _load(lambda *tables: gather_signal(*tables, *arrays.values()), arrays["noise"], request, chunk)
    return arrays


def _load(read: Callable[..., bool], noise_room: LaneArray, request: Request, chunk: Chunk) -> None:
    """`read` is a kernel of algebra/gram.py. Numbers that it finds out of range are rescaled."""

    def attempt(H: Rows, y: Rows, noise: Numbers, rows: Chunk) -> bool:
        is_small = noise.itemsize < 8 or (noise.ndim == 0 and float(noise) < MAX_POWER)
        noise_room.values[...] = noise if is_small else np.minimum(noise, MAX_POWER**2)
        return read(*H.table(rows.channels, request.dtype), *y.table(rows.positions, request.dtype))

    if attempt(request.H, request.y, request.noise(chunk.positions, None), chunk):
        return
    by_lane, copied = chunk.one_wide().positions[..., 0], chunk.renumbered()
    noise = np.broadcast_to(request.noise(by_lane), by_lane.shape)
    H, y, noise = rescale(request.H.take(chunk.channels.ravel()), request.y.take(by_lane), noise)
    attempt(Rows(H, 2), Rows(y, 1), noise.ravel()[copied.positions], copied)
