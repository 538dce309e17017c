"""Ordered successive interference cancellation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mimodet.algebra.cholesky import factorise, invert, new_factor, solve
from mimodet.common.arrays import Numbers
from mimodet.engine.base import LaneDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.alphabet import IS_REAL, MAX_MEAN, START
from mimodet.inference.beliefs import about, slice_some, soften_some
from mimodet.inference.cavity import cavity, rounding_floor
from mimodet.inference.unknowns import kind_of_unknowns, load_for_lmmse, new_unknowns, unknown_of
from mimodet.lanes.arrays import Array, as_real, copy, fill, on_stack, real_zeros, zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import any_lane, broadcast, clip, conj, fma, maximum, squared
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import inline, kernel


@dataclass(frozen=True)
class SIC(LaneDetector):
    """MMSE V-BLAST: decide the stream with the best SINR, cancel it, and filter the rest again.

    A stream's estimate is the one that it was decided from. Its variance includes what wrong
    decisions before it are expected to add, so that its LLRs allow for them.
    """

    name = "sic"
    _spellings = ("vblast", "mmsesic", "osic", "mmseosic")

    def _formula(self, steps: Steps) -> Formula:
        factor = steps.cholesky(
            steps.is_real
        )  # The inverse takes three times that, and the stages one more.
        stages = steps.product / 2 + steps.soft * (steps.posterior + steps.product / 4)
        return steps.statistics.plus(
            4 * factor + steps.product / 2, steps.product + stages + 3 * steps.n
        )

    def _detect(self, batch: Batch) -> None:
        _detect_in_turn(batch, kind_of_unknowns(batch))


class _Stages(NamedTuple):
    """With P = (HᴴH + loading)⁻¹, cancelling an unknown takes one rank off P.

    Each lane has its own order, so a stage's stream is picked out by masks.
    """

    stream: Array  # [tx] which one each stage decides
    inverse: Array  # [unknowns] Pⱼⱼ at the stage of unknown j
    columns: Array  # [unknowns, unknowns] in the order of cancelling, P's column over its pivot
    loading: Array


@kernel
def _detect_in_turn(batch: Batch, kind: Array) -> None:
    x = new_unknowns(batch, kind)
    groups, run, n = batch.mean.shape
    m = unknown_of(n, x)
    P, factor, room, sets = zeros((m, m), x), new_factor(x), real_zeros((7, n), x), _sets(batch)
    stages = _Stages(
        real_zeros(n // 2, x), real_zeros(len(x), x), zeros((m, m), x), real_zeros(len(x), x)
    )
    for group in range(groups):
        gram, factored = batch.gram[group], -1.0
        for vector in range(run):
            if any_lane(batch.noise[group, vector] != factored):
                factored = batch.noise[group, vector]
                load_for_lmmse(batch, gram, factored, stages.loading)
                factorise(factor, gram, stages.loading, stages.inverse)
                invert(factor, x, P)
                _order(batch, P, stages, room[0], x)
            fill(x, 0.0)
            copy(as_real(x), as_real(batch.matched[group, vector]))
            solve(factor, x)
            _cancel(batch, group, vector, stages, sets, x, room)


@inline
def _sets(batch: Batch) -> Numbers:
    """For each stream, the first one with the same constellation."""
    first = np.arange(len(batch.layout) // 2)
    for i in range(len(first)):
        for j in range(i - 1, -1, -1):
            starts = about(batch, 2 * i, START), about(batch, 2 * i + 1, START)
            if starts == (about(batch, 2 * j, START), about(batch, 2 * j + 1, START)):
                first[i] = first[j]
                break
    return first


@inline
def _order(batch: Batch, P: Array, stages: _Stages, is_done: Array, column: Array) -> None:
    """The least mean-square error goes first. Only P's lower triangle is kept up to date."""
    m, each = len(P), unknown_of(2, column)
    fill(is_done, 0.0)
    for stage in range(m // each):
        least, best = broadcast(1e37, P[0, 0]), broadcast(0.0, P[0, 0])
        for i in range(m // each):
            j, last = each * i, each * i + each - 1
            error = P[j, j].real + P[last, last].real * (1 - about(batch, 2 * i, IS_REAL))
            better = (is_done[i] == 0.0) & ~(error >= least)
            least, best = where(better, error, least), where(better, i, best)
        stages.stream[stage] = best
        for j in range(m):
            is_done[j // each] = where(best == j // each, 1.0, is_done[j // each])
            stages.inverse[j] = where(best == j // each, P[j, j].real, stages.inverse[j])
        for axis in range(each):
            pivot = least
            for j in range(axis, m, each):
                is_chosen = best == j // each
                if any_lane(is_chosen):
                    pivot = where(is_chosen, P[j, j].real, pivot)
                    for i in range(j):
                        column[i] = where(is_chosen, conj(P[j, i]), column[i])
                    for i in range(j, m):
                        column[i] = where(is_chosen, P[i, j], column[i])
            scale = 1.0 / maximum(pivot, 1e-30)
            for i in range(m):
                weight = column[i] * scale
                weight = where(squared(weight) < 1e12, weight, 0.0)
                stages.columns[each * stage + axis, i] = weight
                for j in range(i + 1):
                    P[i, j] = fma(-weight, conj(column[j]), P[i, j])


@inline
def _pick(values: Array, stream: Lanes, first: int, step: int, count: int) -> Lanes:
    """values[first + step·stream]"""
    picked = values[first]
    for i in range(1, count):
        picked = where(stream == i, values[first + step * i], picked)
    return picked


@inline
def _cancel(
    batch: Batch, group: int, vector: int, stages: _Stages, sets: Numbers, x: Array, room: Array
) -> None:
    """x comes as the biased LMMSE estimate, and follows each cancellation."""
    means, precisions = batch.mean[group, vector], batch.precision[group, vector]
    inherited, errors, steps = room[5], room[6], on_stack(2, x)
    tx, each = len(sets), unknown_of(2, x)
    fill(inherited, 0.0)
    for stage in range(tx):
        stream = stages.stream[stage]
        for axis in range(2):
            j, own = unknown_of(axis, x), _pick(as_real(x), stream, axis, 2, tx)
            pivot = maximum(_pick(stages.inverse, stream, j, each, tx), 1e-30)
            seen, gain = cavity(own, pivot, _pick(stages.loading, stream, j, each, tx), 0.0)
            noise = maximum(batch.noise[group, vector], rounding_floor(gain))
            added = _pick(inherited, stream, j, each, tx) * (each / 2)
            precision = 1.0 / (0.5 * noise / gain + added / squared(gain * pivot))
            for i in range(tx):
                at = 2 * i + axis
                room[0, at], room[1, at] = clip(seen, -MAX_MEAN, MAX_MEAN), precision
                means[at] = where(stream == i, room[0, at], means[at])
                precisions[at] = where(stream == i, precision, precisions[at])
        _decide(batch, group, vector, stream, sets, room, as_real(steps), errors)
        if each == 1:
            errors[0] += errors[1]
        for axis in range(each):
            step = steps[axis] - _pick(x, stream, axis, each, tx)
            column = stages.columns[each * stage + axis]
            for i in range(len(column)):
                x[i] = fma(column[i], step, x[i])
                inherited[i] = fma(squared(column[i]), errors[axis], inherited[i])


@inline
def _decide(
    batch: Batch,
    group: int,
    vector: int,
    stream: Lanes,
    sets: Numbers,
    room: Array,
    values: Array,
    errors: Array,
) -> None:
    """Slice the belief in room[:2] once for each constellation, and keep each lane's own answer."""
    means, precisions, decided, soft, doubt = room[0], room[1], room[2], room[3], room[4]
    logits = batch.logits[group, vector]
    for i in range(len(sets)):
        if sets[i] == i:
            slice_some(batch, 2 * i, 2 * i + 2, means, decided)
            soften_some(batch, 2 * i, 2 * i + 2, means, precisions, logits, soft, doubt)
        for axis in range(2):
            at = 2 * sets[i] + axis
            values[axis] = where(stream == i, decided[at], values[axis])
            errors[axis] = where(
                stream == i, doubt[at] + squared(decided[at] - soft[at]), errors[axis]
            )
