"""A K-best search that widens while its best leaf fits badly, and improves on given beliefs.

The tree takes EP's sites for the coordinates that a path has not fixed, so that partial costs
foresee the whole cost. The leaves' marginals are then mixed with the beliefs, which stand for the
share of the posterior that the search has missed. Costs and α are those of search/tree.py.

With more streams than H has strong directions, y says nothing about the first depths. At these
blind depths only the sites rank the paths, so a narrow search loses the sent vector at a rate that
no SNR lowers. Its best leaf then costs far more than noise can. In that case the search widens
until it keeps every path through the blind depths, if that is affordable.
"""

import math
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors.search.kbest import (
    Beam,
    Paths,
    least_cost,
    new_paths,
    search_breadth_first,
    sum_leaves,
)
from mimodet.detectors.search.tree import Tree, grow_tree, new_tree, set_alpha
from mimodet.engine.scalar import ScalarBatch, as_scalars
from mimodet.inference.alphabet import GRID, KIND, LEADING, TIED, nearest
from mimodet.inference.beliefs import about, levels_of, score_levels
from mimodet.lanes.arrays import Array, part, real_zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import any_lane, broadcast, exp, log, maximum, squared
from mimodet.lanes.memory import LaneArray
from mimodet.lanes.simd import Lanes, Mask, where
from mimodet.runtime.compile import inline, kernel, step
from mimodet.runtime.stopping import is_set


class _Rung(NamedTuple):
    paths: int
    reach: float  # A path further behind the best, in units of α, is dropped.
    misfit: float  # A best leaf below this ends the search. It is in standard deviations.


class _End(NamedTuple):
    """How the last search of a vector ended."""

    leaves: int
    least: float  # The best leaf's cost.
    kept: float  # The share of the weight that was not pruned.
    lag: float  # Of the best leaf behind `batch.cost`, in units of α.
    lacking: int  # If not 0, the search must start again with room for so many paths.


_FIRST = _Rung(32, 12.0, 2.0)
_STEP = _Rung(4, 8.0, 0.5)  # A factor for the paths, and what the others gain.
_SETTLED = 1e-4  # A search that lost less weight gains nothing by widening, whatever the fit.
_LEAST_MISSED = 1e-3  # Keeps the beliefs' say in the LLRs, for levels that no leaf has.
_DISTRUST = 1.2  # Beliefs may be wrong: see `_mix`.

# Noise alone passes so many times its mean power once in 22,000 vectors on one antenna, and far
# less often on more. A noise variance that is 3 dB too low seldom gets there either.
FAR_ABOVE_NOISE = 10.0
_BLIND_SHARE = 0.75  # See `_blind_paths`. It leaves room for rounding below the exact value of 1.
# Paths times depths that a search through the blind depths may take, for each path of `widest`.
# At the default effort, that just covers 16-QAM at 4×8, where 1024 paths lose one vector in 1000.
_NODES_PER_PATH = 1024


def search_pending(
    batch: Batch, sites: LaneArray, cavities: Batch, widest: int, with_prior: bool
) -> None:
    """`batch.cost` comes with the cost of the beliefs' own decision, less α·ln of its prior."""
    form = batch.mean.dtype, batch.width
    mass = LaneArray(batch.cost.shape, *form)
    marginals = LaneArray((*batch.mean.shape, batch.labels.shape[1]), *form)
    _weigh_sites(cavities, sites, mass)
    arrays = batch.pending.values.copy(), sites.values, mass.values, marginals.values
    for lane in np.flatnonzero(batch.pending.values.any((0, 1))).tolist():
        room = widest
        while room:  # A second pass is rare.
            room = _search_lane(as_scalars(batch, lane), lane, *arrays, widest, room, with_prior)
    _blend(batch, marginals, with_prior)


@kernel
def _weigh_sites(cavities: Batch, sites: Array, mass: Array) -> None:
    """ln of the factor by which the sites, as densities, must be scaled to stand for the levels."""
    groups, run, n = cavities.mean.shape
    room = real_zeros(cavities.labels.shape[1], sites)
    for group in range(groups):
        for vector in range(run):
            at, total = (group, vector), broadcast(0.0, room[0])
            means, precisions = cavities.mean[at], cavities.precision[at]
            for i in range(n):
                kind, own = about(cavities, i, KIND), precisions[i] / sites[at][0, i] + 1.0
                origin = nearest(means[i], levels_of(cavities, i)) if kind == GRID else 0.0 * own
                distance = squared(means[i] - sites[at][1, i]) / own - squared(means[i] - origin)
                total += 0.5 * precisions[i] * distance
                if kind != TIED:
                    scores = score_levels(
                        cavities, i, means, precisions, cavities.logits[at][i], room
                    )
                    top, weight = _exponentiate(scores, scores)
                    total, own = total + top, own * weight * weight
                total += 0.5 * log(own)
            mass[at] = total


