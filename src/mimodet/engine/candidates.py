"""The base of samplers and searches: LLRs from a record of the best vectors seen.

While a detector runs, `batch.mean` and `batch.cost` hold its best candidate. If LLRs are wanted,
`batch.logits` holds the least cost seen with each level at each coordinate.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from mimodet.engine.base import LaneDetector
from mimodet.engine.unvisited import allow_for_unvisited
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.chain import cost_change, new_chain, resolved_noise, start_at_mean
from mimodet.kernels.compile import kernel
from mimodet.kernels.gram import mirror
from mimodet.kernels.maths import clip, minimum
from mimodet.kernels.simd import where
from mimodet.options import Positive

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

    def _detect(self, batch: Batch) -> None:
        clear_candidates(batch)
        self._search(batch)
        candidates_to_beliefs(batch, self.clip, self._is_systematic)


def clear_candidates(batch: Batch) -> None:
    mirror(batch.gram)
    batch.cost.values[...], batch.pending.values[...] = np.inf, 1
    batch.logits.values[...] = UNSEEN


def candidates_to_beliefs(batch: Batch, clip: float = CLIP, is_systematic: bool = False) -> None:
    """Turn the decision in `batch.mean`, and the costs in `batch.logits`, into beliefs."""
    batch.precision.values[...] = 0
    if batch.logits.shape[3]:
        _costs_to_logits(batch, clip)
        if not is_systematic:
            allow_for_unvisited(batch, clip)


@kernel
def _costs_to_logits(batch: Batch, limit: float) -> None:
    groups, run, n = batch.mean.shape
    chain, levels = new_chain(batch), batch.levels
    for group in range(groups):
        for vector in range(run):
            start_at_mean(chain, batch, group, vector)
            batch.cost[group, vector] = chain.cost[0]
            table, scale = batch.logits[group, vector], 1.0 / resolved_noise(batch, group, vector)
            for i in range(n):
                for k in range(len(levels)):
                    step = levels[k] - chain.x[i]
                    neighbour = cost_change(chain, batch.gram[group], i, step)
                    excess = minimum(table[i, k] - chain.cost[0], neighbour)
                    # The decision stays the likeliest level, even if a neighbour fits better.
                    logit = -clip(excess * scale, min(1e-3, limit), limit)
                    table[i, k] = where(abs(step) < 1e-3, 0.0, logit)
