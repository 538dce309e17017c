"""Semidefinite relaxation.

With x = a·s for signs s, ‖y − Hx‖² is linear in S = [s; 1][s; 1]ᵀ. The relaxation lets S be any
positive semidefinite matrix with a unit diagonal. It is kept as VVᵀ, with unit rows of a few
numbers each. The last row, that of the 1, is the first axis, and is not stored.
"""

import math
from dataclasses import dataclass

from mimodet.algebra.cholesky import entry
from mimodet.algebra.products import inner
from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.alphabet import GRID, KIND, SIZE, START
from mimodet.inference.beliefs import levels_of
from mimodet.inference.chain import new_chain, record_chain, refresh
from mimodet.lanes.arrays import Array, as_real, fill, on_stack, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import any_lane, broadcast, fma, maximum, sqrt, squared
from mimodet.lanes.random import normal, philox
from mimodet.lanes.simd import Lanes, where
from mimodet.modulation.alphabet import alphabet_of
from mimodet.modulation.constellation import Modulation
from mimodet.parts.options import Count, NonNegative, Restarts
from mimodet.runtime.compile import helper, inline, kernel
from mimodet.runtime.stopping import is_set

_BLOCK = 4  # Entries of a row that are summed together, in registers.


@dataclass(frozen=True)
class SDR(CandidateDetector):
    """Semidefinite relaxation for BPSK and QPSK, by descent on the rows of a low-rank factor.

    The estimate is the relaxed x. The decision is the best of its signs and of random roundings.

    Options:
        sweeps: the most passes over the rows.
        tolerance: stop once a pass moves no row further than this.
        rank: of the factor, rounded up to a multiple of 4. By default √(2·(signs + 1)), which some
            optimum is known to have.
        roundings: by random hyperplanes.
    """

    name = "sdr"
    _needs = CandidateDetector._needs | Needs.ESTIMATE

    sweeps: Count = 100
    tolerance: NonNegative = 2e-3
    rank: Count | None = None
    roundings: Restarts = 30

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        alphabet = alphabet_of(qam, tx)
        start, size, kind = (alphabet.layout[:, column] for column in (START, SIZE, KIND))
        off_centre = abs(alphabet.levels[start] + alphabet.levels[start + size - 1]) > 1e-5
        if ((kind != GRID) | (size > 2) | off_centre).any():
            raise ValueError(f"sdr is for BPSK and QPSK, but qam is {qam}; box and auto take any")

    def _rank(self, signs: int) -> int:
        rank = min(self.rank or math.ceil(math.sqrt(2 * signs + 2)), signs + 1)
        return -(-rank // _BLOCK) * _BLOCK

    def _searching(self, steps: Steps) -> Formula:
        signs = int((steps.alphabet.layout[:, SIZE] == 2).sum())
        rank = self._rank(signs)
        return steps.statistics.plus(
            steps.product, (3 + self.roundings) * signs * rank, signs * (signs + 2) * rank
        )

    def _search(self, batch: Batch) -> None:
        signs = int((batch.layout.values[:, SIZE] == 2).sum())
        _relax(batch, self._rank(signs), self.sweeps, self.tolerance, self.roundings)


@kernel
def _relax(batch: Batch, rank: int, sweeps: int, tolerance: float, roundings: int) -> None:
    groups, run, n = batch.mean.shape
    size, chain = real_zeros(n, batch.levels), new_chain(batch)
    V, coupling, row = real_zeros((n, rank), size), real_zeros((n, n), size), real_zeros(rank, size)
    for i in range(n):
        size[i] = -levels_of(batch, i)[0]  # a, which is zero for BPSK's imaginary part.
    for group in range(groups):
        for i in range(n):
            for j in range(n):
                coupling[i, j] = size[j] * entry(batch.gram[group], i, j, size) * (i != j)
        for vector in range(run):
            matched, going = as_real(batch.matched[group, vector]), broadcast(1.0, size[0])
            for i in range(n):
                _draw_direction(batch, group, vector, i, V[i])
            for _ in range(sweeps):
                moved = broadcast(0.0, going)
                for i in range(n):
                    if any_lane(size[i] > 0.0):
                        moved = maximum(_turn(V, i, coupling[i], matched[i], row, going), moved)
                batch.work[group, vector] += going
                going = where(moved > tolerance**2, going, 0.0)
                if not any_lane(going > 0.0) or is_set(batch.stop):
                    break
            for i in range(n):
                batch.estimate[group, vector, i] = size[i] * V[i, 0]
            fill(row, 0.0)
            row[0] = 1.0
            for rounding in range(1 + roundings):
                for i in range(n):
                    chain.x[i] = where(inner(V[i], row) * row[0] < 0.0, -size[i], size[i])
                refresh(chain, batch, group, vector)
                record_chain(chain, batch, group, vector, going >= 0.0)
                _draw_direction(batch, group, vector, n + rounding, row)


@inline
def _turn(V: Array, i: int, coupling: Array, matched: Lanes, row: Array, going: Lanes) -> Lanes:
    """Turn row i to where it costs least, given the others. Returns the square of its move."""
    sums = on_stack(2 * _BLOCK, V)  # Apart for even and odd rows, so that none waits for another.
    for first in range(0, len(row), _BLOCK):
        for k in range(2 * _BLOCK):
            sums[k] = matched if first + k == 0 else 0.0
        for j in range(0, len(V), 2):
            for k in range(2 * _BLOCK):
                other = j + k // _BLOCK
                sums[k] = fma(-coupling[other], V[other, first + k % _BLOCK], sums[k])
        for k in range(_BLOCK):
            row[first + k] = sums[k] + sums[_BLOCK + k]
    length, moved = sqrt(inner(row, row)), broadcast(0.0, matched)
    for k in range(len(row)):
        new = where((going > 0.0) & (length > 1e-15), row[k] * (1.0 / length), V[i, k])
        moved, V[i, k] = moved + squared(new - V[i, k]), new
    return moved


@helper
def _draw_direction(batch: Batch, group: int, vector: int, number: int, out: Array) -> None:
    """A random unit vector, fixed by the seed, the vector's position and the number."""
    low, high = batch.position[group, vector, 0], batch.position[group, vector, 1]
    for k in range(0, len(out), 4):
        a, b, c, d = philox(batch.key, low, high, (number * len(out) + k) >> 2)
        (out[k], out[k + 1]), (out[k + 2], out[k + 3]) = normal(a, b, out), normal(c, d, out)
    scale = 1.0 / sqrt(inner(out, out))
    for k in range(len(out)):
        out[k] *= scale