@inline
def _exponentiate(scores: Array, weights: Array) -> tuple[Lanes, Lanes]:
    """Write exp(score − top). Returns the top score and the sum."""
    top, total = scores[0], broadcast(0.0, scores[0])
    for k in range(1, len(scores)):
        top = maximum(scores[k], top)
    for k in range(len(scores)):
        weights[k] = exp(scores[k] - top)
        total += weights[k]
    return top, total


@kernel
def _search_lane(
    batch: ScalarBatch,
    lane: int,
    pending: Numbers,
    sites: Numbers,
    mass: Numbers,
    marginals: Numbers,
    widest: int,
    room: int,
    with_prior: bool,
) -> int:
    """Leaves the share that was missed in `batch.cost`.

    A vector that needs more than `room` paths stays pending. Returns the room for all of those.
    """
    groups, run, n = batch.mean.shape
    tree, paths, column, lacking = new_tree(batch), new_paths(batch, room), np.empty(n), 0
    for group in range(groups):
        for vector in range(run):
            if not pending[group, vector, lane]:
                continue
            if is_set(batch.stop):
                return 0
            set_alpha(tree, batch, group, batch.noise[group, vector])
            alpha = tree.alpha[0]
            for i in range(n):
                tree.loading[i] = 0.5 * alpha * sites[group, vector, 0, i, lane]
                tree.centre[i] = sites[group, vector, 1, i, lane]
            constant = grow_tree(tree, batch, group, vector, True)
            for depth in range(n if with_prior else 0):
                for m in range(tree.branches[depth]):
                    tree.bias[depth, m] -= alpha * batch.logits[group, vector, tree.order[depth], m]
            end = _widen(paths, tree, batch, (group, vector), constant, widest, column)
            if end.lacking:
                lacking = max(lacking, end.lacking)
                continue
            weights = marginals[group, vector, :, :, lane]
            found = sum_leaves(paths, tree, end.leaves, end.least, weights)
            # Two estimates of the odds that the sent vector is no leaf. Each errs upwards.
            by_pruning = math.log(max(1 - end.kept, 1e-9) / max(end.kept, 1e-9))
            by_evidence = mass[group, vector, lane] + _log_evidence(tree) + end.least / alpha
            log_odds = min(by_pruning, by_evidence - math.log(found))
            if end.lag > 0:  # The beliefs know a better vector, so the search has lost a good one.
                log_odds = max(log_odds, end.lag + 3)
            batch.cost[group, vector] = max(1 / (1 + math.exp(-log_odds)), _LEAST_MISSED)
            pending[group, vector, lane] = 0
    return lacking


