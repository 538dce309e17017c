"""EP for every vector, and a tree search that widens for as long as a vector stays in doubt.

1. EP gives each coordinate a belief.
2. `_is_doubtful` picks the vectors to search.
3. K-best searches each of them, with more paths each time, until `_is_wide_enough`.
4. `_blend` mixes the leaves' marginals with EP's, by the probability of what was pruned.

One or two streams skip all that and get their exact marginals, unless they have very many points.

Costs are ‖y − Hx‖² less the tree's constant, and α is the noise variance, as in search/tree.py.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from mimodet.arrays import Numbers
from mimodet.detectors.message_passing.ep import EP
from mimodet.detectors.search.exhaustive import MOST_STREAMS, marginalise
from mimodet.detectors.search.kbest import Paths, backtrack, new_paths, search_breadth_first
from mimodet.detectors.search.tree import Tree, leaf_cost, new_tree, prepare_tree
from mimodet.engine.base import Demapping, Extrinsic, LaneDetector
from mimodet.engine.chunks import Chunk
from mimodet.engine.loading import load_statistics
from mimodet.engine.request import Request
from mimodet.engine.rounds import with_pending
from mimodet.engine.scalar import ScalarBatch, as_scalars
from mimodet.kernels.alphabet import GRID, KIND, LEADING, SIZE, START, TIED, log_ratio
from mimodet.kernels.arrays import LaneArray
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.beliefs import about, slice_vector
from mimodet.kernels.chain import new_chain, quality, refresh, resolved_noise
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.maths import broadcast
from mimodet.kernels.simd import Lanes, Mask, where
from mimodet.kernels.stopping import is_set
from mimodet.modulation.constellation import by_stream

Effort = Annotated[float, Field(ge=0, le=64)]

_FIRST_PATHS, _WIDENING, _PATHS_PER_EFFORT = 16, 4, 1024
_MOST_TERMS = 1024  # In the sums for exact marginals: two streams of 64-QAM, or of any 32 points.

# In standard deviations of the sent vector's cost: above the first a fit is poor, and below the
# second it is too good to improve on. In between, EP's own doubts decide.
_POOR_FIT, _GOOD_FIT = 1.5, -0.5
_SOME_DOUBT = 1e-4  # Wrong coordinates that EP expects in a vector.

_SETTLED = -3.0  # A search is wide enough at these log odds of having missed the sent vector.
_ROUNDING = 0.05  # Of a cost, in units of the noise variance.
_NEGLIGIBLE = 20  # A leaf this far behind the best, in those units, adds nothing to a marginal.
_LEAST_MISSED = 1e-3  # Keeps EP's say in the LLRs, for levels that no leaf has.


@dataclass(frozen=True)
class Auto(LaneDetector, Extrinsic):
    """Near-ML detection for any size: ep, then a tree search for the vectors left in doubt.

    A vector is in doubt if its residual is large or EP is unsure of it. Its K-best search widens
    until what it pruned has little probability. That probability is the weight which EP's
    beliefs keep, and EP prevails over a search that ends on a worse fit than its own.
    One or two streams get exact LLRs.

    Options:
        effort: the widest search keeps 1024·effort paths, which bounds the work. 0 is ep alone.
    """

    name = "auto"
    revision = 2
    _needs = Needs.STATISTICS | Needs.ESTIMATE | Needs.CANDIDATES | Needs.WORK

    effort: Effort = 1.0
    demapping: Demapping = field(default="app", kw_only=True, repr=False)

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        load_statistics(batch, request, chunk)
        if self.effort and request.tx <= MOST_STREAMS:
            points = max(qam.order for qam in by_stream(request.qam, request.tx))
            if request.tx == 1 or points * request.alphabet.most_levels <= _MOST_TERMS:
                marginalise(batch, request.prior is not None, self.demapping == "app", points)
                return
        given = batch
        if request.prior is None:
            batch.logits.values[...] = 0
            empty = LaneArray((*batch.mean.shape, 0), request.real_dtype, chunk.channels.shape[1])
            given = batch._replace(logits=empty)
        EP()._detect(given)
        if widest := math.ceil(self.effort * _PATHS_PER_EFFORT):
            _mark_doubtful(batch)
            with_pending(batch, 1, partial(_search, widest=widest, with_prior=given is batch))


def _search(batch: Batch, widest: int, with_prior: bool) -> None:
    _search_each(as_scalars(batch), batch.rx, widest, with_prior)


@inline
def _is_doubtful(misfit: Lanes, unsure: Lanes) -> Mask:
    return (misfit > _POOR_FIT) | ((misfit > _GOOD_FIT) & (unsure > _SOME_DOUBT))


@kernel
def _mark_doubtful(batch: Batch) -> None:
    groups, run, n = batch.mean.shape
    chain, one = new_chain(batch), broadcast(1.0, batch.levels[0])
    for group in range(groups):
        for vector in range(run):
            unsure = 0.0 * one  # About the number of wrong coordinates that EP itself expects.
            slice_vector(batch, batch.estimate[group, vector], chain.x)
            for i in range(n):
                points = about(batch, i, SIZE) ** (2 if about(batch, i, KIND) == GRID else 1)
                steps = math.sqrt((points - 1) / 6)  # In a unit, for a QAM of so many points.
                unsure += abs(batch.estimate[group, vector, i] - chain.x[i]) * steps
            refresh(chain, batch, group, vector)
            noise = resolved_noise(batch, group, vector)
            misfit = quality(chain.cost[0], noise, batch.rx)
            batch.pending[group, vector] = where(_is_doubtful(misfit, unsure), one, 0.0)


@kernel
def _search_each(batch: ScalarBatch, rx: int, widest: int, with_prior: bool) -> None:
    groups, _, n = batch.mean.shape
    tree, paths, real = new_tree(batch), new_paths(batch, widest), batch.mean.dtype
    growth, marginals, numbers = np.zeros(n), np.zeros(batch.labels.shape), np.arange(n)
    no_prior, room = np.empty((n, 0), real), np.empty((2, max(batch.labels.shape)), real)
    for group in range(groups):
        if is_set(batch.stop):
            return
        constant = prepare_tree(tree, batch, group, 0, 1.0)
        alpha, prior = tree.alpha[0], batch.logits[group, 0] if with_prior else no_prior
        for depth in range(n):
            for m in range(prior.shape[1]):
                tree.bias[depth, m] -= alpha * prior[tree.order[depth], m]
        _expected_growth(tree, prior, growth)
        ep_cost = leaf_cost(batch.estimate[group, 0], tree, numbers, room[0], room[1])
        k = min(_FIRST_PATHS, widest)
        while True:
            leaves = search_breadth_first(paths, tree, k)
            batch.work[group, 0] += k
            least = paths.cost[:leaves].min()
            missed = _log_odds_missed(paths, tree, leaves, k, growth, ep_cost)
            fits = least + constant < alpha * (rx + _POOR_FIT * math.sqrt(rx))
            if _is_wide_enough(missed, fits, k, widest):
                break
            k = min(_WIDENING * k, widest)
        _sum_leaves(paths, tree, leaves, numbers, marginals)
        _blend(batch, group, marginals, max(1 / (1 + math.exp(-missed)), _LEAST_MISSED), prior)


@inline
def _is_wide_enough(missed: float, fits: bool, k: int, widest: int) -> bool:
    """If a leaf fits and doubt remains, the noise is the cause, and width helps little."""
    return missed < _SETTLED or k >= (widest / 16 if fits else widest)


@inline
def _expected_growth(tree: Tree, prior: Numbers, growth: Numbers) -> None:
    """For a path cut off at each depth: ln of its leaves' total weight, over its own."""
    total = 0.0
    for i in range(len(growth)):
        growth[i] = growth[i - 1] if tree.span[i] == 2 else total
        # The sum of exp(−branch cost/α) over a coordinate's levels, if they were Gaussian.
        size = tree.branches[i] if tree.span[i] else 1
        is_even = not (prior.shape[1] and tree.span[i])
        choices = size if is_even else np.exp(prior[tree.order[i], :size]).sum()
        total += math.log(choices * math.sqrt(tree.alpha[0]) / tree.R[i, i]) - tree.largest[i]


