"""For searches whose path depends on the data, so that lanes cannot take it together."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types
from numba.extending import typeof_impl

from mimodet.common.arrays import Numbers
from mimodet.engine.candidates import CandidateDetector, candidates_to_beliefs, clear_candidates
from mimodet.engine.chunks import Chunk
from mimodet.engine.loading import load_statistics
from mimodet.engine.request import Request
from mimodet.engine.rounds import without_repeats
from mimodet.inference.alphabet import START
from mimodet.lanes.batch import Batch
from mimodet.runtime.compile import inline, step


@dataclass(frozen=True)
class ScalarDetector(CandidateDetector):
    """Loading and LLRs still run on full lanes. The search takes one lane after another."""

    def _search_lane(self, batch: "ScalarBatch") -> None:
        raise NotImplementedError

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        load_statistics(batch, request, chunk)
        clear_candidates(batch)
        with without_repeats(batch, chunk):
            for lane, groups in enumerate(batch.pending.values[:, 0].sum(0, int).tolist()):
                if groups:
                    self._search_lane(as_scalars(batch, lane, groups))
        candidates_to_beliefs(batch, self.clip, self._is_systematic)


class ScalarBatch(NamedTuple):
    """One lane of a Batch, as NumPy arrays on the real model."""

    gram: Numbers  # [groups, size, size, 2]
    matched: Numbers  # [groups, run, tx, 2]
    energy: Numbers
    noise: Numbers
    levels: Numbers
    layout: Numbers
    labels: Numbers
    mean: Numbers
    precision: Numbers
    logits: Numbers
    estimate: Numbers
    variance: Numbers
    cost: Numbers
    work: Numbers
    spent: Numbers
    cut_short: Numbers
    rx: int
    stop: int


@typeof_impl.register(ScalarBatch)
def _numba_type(batch: ScalarBatch, _: Any) -> Any:
    return _type_for(batch.mean.dtype, tuple(array.ndim for array in batch[:-2]))


@cache
def _type_for(real: np.dtype[Any], dimensions: tuple[int, ...]) -> Any:
    """One type for views of any stride, which Numba would tell apart."""
    arrays = [
        types.Array(types.uint32 if name in _TABLES[1:] else from_dtype(real), ndim, "A")
        for name, ndim in zip(ScalarBatch._fields, dimensions, strict=False)
    ]
    return types.NamedTuple([*arrays, types.int64, types.int64], ScalarBatch)


_TABLES = "levels", "layout", "labels"


def as_scalars(batch: Batch, lane: int = 0, groups: int | None = None) -> ScalarBatch:
    arrays = {
        name: getattr(batch, name).values[
            (..., 0) if name in _TABLES else (slice(groups), ..., lane)
        ]
        for name in ScalarBatch._fields[:-2]
    }
    return ScalarBatch(**arrays, rx=batch.rx, stop=batch.stop)


@step
def real_gram(gram: Numbers, n: int, out: Numbers) -> None:
    """The real model of a Gram matrix, from its lower triangle."""
    one = np.uint64(1)
    for i in range(np.uint64(n // 2)):
        for j in range(i + one):
            real, imag, a, b = gram[i, j, 0], gram[i, j, 1] * (i != j), i + i, j + j
            out[a, b] = out[a + one, b + one] = out[b, a] = out[b + one, a + one] = real
            out[a + one, b] = out[b, a + one] = imag
            out[a, b + one] = out[b + one, a] = -imag


@inline
def record_candidate(
    batch: ScalarBatch, group: int, vector: int, order: Numbers, numbers: Numbers, cost: float
) -> None:
    """Record the candidate whose coordinate order[i] has the level numbered numbers[i].

    A tied coordinate has the number of its leading one.
    """
    if cost < batch.cost[group, vector]:
        batch.cost[group, vector] = cost
        for i in range(len(order)):
            start = batch.layout[order[i], START]
            batch.mean[group, vector, order[i]] = batch.levels[start + numbers[i]]
    if batch.logits.shape[3]:
        for i in range(len(order)):
            at = group, vector, np.uint64(order[i]), np.uint64(numbers[i])
            batch.logits[at] = min(batch.logits[at], cost)
