"""From H and y to the sufficient statistics HᴴH, Hᴴy and ‖y‖².

Both kernels take H and y as tables of real numbers with a row per channel or vector, and the
rows to read: `channels` [groups, width] and `vectors` [groups, run, width]. They fill a batch's
gram, matched and energy, and scale these and its noise to unit mean gain. They return whether all
numbers were finite and within range.
"""

import numpy as np

from mimodet.algebra.blas import PLAIN, UPPER, routine
from mimodet.algebra.dense import multiply_adjoint
from mimodet.algebra.products import inner
from mimodet.algebra.tiles import add_gram_tile
from mimodet.common.arrays import Numbers
from mimodet.lanes.arrays import Array, as_real, fill, flat, on_stack, zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.interleave import gather, prefetch
from mimodet.lanes.maths import (
    any_lane,
    broadcast,
    clip,
    conj,
    epsilon,
    fma,
    make_complex,
    sqrt,
    squared,
)
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import inline, kernel

# Powers outside this range must be rescaled first, or their squares leave single precision.
MIN_POWER, MAX_POWER = 1e-18, 1e18

# Antennas are taken in blocks, so that their part of H stays in the cache.
_ROWS, _BLOCK_CELLS = 32, 4096
_NARROW = 8  # Streams. Such rows are not padded, so that one gather takes all of them.
_VECTORS = 8  # On one channel, that pass over each part of a block together.

_herk = routine("blas", "herk", "cz")
_gemm = routine("blas", "gemm", "cz")


