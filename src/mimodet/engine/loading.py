"""Filling a Batch from a chunk of the caller's arrays."""

from functools import cache
from typing import Any

import numpy as np

from mimodet.arrays import Numbers, Rows
from mimodet.engine.chunks import Chunk
from mimodet.engine.problem import prior_llrs, rescale
from mimodet.engine.request import Request
from mimodet.kernels.arrays import LaneArray
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.gram import MAX_POWER, correlate_blas, correlate_lanes
from mimodet.kernels.random import make_key
from mimodet.kernels.stopping import stop_flag
from mimodet.modulation.qam import QAM


@cache
def lane_levels(qam: QAM, dtype: np.dtype[Any], width: int) -> LaneArray:
    levels = LaneArray(qam.levels.shape, dtype, width)
    levels.values[...] = qam.levels[:, None]
    return levels


@cache
def _nothing(ndim: int, dtype: np.dtype[Any], width: int) -> LaneArray:
    return LaneArray((0,) * ndim, dtype, width)


def new_batch(request: Request, chunk: Chunk, needs: Needs) -> Batch:
    """A batch that holds the prior, and room for the optional arrays in `needs`."""
    groups, run, width = chunk.positions.shape
    tx, real, words = request.tx, request.real_dtype, np.dtype(np.uint32)
    size, levels = tx + tx % 2, lane_levels(request.qam, real, width)

    def optional(need: Needs, dtype: np.dtype[Any], *shape: int) -> LaneArray:
        if need in needs:
            return LaneArray((groups, *shape), dtype, width)
        return _nothing(1 + len(shape), dtype, width)

    prior = prior_llrs(request, chunk.positions)
    has_logits = prior is not None or (Needs.CANDIDATES in needs and request.soft)
    mean = LaneArray((groups, run, 2 * tx), real, width)
    batch = Batch(
        gram=optional(Needs.STATISTICS, request.dtype, size, size),
        matched=optional(Needs.STATISTICS, request.dtype, run, tx),
        energy=optional(Needs.STATISTICS, real, run),
        noise=optional(Needs.STATISTICS, real, run),
        levels=levels,
        rx=request.rx,
        stop=stop_flag(),
        key=make_key(request.seed, "detector") if Needs.RANDOMNESS in needs else (0, 0, 0),
        position=optional(Needs.RANDOMNESS, words, run, 2),
        mean=mean,
        precision=LaneArray(mean.shape, real, width),
        logits=LaneArray((*mean.shape, levels.shape[0] * has_logits), real, width),
        estimate=LaneArray(mean.shape, real, width) if Needs.ESTIMATE in needs else mean,
        work=optional(Needs.WORK, real, run),
        cut_short=optional(Needs.CUT_SHORT, real, run),
        cost=optional(Needs.CANDIDATES, real, run),
        pending=optional(Needs.CANDIDATES, real, run),
    )
    batch.work.values[...] = batch.cut_short.values[...] = 0
    if prior is not None:
        logits = level_logits(prior, request.qam)
        batch.logits.values[...] = np.moveaxis(logits, 2, -1)
    if Needs.RANDOMNESS in needs:
        numbers = chunk.positions + request.placement.first_position
        batch.position.values[:, :, 0], batch.position.values[:, :, 1] = numbers, numbers >> 32
    return batch


def level_logits(llr: Numbers, qam: QAM) -> Numbers:
    """Bit LLRs [..., tx, bits] to ln p(level) [..., 2·tx, levels], zero for the likeliest."""
    bits = qam.to_bits(qam._labels)[:, 1::2].T.astype(llr.dtype)
    by_axis = llr.reshape(*llr.shape[:-1], -1, 2).swapaxes(-1, -2).reshape(-1, len(bits))
    logits = np.minimum(by_axis, 0) @ bits - np.maximum(by_axis, 0) @ (1 - bits)
    return logits.reshape(*llr.shape[:-2], -1, len(qam.levels))


def load_statistics(batch: Batch, request: Request, chunk: Chunk) -> None:
    """Fill in gram, matched, energy and noise."""
    noise = request.noise(chunk.positions)
    if _correlate(batch, request.H, request.y, noise, chunk, request.dtype):
        return
    groups, run, width = chunk.positions.shape
    by_lane = chunk.positions.swapaxes(1, 2).reshape(-1, run)
    noise = np.broadcast_to(request.noise(by_lane), by_lane.shape)
    H, y, noise = rescale(request.H.take(chunk.channels.ravel()), request.y.take(by_lane), noise)
    rows = np.arange(noise.size).reshape(groups, width, run).swapaxes(1, 2).copy()
    copied = Chunk(np.arange(groups * width).reshape(groups, width), rows)
    _correlate(batch, Rows(H, 2), Rows(y, 1), noise.ravel()[rows], copied, request.dtype)


def _correlate(
    batch: Batch, H: Rows, y: Rows, noise: Numbers, chunk: Chunk, dtype: np.dtype[Any]
) -> bool:
    correlate = correlate_lanes if chunk.channels.shape[1] > 1 else correlate_blas
    tables = *H.table(chunk.channels, dtype), *y.table(chunk.positions, dtype)
    batch.noise.values[...] = np.minimum(noise, MAX_POWER**2)
    return correlate(*tables, batch)
