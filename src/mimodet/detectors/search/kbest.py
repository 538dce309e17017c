"""K-best search. It takes one vector at a time, and the lanes hold that vector's paths."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mimodet.common.arrays import Numbers
from mimodet.common.limits import check_memory
from mimodet.detectors.search.tree import Tree, branch, cost_of_tree, new_tree, prepare_tree
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.scalar import ScalarBatch, ScalarDetector, record_candidate
from mimodet.lanes.arrays import set_window, width, window
from mimodet.lanes.batch import Needs
from mimodet.lanes.maths import (
    broadcast,
    count_bits,
    exp,
    first_lane,
    lane_bits,
    lowest_bit,
    maximum,
    min_lanes,
    minimum,
    squared,
    sum_lanes,
)
from mimodet.lanes.simd import where
from mimodet.modulation.alphabet import alphabet_of
from mimodet.modulation.constellation import Modulation
from mimodet.runtime.compile import inline, kernel, step
from mimodet.runtime.stopping import is_set


@dataclass(frozen=True)
class KBest(ScalarDetector):
    """Breadth-first search that keeps the best k paths, on a sorted, regularised QR decomposition.

    It works on the real model, and takes more streams than antennas too.

    Options:
        k: paths kept at each depth.
    """

    name = "kbest"
    _needs = Needs.STATISTICS | Needs.CANDIDATES
    _is_systematic = True
    soft_revision = 1

    k: Annotated[int, Field(ge=1, le=1 << 20)] = 64

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        per_path = 40 * tx + 8 * alphabet_of(qam, tx).most_levels + 256
        check_memory(f"kbest with k={self.k}", self.k * per_path)

    def _searching(self, steps: Steps) -> Formula:
        return steps.statistics.plus(*cost_of_tree(steps))

    def _search_lane(self, batch: ScalarBatch) -> None:
        _search(batch, self.k)


class Paths(NamedTuple):
    """Room for a search, and afterwards its leaves. Rows have room for a last, partial window."""

    cost: Numbers  # [k]
    parent: Numbers  # [n, k] at the depth above
    ends: Numbers  # [n, levels] paths are sorted by the level taken: where those of each end
    left: Numbers  # [2, k, n] z less the part of the levels taken; depths alternate between two
    heads: Numbers  # [2, k] of that, the entries at the next depth and at a tied one below it
    children: Numbers  # [levels · k] their costs
    taken: Numbers  # [3, n] R's column at a depth, that at a tied one, and a level's part of z


class Beam(NamedTuple):
    """Which children a depth keeps."""

    most: int
    enough: int  # Choosing between `enough` and `most` is quicker than choosing an exact number.
    reach: float  # None that costs so much more than the best. If finite, the loss is measured.


@inline
def new_paths(batch: ScalarBatch, k: int) -> Paths:
    (n, levels), real = batch.labels.shape, batch.mean.dtype
    lanes = width(np.empty(0, real))
    room, row = _whole(k, lanes), _whole(n, lanes)
    return Paths(
        np.empty(room, real),
        np.empty((n, k), np.uint32),
        np.empty((n, levels), np.uint32),
        np.empty((2, k, row), real),
        np.zeros((2, room), real),
        np.empty(levels * room, real),
        np.zeros((3, row), real),
    )


@inline
def _whole(count: int, lanes: int) -> int:
    return (count + lanes - 1) & -lanes


@step
def search_breadth_first(paths: Paths, tree: Tree, beam: Beam) -> tuple[int, float, int]:
    """The number of leaves, the product over all depths of the share of weight that was kept, and
    the multiplications.

    A path weighs exp(−cost/α).
    """
    n, count, side, share = len(tree.z), 1, 0, 1.0
    depth, paths.cost[0], spent = n - 1, 0, 0
    for j in range(paths.left.shape[2]):
        paths.left[0, 0, j] = tree.z[j] if j < n else 0
    paths.heads[0, 0], paths.heads[1, 0] = tree.z[n - 1], tree.z[n - 2]
    while depth >= 0:
        parents = _whole(count, width(paths.cost))
        least, most = _expand(paths, tree, depth, count, parents)
        children, top = parents * tree.branches[depth], min(most, least + beam.reach)
        low, high, ties = _choose(paths.children, children, least, top, beam)
        if high < most and beam.reach < np.inf:
            share *= _share_below(paths.children, children, least, high, 1 / tree.alpha[0])
            spent += 2 * count * tree.branches[depth]
        spent += tree.branches[depth] * tree.span[depth] * (count + 1 + depth)
        count = _extend(paths, tree, side, depth, parents, low, high, ties)
        depth, side = depth - tree.span[depth], 1 - side
    return count, share, spent


@inline
def _expand(paths: Paths, tree: Tree, depth: int, count: int, parents: int) -> tuple[float, float]:
    """Path p with level m is child m·parents + p. Returns the least and the highest cost."""
    for p in range(np.uint64(count), np.uint64(parents)):
        paths.cost[p] = np.inf
    least = broadcast(np.inf, window(paths.cost, 0))
    most = broadcast(0.0, least)
    for m in range(tree.branches[depth]):
        aim, aim_below, bias = branch(tree, depth, m)
        for p in range(0, parents, width(paths.cost)):
            cost = window(paths.cost, p) + bias + squared(window(paths.heads, p) - aim)
            if tree.span[depth] == 2:
                cost += squared(window(paths.heads, len(paths.cost) + p) - aim_below)
            set_window(paths.children, m * parents + p, cost)
            least, most = minimum(cost, least), maximum(where(cost < np.inf, cost, 0.0), most)
    return first_lane(min_lanes(least)), -first_lane(min_lanes(-most))


@inline
def _choose(
    costs: Numbers, count: int, least: float, top: float, beam: Beam
) -> tuple[float, float, int]:
    """By bisection: keep all costs up to `low`, and so many of those that tie just above it."""
    real = costs.dtype.type
    low, high, limit, below = real(least * 0.99 - 1e-30), real(top), real(top), 0
    while True:
        found = 0
        for j in range(0, count, width(costs)):
            found += count_bits(lane_bits(window(costs, j) <= limit))
        if found <= beam.most and (found >= beam.enough or limit == high):
            return limit, limit, 0
        low, high, below = (limit, high, found) if found < beam.most else (low, limit, below)
        limit = real(0.5 * low + 0.5 * high)
        if not low < limit < high:
            return low, high, beam.most - below


@inline
def _share_below(costs: Numbers, count: int, least: float, limit: float, scale: float) -> float:
    kept = total = broadcast(0.0, window(costs, 0))
    for j in range(0, count, width(costs)):
        weight = exp((least - window(costs, j)) * scale)
        kept, total = kept + where(window(costs, j) <= limit, weight, 0.0), total + weight
    return first_lane(sum_lanes(kept) / sum_lanes(total))


@inline
def _extend(
    paths: Paths,
    tree: Tree,
    side: int,
    depth: int,
    parents: int,
    low: float,
    high: float,
    ties: int,
) -> int:
    """Make the chosen children the new paths, and cancel their levels from the depths below."""
    (cost, parent, ends, left, heads, children, taken), at = paths, np.uint64
    rest, lanes, (_, k, row) = depth + 1 - tree.span[depth], width(cost), left.shape
    for j in range(at(rest)):
        taken[0, j], taken[1, j] = tree.R[j, at(depth)], tree.R[j, at(rest)]
    count, head, below = 0, at(max(rest - 1, 0)), at(max(rest - 2, 0))
    for m in range(tree.branches[depth]):
        level, tied = tree.levels[at(depth), at(m)], tree.levels[at(rest), at(m)] * (rest < depth)
        for j in range(0, rest, lanes):
            set_window(taken, 2 * row + j, level * window(taken, j) + tied * window(taken, row + j))
        for first in range(0, parents, 64):
            chosen = 0
            for p in range(first, min(first + 64, parents), lanes):
                chosen |= lane_bits(window(children, m * parents + p) <= high) << p - first
            while chosen:
                p, chosen = first + lowest_bit(chosen), chosen & chosen - 1
                own = children[at(m * parents + p)]
                if own > low:
                    if ties == 0:
                        continue
                    ties -= 1
                old, new = (side * k + p) * row, ((1 - side) * k + count) * row
                for j in range(0, rest, lanes):
                    set_window(left, new + j, window(left, old + j) - window(taken, 2 * row + j))
                cost[at(count)], parent[at(rest), at(count)] = own, p
                heads[0, at(count)] = left[at(side), at(p), head] - taken[2, head]
                if tree.span[head] == 2:
                    heads[1, at(count)] = left[at(side), at(p), below] - taken[2, below]
                count += 1
        ends[at(rest), at(m)] = count
    return count


@inline
def backtrack(paths: Paths, tree: Tree, leaf: int, numbers: Numbers) -> None:
    """The levels on the way to a leaf, by depth."""
    for depth in range(np.uint64(len(numbers))):
        if tree.span[depth] == 2:
            numbers[depth] = numbers[depth - np.uint64(1)]
            continue
        m = 0
        for k in range(np.uint64(tree.branches[depth] - 1)):
            m += leaf >= paths.ends[depth, k]
        numbers[depth], leaf = m, int(paths.parent[depth, np.uint64(leaf)])


@inline
def sum_leaves(paths: Paths, tree: Tree, leaves: int, least: float, marginals: Numbers) -> float:
    """Write the leaves' weight at each level of each coordinate, and return the total.

    A leaf that costs `least` weighs 1.
    """
    weights, side, at = paths.heads, 0, np.uint64
    room, n = weights.shape[1], len(tree.z)
    for p in range(0, leaves, width(weights)):
        set_window(weights, p, exp((least - window(paths.cost, p)) * (1 / tree.alpha[0])))
    for depth in range(n):
        if tree.span[depth] == 2:
            continue
        owner = depth + (tree.span[depth] == 0)
        above = paths.ends[owner + 1, tree.branches[owner + 1] - 1] if owner + 1 < n else 1
        for p in range(0, above, width(weights)):
            set_window(weights, (1 - side) * room + p, 0.0)
        start = at(0)
        for m in range(at(tree.branches[depth])):
            total, end = weights.dtype.type(0), at(paths.ends[at(depth), m])
            for p in range(start, end):
                weight = weights[at(side), p]
                weights[at(1 - side), paths.parent[at(depth), p]] += weight
                total += weight
            marginals[at(tree.order[owner]), m], start = total, end
        side = 1 - side
    return weights[side, 0]


@inline
def least_cost(paths: Paths, leaves: int) -> float:
    least = paths.cost[0]
    for p in range(np.uint64(leaves)):
        least = min(least, paths.cost[p])
    return least


@kernel
def _search(batch: ScalarBatch, k: int) -> None:
    groups, run, n = batch.mean.shape
    tree, paths, numbers = new_tree(batch), new_paths(batch, k), np.arange(n)
    for group in range(groups):
        for vector in range(run):
            if is_set(batch.stop):
                return
            constant = prepare_tree(tree, batch, group, vector, 1.0)
            leaves, _, spent = search_breadth_first(paths, tree, Beam(k, k, np.inf))
            batch.spent[group, vector] = spent
            best = np.argmin(paths.cost[:leaves])
            for leaf in range(leaves):
                if leaf == best or batch.logits.shape[3]:
                    backtrack(paths, tree, leaf, numbers)
                    record_candidate(
                        batch, group, vector, tree.order, numbers, paths.cost[leaf] + constant
                    )