@inline
def _log_odds_missed(
    paths: Paths, tree: Tree, leaves: int, k: int, growth: Numbers, ep_cost: float
) -> float:
    """ln of the posterior probability of all that was pruned, over that of the leaves.

    What was pruned at a depth weighs about as much as k of the worst path kept there. `growth`
    is what the depths below would make of that.
    """
    least, alpha = paths.cost[:leaves].min(), tree.alpha[0]
    found = missed = 1e-300
    for leaf in range(leaves):
        found += math.exp((least - paths.cost[leaf]) / alpha)
    for depth in range(len(growth)):
        missed += k * math.exp(min((least - paths.worst[depth]) / alpha + growth[depth], 300.0))
    log_odds, behind = math.log(missed / found), (least - ep_cost) / alpha
    # If EP's vector is better than every leaf, the search has surely pruned something good.
    return max(log_odds, behind - _SETTLED) if behind > _ROUNDING else log_odds


@inline
def _sum_leaves(
    paths: Paths, tree: Tree, leaves: int, numbers: Numbers, marginals: Numbers
) -> None:
    """The leaves' total weight at each level of each coordinate."""
    marginals[:], least = 0, paths.cost[:leaves].min()
    for leaf in range(leaves):
        excess = (paths.cost[leaf] - least) / tree.alpha[0]
        if excess < _NEGLIGIBLE:
            backtrack(paths, leaf, numbers)
            weight = math.exp(-excess)
            for depth in range(len(numbers)):
                marginals[tree.order[depth], numbers[depth]] += weight


@inline
def _blend(
    batch: ScalarBatch, group: int, marginals: Numbers, missed: float, prior: Numbers
) -> None:
    """Mix the leaves' marginals with EP's, which stand for the share `missed` of the posterior."""
    own, layout = np.empty(marginals.shape[1]), batch.layout
    for i in range(len(marginals)):
        size, end = layout[i, SIZE], i + 1 + (layout[i, KIND] == LEADING)
        if layout[i, KIND] == TIED:
            continue
        for m in range(size):
            own[m] = prior[i, m] if prior.shape[1] else 0.0
            for j in range(i, end):
                level = float(batch.levels[layout[j, START] + m])
                own[m] += log_ratio(
                    level, 0.0, batch.mean[group, 0, j], batch.precision[group, 0, j]
                )
        top, own_total, total = own[:size].max(), 0.0, marginals[i].sum()
        for m in range(size):
            own[m] = math.exp(max(own[m] - top, -600.0))
            own_total += own[m]
        for m in range(size):
            own[m] = missed * own[m] / own_total + (1 - missed) * marginals[i, m] / total
        for j in range(i, end):
            levels, mean, square = batch.levels[layout[j, START] :], 0.0, 0.0
            for m in range(size):
                mean, square = mean + own[m] * levels[m], square + own[m] * float(levels[m]) ** 2
            batch.mean[group, 0, j], batch.precision[group, 0, j] = levels[np.argmax(own[:size])], 0
            batch.estimate[group, 0, j], batch.variance[group, 0, j] = (
                mean,
                max(square - mean**2, 0),
            )
        for m in range(min(size, batch.logits.shape[3])):
            batch.logits[group, 0, i, m] = math.log(own[m])
