"""Ordered successive interference cancellation."""

from dataclasses import dataclass
from typing import NamedTuple

from mimodet.engine.base import LaneDetector
from mimodet.kernels.alphabet import IS_REAL, MAX_MEAN
from mimodet.kernels.arrays import Array, as_real, copy, fill, real_zeros
from mimodet.kernels.batch import Batch
from mimodet.kernels.beliefs import about, slice_vector, soften
from mimodet.kernels.cavity import cavity, rounding_floor
from mimodet.kernels.cholesky import factorise, new_factor, solve
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.maths import any_lane, broadcast, clip, fma, maximum, squared
from mimodet.kernels.simd import Lanes, where
from mimodet.kernels.unknowns import load_for_lmmse


@dataclass(frozen=True)
class SIC(LaneDetector):
    """MMSE V-BLAST: decide the stream with the best SINR, cancel it, and filter the rest again.

    A stream's estimate is the one that it was decided from. Its variance includes what wrong
    decisions before it are expected to add, so that its LLRs allow for them.
    """

    name = "sic"
    _spellings = ("vblast", "mmsesic", "osic", "mmseosic")

    def _detect(self, batch: Batch) -> None:
        _detect_in_turn(batch)


class _Stages(NamedTuple):
    """With P = (HᵀH + loading)⁻¹ on the real model, cancelling a coordinate takes one rank off P.

    Each lane has its own order, so a stage's stream is picked out by masks.
    """

    stream: Array  # [tx] which one each stage decides
    inverse: Array  # [n] Pᵢᵢ at the stage of coordinate i
    columns: Array  # [n, n] for each stage's two coordinates in turn, P's column over its pivot
    loading: Array


@kernel
def _detect_in_turn(batch: Batch) -> None:
    groups, run, n = batch.mean.shape
    x, room = real_zeros(2 * batch.gram.shape[1], batch.gram), real_zeros((4, n), batch.gram)
    P, factor = real_zeros((n, n), x), new_factor(x)
    stages = _Stages(
        real_zeros(n // 2, x), real_zeros(len(x), x), real_zeros((n, n), x), real_zeros(len(x), x)
    )
    for group in range(groups):
        gram, factored = batch.gram[group], -1.0
        for vector in range(run):
            if any_lane(batch.noise[group, vector] != factored):
                factored = batch.noise[group, vector]
                load_for_lmmse(batch, gram, factored, stages.loading)
                factorise(factor, gram, stages.loading, stages.inverse)
                for i in range(n):
                    fill(x, 0.0)
                    x[i] = 1.0
                    solve(factor, x)
                    copy(P[i], x)
                _order(batch, P, stages, room[0], room[1])
            fill(x, 0.0)
            copy(x, as_real(batch.matched[group, vector]))
            solve(factor, x)
            _cancel(batch, group, vector, stages, x, room)


@inline
def _order(batch: Batch, P: Array, stages: _Stages, is_done: Array, column: Array) -> None:
    """The least mean-square error goes first. Only P's lower triangle is kept up to date."""
    n = len(P)
    fill(is_done, 0.0)
    for stage in range(n // 2):
        least, best = broadcast(1e37, P[0, 0]), broadcast(0.0, P[0, 0])
        for i in range(0, n, 2):
            error = P[i, i] if about(batch, i, IS_REAL) else P[i, i] + P[i + 1, i + 1]
            better = (is_done[i] == 0.0) & ~(error >= least)
            least, best = where(better, error, least), where(better, i, best)
        stages.stream[stage] = 0.5 * best
        for i in range(n):
            is_done[i] = where(best == i & ~1, 1.0, is_done[i])
            stages.inverse[i] = where(best == i & ~1, P[i, i], stages.inverse[i])
        for axis in range(2):
            pivot = least
            for j in range(axis, n, 2):
                is_chosen = best == j - axis
                if any_lane(is_chosen):
                    pivot = where(is_chosen, P[j, j], pivot)
                    for i in range(n):
                        column[i] = where(is_chosen, P[max(i, j), min(i, j)], column[i])
            scale = 1.0 / maximum(pivot, 1e-30)
            for i in range(n):
                stages.columns[2 * stage + axis, i] = weight = clip(column[i] * scale, -1e6, 1e6)
                for j in range(i + 1):
                    P[i, j] = fma(-weight, column[j], P[i, j])


@inline
def _pick(values: Array, stream: Lanes, axis: int) -> Lanes:
    picked = values[axis]
    for i in range(2 + axis, len(values), 2):
        picked = where(stream == i >> 1, values[i], picked)
    return picked


@inline
def _cancel(batch: Batch, group: int, vector: int, stages: _Stages, x: Array, room: Array) -> None:
    """x comes as the biased LMMSE estimate, and follows each cancellation."""
    means, precisions = batch.mean[group, vector], batch.precision[group, vector]
    decided, soft, doubt, inherited = room[0], room[1], room[2], room[3]
    fill(inherited, 0.0)
    for stage in range(len(stages.stream)):
        stream = stages.stream[stage]
        for i in range(len(means)):
            if any_lane(stream == i >> 1):
                pivot = maximum(stages.inverse[i], 1e-30)
                seen, gain = cavity(x[i], pivot, stages.loading[i], 0.0)
                noise = maximum(batch.noise[group, vector], rounding_floor(gain))
                added = (
                    inherited[i]
                    if about(batch, i, IS_REAL)
                    else 0.5 * (inherited[i] + inherited[i ^ 1])
                )
                variance = 0.5 * noise / gain + added / squared(gain * pivot)
                means[i] = where(stream == i >> 1, clip(seen, -MAX_MEAN, MAX_MEAN), means[i])
                precisions[i] = where(stream == i >> 1, 1.0 / variance, precisions[i])
        slice_vector(batch, means, decided)
        soften(batch, means, precisions, batch.logits[group, vector], soft, doubt)
        for axis in range(2):
            value = _pick(decided, stream, axis)
            step, column = value - _pick(x, stream, axis), stages.columns[2 * stage + axis]
            error = _pick(doubt, stream, axis) + squared(value - _pick(soft, stream, axis))
            for i in range(len(means)):
                x[i] = fma(column[i], step, x[i])
                inherited[i] = fma(squared(column[i]), error, inherited[i])
