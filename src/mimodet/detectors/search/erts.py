"""Enhanced reactive tabu search."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors.linear.lmmse import equalise
from mimodet.detectors.sampling import steps as sampling
from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.request import Request
from mimodet.engine.scalar import (
    ScalarBatch,
    as_scalars,
    real_gram,
    record_candidate,
)
from mimodet.inference.alphabet import level_number
from mimodet.inference.chain import quality, resolved_noise
from mimodet.lanes.arrays import Array
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import broadcast, first_lane, min_lanes
from mimodet.lanes.memory import LaneArray, full_width
from mimodet.lanes.simd import where
from mimodet.parts.options import Count, NonNegative, Restarts
from mimodet.runtime.compile import helper, inline, kernel
from mimodet.runtime.stopping import is_set

# Rows of the state, each with an entry per coordinate. Moving a coordinate down or up a level
# changes the cost by curvature ± 2·step·gradient, and is tabu until the given move.
_GRADIENT, _DOWN, _UP, _DOWN_TABU, _UP_TABU, _CURVATURE, _NUMBER = range(7)
_WALL = 1e30


class _Rules(NamedTuple):
    restarts: int
    moves: int
    threshold: float
    loosening: float


@dataclass(frozen=True)
class ERTS(CandidateDetector):
    """Enhanced reactive tabu search, restarted until the residual is noise. A reconstruction.

    Each move takes one coordinate to a neighbouring level: the best move that is not tabu, or
    that beats the best vector of the run. Undoing a move is tabu for a tenure, which grows
    when a vector recurs and shrinks when none does. The first run starts from lmmse.

    Options:
        restarts: the most further runs, each from a random vector.
        moves: in one run.
        threshold: k. Stop once ‖y − Hx‖² < (rx + k·√rx)·σ².
        loosening: what each restart adds to k.
    """

    name = "erts"
    _square_only = True

    restarts: Restarts = 500
    moves: Count = 300
    threshold: NonNegative = 0.0
    loosening: NonNegative = 0.02

    def _searching(self, steps: Steps) -> Formula:
        return steps.statistics.plus(*steps.lmmse).plus(
            work=steps.residual + 2 * self.moves * steps.n
        )

    def _width(self, request: Request) -> int:
        return 1

    def _search(self, batch: Batch) -> None:
        equalise(batch, 1.0, True)
        real, n = batch.levels.dtype, batch.mean.shape[2]
        width = full_width(real)
        # The lanes hold one problem's coordinates. Kernels see the same memory as numbers too.
        lanes, rows = (LaneArray((count, -(-n // width)), real, width) for count in (7, n))
        state, gram = (array.values.reshape(array.shape[0], -1) for array in (lanes, rows))
        state[...], gram[...] = 0, 0
        state[[_DOWN, _UP]], state[_NUMBER] = _WALL, np.arange(state.shape[1])
        rules = _Rules(self.restarts, min(self.moves, 1 << 22), self.threshold, self.loosening)
        _restart(batch, as_scalars(batch), lanes, rows, state, gram, rules)


@kernel
def _restart(
    batch: Batch,
    numbers: ScalarBatch,
    lanes: Array,
    rows: Array,
    state: Numbers,
    gram: Numbers,
    rules: _Rules,
) -> None:
    groups, run, n = batch.mean.shape
    levels, uniforms = numbers.levels, sampling.new_uniforms(n, batch)
    chosen, order, seen = np.arange(n), np.arange(n), np.zeros(1024, np.uint64)
    for group in range(groups):
        real_gram(numbers.gram[group], n, gram)
        for i in range(n):
            state[_CURVATURE, i] = gram[i, i] * (levels[1] - levels[0]) ** 2
        for vector in range(run):
            for i in range(n):
                chosen[i] = first_lane(level_number(batch.mean[group, vector, i], batch.levels))
            noise = resolved_noise(batch, group, vector)
            for attempt in range(1 + rules.restarts):
                if is_set(batch.stop):
                    return
                if attempt:
                    sampling.draw_uniforms(uniforms, batch, group, vector, attempt, 0)
                    for i in range(n):
                        chosen[i] = first_lane(uniforms[i]) * len(levels)
                _walk(numbers, group, vector, lanes, rows, state, chosen, order, seen, rules.moves)
                numbers.work[group, vector] += 1
                excess = first_lane(quality(batch.cost[group, vector], noise, batch.rx))
                if excess < rules.threshold + attempt * rules.loosening:
                    break


@inline
def _mark(i: int, number: int) -> np.uint64:
    """A hash of one coordinate's level. A vector's hash is the exclusive or of these."""
    mixed = np.uint64(64 * i + number + 1) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)


@inline
def _place(state: Numbers, i: int, number: int, side: int) -> None:
    state[_DOWN, i] = state[_CURVATURE, i] if number > 0 else _WALL
    state[_UP, i] = state[_CURVATURE, i] if number < side - 1 else _WALL


@inline
def _shift(lanes: Array, row: Array, step: float) -> None:
    for k in range(len(row)):
        lanes[_GRADIENT, k] -= step * row[k]


@inline
def _best_move(lanes: Array, step: float, now: int, record_gap: float) -> tuple[float, int]:
    """The change in cost, and 2·coordinate + (1 if upwards)."""
    least, choice = broadcast(_WALL, lanes[0, 0]), broadcast(0.0, lanes[0, 0])
    for k in range(lanes.shape[1]):
        slope = 2 * step * lanes[_GRADIENT, k]
        for up, change in ((0, lanes[_DOWN, k] + slope), (1, lanes[_UP, k] - slope)):
            allowed = (lanes[_DOWN_TABU + up, k] <= now) | (change < record_gap)  # Aspiration.
            better = allowed & (change < least)
            least = where(better, change, least)
            choice = where(better, 2 * lanes[_NUMBER, k] + up, choice)
    overall = min_lanes(least)
    return first_lane(overall), int(first_lane(min_lanes(where(least == overall, choice, 1e9))))


@helper
def _walk(
    batch: ScalarBatch,
    group: int,
    vector: int,
    lanes: Array,
    gram: Array,
    state: Numbers,
    chosen: Numbers,
    order: Numbers,
    seen: Numbers,
    moves: int,
) -> None:
    levels, matched, n = batch.levels, batch.matched[group, vector], len(chosen)
    step, name = levels[1] - levels[0], np.uint64(0)
    state[_DOWN_TABU : _UP_TABU + 1], seen[:] = 0, 0
    for i in range(n):
        state[_GRADIENT, i] = matched[i >> 1, i & 1]
    for i in range(n):
        _shift(lanes, gram[i], levels[chosen[i]])
        _place(state, i, chosen[i], len(levels))
        name ^= _mark(i, chosen[i])
    cost = float(batch.energy[group, vector])
    for i in range(n):
        cost -= levels[chosen[i]] * (matched[i >> 1, i & 1] + state[_GRADIENT, i])
    record_candidate(batch, group, vector, order, chosen, cost)
    least, tenure, last_repeat = cost, 2, 0
    for now in range(moves):
        change, choice = _best_move(lanes, step, now, least - cost - 1e-4 * abs(least))
        if change >= _WALL / 2:  # Every move is tabu.
            tenure = max(tenure // 2, 1)
            continue
        i, up = choice >> 1, choice & 1
        name ^= _mark(i, chosen[i]) ^ _mark(i, chosen[i] + 2 * up - 1)
        chosen[i] += 2 * up - 1
        _shift(lanes, gram[i], step * (2 * up - 1))
        _place(state, i, chosen[i], len(levels))
        cost += change
        least = min(least, cost)
        record_candidate(batch, group, vector, order, chosen, cost)
        slot = name >> np.uint64(54)
        if seen[slot] == name:
            tenure, last_repeat = min(tenure + 1 + tenure // 8, n), now
        elif now - last_repeat > 2 * n:
            tenure, last_repeat = max(tenure - 1, 1), now
        seen[slot], state[_UP_TABU - up, i] = name, now + 1 + tenure
