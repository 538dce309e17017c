"""For searches whose path depends on the data, so that lanes cannot take it together."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mimodet.arrays import Numbers
from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.request import Request
from mimodet.kernels.alphabet import START
from mimodet.kernels.batch import Batch
from mimodet.kernels.compile import inline, kernel


@dataclass(frozen=True)
class ScalarDetector(CandidateDetector):
    def _width(self, request: Request) -> int:
        return 1


class ScalarBatch(NamedTuple):
    """A Batch one lane wide, as NumPy arrays on the real model."""

    gram: Numbers  # [groups, size, size, 2]
    matched: Numbers  # [groups, run, n]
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
    cut_short: Numbers
    stop: int


def as_scalars(batch: Batch) -> ScalarBatch:
    arrays = {name: getattr(batch, name).values[..., 0] for name in ScalarBatch._fields[:-1]}
    arrays["matched"] = arrays["matched"].reshape(batch.mean.shape)
    return ScalarBatch(**arrays, stop=batch.stop)


@kernel
def real_gram(gram: Numbers, n: int, out: Numbers) -> None:
    """The real model of a Gram matrix, from its lower triangle."""
    for i in range(n // 2):
        for j in range(n // 2):
            real, imag = (
                gram[max(i, j), min(i, j), 0],
                gram[max(i, j), min(i, j), 1] * np.sign(i - j),
            )
            out[2 * i, 2 * j] = out[2 * i + 1, 2 * j + 1] = real
            out[2 * i + 1, 2 * j], out[2 * i, 2 * j + 1] = imag, -imag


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