@step  # Inlined, it makes the soft output of 4×4 systems a tenth slower.
def _widen(
    paths: Paths,
    tree: Tree,
    batch: ScalarBatch,
    at: tuple[int, int],
    constant: float,
    widest: int,
    column: Numbers,
) -> _End:
    (k, reach, bar), alpha, n = _FIRST, tree.alpha[0], len(tree.z)
    rounding = 0.05 * alpha + 16 * np.finfo(tree.z.dtype).eps * batch.energy[at]
    k, blind = min(k, widest), 0.0  # The blind paths are counted when first needed.
    while True:
        leaves, kept, spent = search_breadth_first(paths, tree, Beam(k, k - k // 4, reach * alpha))
        batch.work[at] += k
        batch.spent[at] += spent
        least = least_cost(paths, leaves)
        lag = (least + constant - batch.cost[at] - rounding) / alpha
        if least + constant < alpha * (batch.rx + bar * math.sqrt(batch.rx)):  # It fits.
            return _End(leaves, least, kept, lag, 0)
        # With too low a noise variance nothing fits, and the first search overrates itself.
        is_settled = 1 - kept < _SETTLED and lag < 0 and k > _FIRST.paths
        needed = 0  # The width below which the search must not end.
        if least + constant > FAR_ABOVE_NOISE * batch.rx * alpha:
            if not blind:
                blind = _blind_paths(tree, column)
                batch.spent[at] += n**3 / 6
            size = max(n, tree.levels.shape[1] // 4)  # A path's children need room too.
            needed = int(blind) if blind * size <= _NODES_PER_PATH * widest else 0
            reach = max(reach, least / alpha)  # Any path that costs less may beat this leaf.
        if k >= needed and (is_settled or k >= widest):
            return _End(leaves, least, kept, lag, 0)
        k = min(k * _STEP.paths, max(widest, needed))
        reach, bar = reach + _STEP.reach, bar + _STEP.misfit
        if k > paths.parent.shape[1]:
            return _End(leaves, least, kept, lag, needed)


@step
def _blind_paths(tree: Tree, v: Numbers) -> float:
    """How many paths pass the depths that y says next to nothing about.

    With v the column of R⁻¹ at a depth, vᵀRᵀRv = vᵀHᵀHv + Σ dᵢvᵢ² = 1. The sum is the share of that
    depth's term which comes from the sites. It is 1 at each depth beyond the rank of H. The caller
    gives the room for v.
    """
    R, count, was_blind = tree.R, 1.0, False
    for depth in range(len(v)):
        share = 0.0
        for i in range(depth, -1, -1):  # Back substitution.
            rest = 1.0 if i == depth else 0.0
            for j in range(i + 1, depth + 1):
                rest -= R[i, j] * v[j]
            v[i] = rest / R[i, i]
            share += tree.loading[tree.order[i]] * v[i] ** 2
        is_blind = share > _BLIND_SHARE
        # A leading coordinate and the tied one below it branch only once.
        if is_blind and not (was_blind and tree.span[depth] == 2):
            count *= tree.branches[depth]
        was_blind = is_blind
    return count


@step
def _log_evidence(tree: Tree) -> float:
    """ln of the weight of all leaves, if the coordinates followed the sites."""
    total, product = 0.0, 1.0
    for depth in range(np.uint64(len(tree.z))):
        total -= tree.largest[depth] / tree.alpha[0]
        product *= tree.loading[np.uint64(tree.order[depth])] / tree.R[depth, depth] ** 2
        if product < 1e-200:
            total, product = total + 0.5 * math.log(product), 1.0
    return total + 0.5 * math.log(product)


@kernel
def _blend(batch: Batch, marginals: Array, with_prior: bool) -> None:
    """Mix the leaves' marginals with the beliefs, which keep the share that `batch.cost` holds."""
    groups, run, n = batch.mean.shape
    room, mixed = (
        real_zeros(marginals.shape[3], marginals),
        real_zeros(marginals.shape[3], marginals),
    )
    for group in range(groups):
        for vector in range(run):
            at = group, vector
            chosen = batch.pending[at] > 0.0
            share = where(chosen, batch.cost[at], 1.0)
            for i in range(n if any_lane(chosen) else 0):
                if about(batch, i, KIND) == TIED:
                    continue
                logits = batch.logits[group, vector, i]
                prior = logits if with_prior else part(logits, 0, 0)
                scores = score_levels(batch, i, batch.mean[at], batch.precision[at], prior, room)
                _mix(scores, marginals[group, vector, i], share, mixed, logits, chosen)
                for j in range(i, i + 1 + (about(batch, i, KIND) == LEADING)):
                    _adopt(batch, group, vector, j, mixed, chosen)


@inline
def _mix(
    scores: Array, weights: Array, share: Lanes, mixed: Array, logits: Array, chosen: Mask
) -> None:
    """The leaves have their share, and the rest is what the beliefs hold beyond that.

    Right beliefs would thus come out unchanged. As they may be wrong, the rest keeps at least
    their own shape.
    """
    top, own = _exponentiate(scores, mixed)
    found = rest = broadcast(0.0, top)
    for k in range(len(scores)):
        weights[k] = where(chosen, weights[k], 1.0)
        found += weights[k]
    own, found = 1.0 / own, (1.0 - share) / found
    for k in range(len(scores)):
        mixed[k] = maximum(own * mixed[k] - found * weights[k], _DISTRUST * share * own * mixed[k])
        rest += mixed[k]
    rest = share / rest
    for k in range(len(scores)):
        mixed[k] = rest * mixed[k] + found * weights[k]
    for k in range(min(len(scores), len(logits))):
        # Where `exp` has stopped falling, a strong prior must still show in full.
        is_plain = mixed[k] > 1e-20
        logit = log(where(is_plain, mixed[k], own * rest)) + where(is_plain, 0.0, scores[k] - top)
        logits[k] = where(chosen, logit, logits[k])


@inline
def _adopt(batch: Batch, group: int, vector: int, i: int, weights: Array, chosen: Mask) -> None:
    """Decide for the heaviest level, and take the estimate and variance from the weights."""
    levels, at = levels_of(batch, i), (group, vector, i)
    best, top = levels[0], weights[0]
    for k in range(1, len(levels)):
        best, top = where(weights[k] > top, levels[k], best), maximum(weights[k], top)
    shift = square = broadcast(0.0, top)
    for k in range(len(levels)):
        offset = levels[k] - best
        shift, square = shift + weights[k] * offset, square + weights[k] * offset * offset
    batch.mean[at] = where(chosen, best, batch.mean[at])
    batch.precision[at] = where(chosen, 0.0, batch.precision[at])
    batch.estimate[at] = where(chosen, best + shift, batch.estimate[at])
    batch.variance[at] = where(chosen, maximum(square - shift * shift, 0.0), batch.variance[at])
