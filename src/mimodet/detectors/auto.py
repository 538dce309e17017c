"""Three detectors of rising cost, each for the vectors that the one before leaves in doubt.

1. MMSE-PIC, if there are antennas to spare. `_doubts_interact` picks the vectors that go on.
2. EP. `_is_doubtful` picks.
3. A K-best search on EP's sites, whose leaves improve EP's beliefs: search/widening.py.

One or two streams skip all that and get their exact marginals, unless they have very many points.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

from pydantic import Field

from mimodet.detectors.message_passing.ep import EP, cost_of_iteration, fit_sites
from mimodet.detectors.message_passing.mmse_pic import MMSEPIC, cost_of_cancelling
from mimodet.detectors.search.exhaustive import MOST_STREAMS, cost_of_marginals, marginalise
from mimodet.detectors.search.tree import cost_of_tree
from mimodet.detectors.search.widening import FAR_ABOVE_NOISE, search_pending
from mimodet.engine.base import Demapping, Extrinsic, LaneDetector
from mimodet.engine.chunks import Chunk
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.loading import load_statistics
from mimodet.engine.request import Request
from mimodet.engine.rounds import in_rounds, with_pending, without_repeats
from mimodet.engine.samples import Sample
from mimodet.inference.alphabet import GRID, KIND, LEADING, SIZE, likeliest
from mimodet.inference.beliefs import about, levels_of, likeliest_point, pair
from mimodet.inference.chain import new_chain, quality, refresh, resolved_noise
from mimodet.lanes.arrays import Array
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import broadcast, exp, maximum, squared
from mimodet.lanes.memory import LaneArray
from mimodet.lanes.simd import Lanes, Mask, where
from mimodet.modulation.alphabet import alphabet_of
from mimodet.modulation.constellation import Modulation
from mimodet.runtime.ahead import Job
from mimodet.runtime.compile import inline, kernel

Effort = Annotated[float, Field(ge=0, le=64)]

_PATHS_PER_EFFORT = 1024
_MOST_TERMS = 1024  # In the sums for exact marginals: two streams of 64-QAM, or of any 32 points.

_PIC = MMSEPIC(iterations=3)
_FEWEST_ANTENNAS = 32  # For MMSE-PIC. With fewer, it leaves too many vectors in doubt.
_SOME_INTERACTION = 2e-5  # See `_doubts_interact`.
_CROWDED = 0.25  # The squared correlation of two streams at which MMSE-PIC is sure too soon.

# A misfit counts standard deviations of the sent vector's cost. Above the first a fit is poor, and
# below the second it is too good to improve on. In between, EP's own doubts decide.
_POOR_FIT, _GOOD_FIT = 1.5, -0.5
_SOME_DOUBT = 1e-4  # Wrong coordinates that EP expects in a vector.


@dataclass(frozen=True)
class Auto(LaneDetector, Extrinsic):
    """Near-ML detection: mmse-pic, ep and a tree search, each only where needed.

    A vector goes on to the next if its residual is large or the last detector is unsure of it. The
    K-best search widens until its best leaf fits. EP's beliefs keep the weight of what it pruned,
    and prevail if it ends on a worse fit than their own. One or two streams get exact LLRs.

    Options:
        effort: bounds the work. The widest search keeps 1024·effort paths, or up to 512/tx times
            as many where H has too few strong directions and nothing fits. 0 is ep alone.
    """

    name = "auto"
    revision = 4
    _needs = Needs.STATISTICS | Needs.ESTIMATE | Needs.CANDIDATES | Needs.WORK
    _doubles_lanes = True

    effort: Effort = 1.0
    demapping: Demapping = field(default="app", kw_only=True, repr=False)

    def _is_exact(self, qam: Modulation, tx: int) -> bool:
        is_small = tx == 1 or qam.order * alphabet_of(qam, tx).most_levels <= _MOST_TERMS
        return bool(self.effort) and tx <= MOST_STREAMS and is_small

    def _jobs(self, sample: Sample) -> list[Job]:
        searches = self.effort and not self._is_exact(sample.qam, sample.tx)
        return [partial(sample.detect, _Search())] * bool(searches) + super()._jobs(sample)

    def _formula(self, steps: Steps) -> Formula:
        """The stages add their own to `batch.spent`."""
        return steps.statistics

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        load_statistics(batch, request, chunk)
        steps = Steps(request.rx, request.alphabet, request.soft)
        if self._is_exact(request.qam, request.tx):
            batch.spent.values[...] = cost_of_marginals(steps, request.qam.order)
            marginalise(
                batch, request.prior is not None, self.demapping == "app", request.qam.order
            )
            return
        with_prior, tx = request.prior is not None, request.tx
        if not with_prior:
            batch.logits.values[...] = 0
        if not self.effort:
            EP()._detect(_given(batch, with_prior))
            batch.spent.values[...] = EP.iterations * cost_of_iteration(steps)
            return
        with without_repeats(batch, chunk):
            if batch.rx >= max(2 * tx, _FEWEST_ANTENNAS):
                _PIC._detect(_given(batch, with_prior))
                _judge(_given(batch, with_prior), True)
                judging = steps.residual + steps.product / 2
                batch.spent.values[...] = _PIC.iterations * cost_of_cancelling(steps) + judging
                with_pending(batch, batch.width, lambda part: self._refine(part, with_prior, steps))
            else:
                self._refine(batch, with_prior, steps)

    def _refine(self, batch: Batch, with_prior: bool, steps: Steps) -> None:
        tx, levels = batch.matched.shape[2], batch.labels.shape[1]
        EP(iterations=ep_iterations(tx), damping=0.7)._detect(_given(batch, with_prior))
        _judge(_given(batch, with_prior), False)
        # The search would share EP's mistakes, so it gets the sites of an EP that is never sure.
        iterations, least_variance = min(tx // 8, 8), max(0.04, 0.8 / levels**2)
        each, tree = cost_of_iteration(steps), sum(cost_of_tree(steps)) + 3 * steps.posterior
        batch.spent.values[...] += ep_iterations(tx) * each + steps.residual
        batch.spent.values[...] += batch.pending.values * (iterations * each + tree)

        def search(part: Batch, _: int = 0) -> None:
            sites = fit_sites(_given(part, with_prior), iterations, 0.3, least_variance)
            search_pending(part, *sites, math.ceil(self.effort * _PATHS_PER_EFFORT), with_prior)

        if iterations > 1:
            in_rounds(batch, search, 0, 1)
        else:  # Repacking would cost more than the idle lanes.
            search(batch)


@dataclass(frozen=True)
class _Search(Auto):
    """For compiling the last stage, which takes as long as all before it."""

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        (groups, run, n), form = batch.mean.shape, (batch.mean.dtype, batch.width)
        sites = LaneArray((groups, run, 2, n), *form)
        load_statistics(batch, request, chunk)
        for array in (sites, batch.mean, batch.precision, batch.logits, batch.cost, batch.pending):
            array.values[...] = 1
        search_pending(batch, sites, batch, 1, False)


def ep_iterations(tx: int) -> int:
    return min(4 + tx // 8, 6)


def _given(batch: Batch, with_prior: bool) -> Batch:
    """Kernels take any logits for a prior, and are quicker without."""
    if with_prior:
        return batch
    return batch._replace(logits=LaneArray((*batch.mean.shape, 0), batch.mean.dtype, batch.width))


@kernel
def _judge(batch: Batch, is_first: bool) -> None:
    """Leave pending only what is in doubt, and note the cost of each decision."""
    groups, run, _ = batch.mean.shape
    chain = new_chain(batch)
    for group in range(groups):
        for vector in range(run):
            at = group, vector
            log_prior = _decide(batch, group, vector, chain.x)
            refresh(chain, batch, group, vector)
            noise = resolved_noise(batch, group, vector)
            misfit = quality(chain.cost[0], noise, batch.rx)
            if is_first:
                doubtful = _doubts_interact(batch, group, vector, noise, misfit)
            else:
                doubtful = _is_doubtful(batch, group, vector, chain.x, noise, misfit)
            batch.pending[at] = where(doubtful, batch.pending[at], 0.0)
            batch.cost[at] = chain.cost[0] - noise * log_prior


@inline
def _decide(batch: Batch, group: int, vector: int, x: Array) -> Lanes:
    """Write the decision that the caller would get from the beliefs. Returns ln of its prior.

    It holds each belief's likeliest level. Where a belief is broad, that is not the level nearest
    to `batch.estimate`.
    """
    means, precisions = batch.mean[group, vector], batch.precision[group, vector]
    log_prior = broadcast(0.0, x[0])
    for i in range(len(x)):
        logits = batch.logits[group, vector, i]
        if about(batch, i, KIND) == GRID:
            x[i], logit = likeliest(means[i], precisions[i], levels_of(batch, i), logits)
            log_prior += logit
        elif about(batch, i, KIND) == LEADING:
            mean, precision = pair(means, i), pair(precisions, i)
            real, imag = levels_of(batch, i), levels_of(batch, i + 1)
            point, number, _ = likeliest_point(real, imag, mean, precision, logits)
            x[i], x[i + 1] = point.real, point.imag
            for k in range(about(batch, i, SIZE) if len(logits) else 0):
                log_prior += where(number == k, logits[k], 0.0)
    return log_prior


@inline
def _doubts_interact(batch: Batch, group: int, vector: int, noise: Lanes, misfit: Lanes) -> Mask:
    """A lone doubtful stream is decided as well as it can be. Only coupled ones can gain.

    The measure is the sum over pairs of |hᵢᴴhⱼ|²·varᵢ·varⱼ/σ⁴. A worse fit allows less of it.
    """
    gram, variance, tx = batch.gram[group], batch.variance[group, vector], batch.matched.shape[2]
    shared = crowding = broadcast(0.0, noise)
    for i in range(tx):
        felt, limit = broadcast(0.0, noise), _CROWDED * gram[i, i].real
        for j in range(i):
            coupling = squared(gram[i, j])
            felt += coupling * (variance[2 * j] + variance[2 * j + 1])
            crowding = maximum(coupling - limit * gram[j, j].real, crowding)
        shared += felt * (variance[2 * i] + variance[2 * i + 1])
    allowed = _SOME_INTERACTION * tx**2 * exp(-2.0 * maximum(misfit, 0.0))
    return (shared / noise > allowed * noise) | (misfit > _POOR_FIT + 1) | (crowding > 0.0)


@inline
def _is_doubtful(
    batch: Batch, group: int, vector: int, x: Array, noise: Lanes, misfit: Lanes
) -> Mask:
    """A good fit vouches for the decision x. It does not vouch for beliefs that are much broader
    than the noise explains, whose LLRs can even contradict x.
    """
    estimate, variance = batch.estimate[group, vector], batch.variance[group, vector]
    wrong = broadcast(0.0, noise)  # About the number of wrong coordinates that EP expects.
    interference = broadcast(0.0, noise)  # The power that its doubts would add to the residual.
    for i in range(len(x)):
        points = about(batch, i, SIZE) ** (2 if about(batch, i, KIND) == GRID else 1)
        steps = math.sqrt((points - 1) / 6)  # In a unit, for a QAM of so many points.
        wrong += abs(estimate[i] - x[i]) * steps
        interference += batch.gram[group, i // 2, i // 2].real * variance[i]
    may_improve = (misfit > _GOOD_FIT) | (interference > FAR_ABOVE_NOISE * batch.rx * noise)
    return (misfit > _POOR_FIT) | (may_improve & (wrong > _SOME_DOUBT))
