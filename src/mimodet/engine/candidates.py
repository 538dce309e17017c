"""The base of samplers and searches: LLRs from a record of the best vectors seen.

While a detector runs, `batch.mean` and `batch.cost` hold its best candidate. If LLRs are wanted,
`batch.logits` holds the least cost seen with each level at each coordinate.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from mimodet.algebra.gram import mirror
from mimodet.engine.base import LaneDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.request import Request
from mimodet.engine.unvisited import allow_for_unvisited
from mimodet.inference.alphabet import KIND, LEADING, TIED
from mimodet.inference.beliefs import about, levels_of, measure_variance, soften
from mimodet.inference.chain import (
    Chain,
    cost_change,
    curvature,
    new_chain,
    resolved_noise,
    start_at_mean,
)
from mimodet.lanes.arrays import Array, copy, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import clip, minimum, squared
from mimodet.lanes.simd import Lanes, where
from mimodet.parts.options import Positive
from mimodet.runtime.compile import inline, kernel

CLIP = 20.0
UNSEEN = 1e30


@dataclass(frozen=True)
class CandidateDetector(LaneDetector):
    """LLRs come from the candidates visited, and from the best one's single-coordinate changes.

    Unless the search is a tree's, they are mixed with LMMSE's for the vectors that it missed.

    Options:
        clip: the largest size of an LLR.
    """

    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.RANDOMNESS | Needs.WORK
    _is_systematic: ClassVar[bool] = False  # Whether its candidates are the likeliest vectors.
    soft_revision = 2

    clip: Positive = field(default=CLIP, kw_only=True, repr=False)

    def _search(self, batch: Batch) -> None:
        raise NotImplementedError

    def _searching(self, steps: Steps) -> Formula:
        raise NotImplementedError

    def _formula(self, steps: Steps) -> Formula:
        return self._searching(steps).plus(*cost_of_llrs(steps, self._is_systematic))

    def _llr_formula(self, request: Request) -> Formula:
        return cost_of_llrs(Steps(request.rx, request.alphabet, request.soft), self._is_systematic)

    def _finish(self, batch: Batch, request: Request) -> None:
        """After `detect`, whose decision is the only candidate."""
        clear_candidates(batch)
        candidates_to_beliefs(batch, self.clip)

    def _detect(self, batch: Batch) -> None:
        clear_candidates(batch)
        self._search(batch)
        candidates_to_beliefs(batch, self.clip, self._is_systematic)


def cost_of_llrs(steps: Steps, is_systematic: bool) -> Formula:
    neighbours = Formula(0, steps.soft * (steps.residual + 3 * steps.levels))
    if is_systematic or not steps.soft:
        return neighbours
    return neighbours.plus(*steps.lmmse).plus(vector=9 * steps.levels)


def clear_candidates(batch: Batch) -> None:
    mirror(batch.gram)
    batch.cost.values[...], batch.pending.values[...] = np.inf, 1
    batch.logits.values[...] = UNSEEN


def candidates_to_beliefs(batch: Batch, clip: float = CLIP, is_systematic: bool = False) -> None:
    """Turn the decision in `batch.mean`, and the costs in `batch.logits`, into beliefs."""
    batch.precision.values[...] = 0
    _weigh_neighbours(batch, clip)
    if batch.logits.shape[3]:
        if not is_systematic:
            allow_for_unvisited(batch, clip)
        measure_variance(batch)


@kernel
def _weigh_neighbours(batch: Batch, limit: float) -> None:
    """The decision's changes in one symbol give the logits, or without them the variances."""
    groups, run, n = batch.mean.shape
    chain, seen = new_chain(batch), real_zeros((3, n), batch.levels)
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            at = group, vector
            start_at_mean(chain, batch, group, vector)
            copy(batch.mean[at], chain.x)
            batch.cost[at], scale = chain.cost[0], 1.0 / resolved_noise(batch, group, vector)
            if batch.logits.shape[3]:
                _costs_to_logits(batch, chain, gram, batch.logits[at], scale, limit)
                continue
            for i in range(n):
                seen[0, i] = chain.x[i] + chain.gradient[i] / curvature(gram, i)
                seen[1, i] = 2.0 * scale * curvature(gram, i)
            soften(batch, seen[0], seen[1], batch.logits[at], seen[2], batch.variance[at])
            for i in range(n):
                batch.variance[group, vector, i] += squared(seen[2, i] - batch.estimate[at][i])


@inline
def _costs_to_logits(
    batch: Batch, chain: Chain, gram: Array, table: Array, scale: Lanes, limit: float
) -> None:
    for i in range(len(table)):
        kind, levels = about(batch, i, KIND), levels_of(batch, i)
        for k in range(0 if kind == TIED else len(levels)):
            step = levels[k] - chain.x[i]
            neighbour, distance = cost_change(chain, gram, i, step), abs(step)
            if kind == LEADING:
                step = levels_of(batch, i + 1)[k] - chain.x[i + 1]
                neighbour += cost_change(chain, gram, i + 1, step)
                distance += abs(step)
            excess = minimum(table[i, k] - chain.cost[0], neighbour)
            # The decision stays the likeliest level, even if a neighbour fits better.
            logit = -clip(excess * scale, min(1e-3, limit), limit)
            table[i, k] = where(distance < 1e-5, 0.0, logit)