@kernel
def correlate_lanes(
    H: Numbers, channels: Numbers, y: Numbers, vectors: Numbers, batch: Batch
) -> bool:
    gram, matched, energy, rx = batch.gram, batch.matched, batch.energy, batch.rx
    size, tx, in_range = gram.shape[1], matched.shape[2], True
    step = min(rx, max(8, min(_ROWS, _BLOCK_CELLS // size)))
    is_narrow = tx <= _NARROW  # A tile may then reach into the next row, so there is a spare one.
    # An odd number of tiles per row spreads a column over all sets of the cache.
    block = zeros((step + 1, tx if is_narrow else size | 2), gram)
    block_rows, received, run = as_real(block), zeros((_VECTORS, step), gram), matched.shape[1]
    for group in range(len(gram)):
        for first in range(0, rx, step):
            count = min(step, rx - first)
            for k in range(1 if is_narrow else count):
                length = 2 * tx * (count if is_narrow else 1)
                gather(H, channels[group], 2 * tx * (first + k), length, block_rows[k])
            # A small channel ends before the CPU would see the pattern.
            if step == rx and rx * tx >= 32 and group + 1 < len(gram):
                for k in range(rx):
                    prefetch(H, channels[group + 1], 2 * tx * k, block_rows)
            add_gram(block, count, first > 0, gram[group])
            for start in range(0, run, _VECTORS):
                end = min(start + _VECTORS, run)
                for vector in range(start, end):
                    own = received[vector - start]
                    gather(y, vectors[group, vector], 2 * first, 2 * count, as_real(own))
                    total = energy[group, vector] if first > 0 else 0.0
                    for k in range(count):
                        total += squared(own[k])
                    energy[group, vector] = total
                if run == 1:
                    _add_lone(block, received[0], count, first > 0, matched[group, 0])
                else:
                    _add_matched(block, received, count, first > 0, matched[group], start, end)
        in_range &= _normalise(batch, group)
    return in_range


@inline
def add_gram(block: Array, count: int, resume: bool, gram: Array) -> None:
    """The lower triangle only."""
    tile = on_stack(4, block)
    for i in range(0, len(gram), 2):
        for j in range(0, i + 2, 2):
            for cell in range(4):
                tile[cell] = gram[i + cell // 2, j + cell % 2] if resume else 0.0
            add_gram_tile(tile, block, i, j, count)
            for cell in range(4):
                gram[i + cell // 2, j + cell % 2] = tile[cell]


@inline
def _add_lone(block: Array, received: Array, count: int, resume: bool, matched: Array) -> None:
    """For one vector. Its real and imaginary parts have sums of their own, which do not wait."""
    for i in range(0, len(matched), 2):
        other = i + 1 if i + 1 < len(matched) else i
        a = b = c = d = make_complex(broadcast(0.0, block[0, 0]), 0.0)
        for k in range(count):
            first, second, seen = conj(block[k, i]), conj(block[k, other]), received[k]
            a, b = fma(first, seen.real, a), fma(first, seen.imag, b)
            c, d = fma(second, seen.real, c), fma(second, seen.imag, d)
        matched[i] = a + make_complex(-b.imag, b.real) + (matched[i] if resume else 0.0)
        if i + 1 < len(matched):
            matched[i + 1] = c + make_complex(-d.imag, d.real) + (matched[i + 1] if resume else 0.0)


@inline
def _add_matched(
    block: Array, received: Array, count: int, resume: bool, matched: Array, start: int, end: int
) -> None:
    """Two streams by two vectors at a time. Where one is left over, it is both of a pair."""
    tile, tx = on_stack(4, block), matched.shape[1]
    for i in range(0, tx, 2):
        streams = i, min(i + 1, tx - 1)
        for vector in range(start, end, 2):
            pair = vector, min(vector + 1, end - 1)
            for cell in range(4):
                tile[cell] = matched[pair[cell // 2], streams[cell % 2]] if resume else 0.0
            for k in range(count):
                for cell in range(4):
                    seen = received[pair[cell // 2] - start, k]
                    tile[cell] = fma(conj(block[k, streams[cell % 2]]), seen, tile[cell])
            for cell in range(4):
                matched[pair[cell // 2], streams[cell % 2]] = tile[cell]


@kernel
def correlate_blas(
    H: Numbers, channels: Numbers, y: Numbers, vectors: Numbers, batch: Batch
) -> bool:
    """For arrays one lane wide. To Fortran, our H is Hᵀ and our lower triangle its upper one."""
    gram, matched, energy, rx = batch.gram, batch.matched, batch.energy, batch.rx
    size, (run, tx), in_range = gram.shape[1], matched[0].shape, True
    conjugated = np.empty((run, 2 * rx), y.dtype)
    fill(gram, 0.0)
    for group in range(len(gram)):
        channel, out = H[channels[group, 0]], matched[group]
        _herk((UPPER, PLAIN, tx, rx, 1.0, channel, tx, 0.0, gram[group], size))
        for vector in range(run):
            row, total = vectors[group, vector, 0], 0.0
            for k in range(2 * rx):
                conjugated[vector, k] = -y[row, k] if k % 2 else y[row, k]
                total += y[row, k] ** 2
            energy[group, vector] = total
        _gemm((PLAIN, PLAIN, tx, run, rx, 1.0, channel, tx, conjugated, rx, 0.0, out, tx))
        for vector in range(run):
            for i in range(tx):
                out[vector, i] = conj(out[vector, i])
        in_range &= _normalise(batch, group)
    return in_range


@inline
def _normalise(batch: Batch, group: int) -> bool:
    gram, tx = batch.gram[group], batch.matched.shape[2]
    gain = broadcast(0.0, batch.levels[0])
    for i in range(tx):
        gain += gram[i, i].real * (1 / (batch.rx * tx))
    in_range = (gain > MIN_POWER) & (gain < MAX_POWER)
    scale = where(in_range, 1.0 / gain, 1.0)
    for i in range(len(gram)):
        for j in range(i + 1):
            gram[i, j] = gram[i, j] * scale if i < tx else 0.0
    for vector in range(batch.matched.shape[1]):
        for i in range(tx):
            batch.matched[group, vector, i] *= scale
        batch.energy[group, vector] *= scale
        in_range &= batch.energy[group, vector] < MAX_POWER
        batch.noise[group, vector] = _bounded_noise(batch.noise[group, vector] * scale)
    return not any_lane(~in_range)


@kernel
def gather_signal(
    H: Numbers,
    channels: Numbers,
    y: Numbers,
    vectors: Numbers,
    H_lanes: Array,
    y_lanes: Array,
    matched: Array,
    noise: Array,
) -> bool:
    """For code that reads H and y themselves. It is otherwise like the two kernels above."""
    (groups, rx, tx), in_range = H_lanes.shape, True
    for group in range(groups):
        entries = as_real(flat(H_lanes[group]))
        gather(H, channels[group], 0, len(entries), entries)
        gain = inner(entries, entries) * (1 / (rx * tx))
        is_fine = (gain > MIN_POWER) & (gain < MAX_POWER)
        scale = where(is_fine, 1.0 / sqrt(gain), 1.0)
        _scale(entries, scale)
        for vector in range(y_lanes.shape[1]):
            received = as_real(y_lanes[group, vector])
            gather(y, vectors[group, vector], 0, len(received), received)
            _scale(received, scale)
            is_fine &= inner(received, received) < MAX_POWER
            noise[group, vector] = _bounded_noise(noise[group, vector] * scale * scale)
            if matched.shape[2]:
                multiply_adjoint(H_lanes[group], y_lanes[group, vector], matched[group, vector])
        in_range &= not any_lane(~is_fine)
    return in_range


@inline
def _scale(values: Array, factor: Lanes) -> None:
    for i in range(len(values)):
        values[i] *= factor


@inline
def _bounded_noise(noise: Lanes) -> Lanes:
    return clip(noise, epsilon(noise) * epsilon(noise), MAX_POWER)


@kernel
def mirror(gram: Array) -> None:
    """Complete each Gram matrix from its lower triangle."""
    for group in range(len(gram)):
        for i in range(gram.shape[1]):
            gram[group, i, i] = gram[group, i, i].real
            for j in range(i):
                gram[group, j, i] = conj(gram[group, i, j])
