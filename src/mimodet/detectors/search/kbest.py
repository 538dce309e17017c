"""K-best search."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mimodet.arrays import Numbers
from mimodet.detectors.search.tree import Tree, branch_cost, new_tree, prepare_tree
from mimodet.engine.scalar import ScalarBatch, ScalarDetector, as_scalars, record_candidate
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.stopping import is_set
from mimodet.limits import check_memory
from mimodet.modulation.qam import QAM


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

    def check(self, rx: int, tx: int, qam: QAM) -> None:
        check_memory(f"kbest with k={self.k}", self.k * (64 * tx + 16 * len(qam.levels)))

    def _search(self, batch: Batch) -> None:
        _search(as_scalars(batch), self.k)


@inline
def _select_least(costs: Numbers, k: int, kept: Numbers) -> int:
    """Write the places of the k least costs, found by bisection on their bits, and count them."""
    keys = costs.view(np.int32)
    low, high = np.int32(-1), np.int32(2**31 - 1)  # Positive floats sort as integers do.
    while len(keys) > k and high > low + 1:
        middle, count = np.int32((low + high) >> 1), np.int32(0)
        for j in range(len(keys)):
            count = np.int32(count + np.int32(keys[j] <= middle))
        low, high = (middle, high) if count < k else (low, middle)
        if count == k:
            break
    found = 0
    for j in range(len(keys)):
        kept[np.uint64(found)] = j
        found += keys[j] < high
    for j in range(len(keys) if found < k else 0):
        if keys[j] == high and found < k:
            kept[found], found = j, found + 1
    return found


class Paths(NamedTuple):
    """Room for a search, and afterwards its leaves."""

    cost: Numbers  # [k]
    parent: Numbers  # [n, k] at the depth above
    number: Numbers  # [n, k] of the level taken
    worst: Numbers  # [n] the highest cost kept at each depth; infinite where all were kept
    left: Numbers  # [2, k, n] z less the part of the levels taken; depths alternate between two
    scratch: Numbers  # [3, room], where room is k·levels
    keys: Numbers  # [room] the children's costs in single precision, to select by
    kept: Numbers  # [room + 1] the children that survive


@inline
def new_paths(batch: ScalarBatch, k: int) -> Paths:
    n, room, real = batch.mean.shape[2], k * len(batch.levels), batch.mean.dtype
    return Paths(
        np.empty(k, real),
        np.empty((n, k), np.uint32),
        np.empty((n, k), np.uint8),
        np.empty(n, real),
        np.empty((2, k, n), real),
        np.empty((3, max(room, n)), real),
        np.empty(room, np.float32),
        np.empty(room + 1, np.uint32),
    )


@kernel
def search_breadth_first(paths: Paths, tree: Tree, levels: Numbers, prior: Numbers, k: int) -> int:
    """Search with k paths, and return the number of leaves. `prior` is [n, levels or 0]."""
    n, count = len(tree.z), 1
    paths.cost[0], paths.left[n % 2, 0] = 0, tree.z
    for depth in range(n - 1, -1, -1):
        children = _expand(paths, tree, levels, prior, depth, count)
        survivors = _select_least(paths.keys[:children], k, paths.kept)
        _extend(paths, tree, levels, depth, count, survivors)
        paths.worst[depth] = paths.cost[:survivors].max() if children > k else np.inf
        count = survivors
    return count


@inline
def _expand(
    paths: Paths, tree: Tree, levels: Numbers, prior: Numbers, depth: int, parents: int
) -> int:
    """Each path's partial cost with each level. Path p with level m is child m·parents + p."""
    costs, heads, cost = paths.scratch[0], paths.scratch[1], paths.cost
    alpha, pivot, left = tree.alpha[0], tree.R[depth, depth], paths.left[(depth + 1) % 2]
    for p in range(parents):
        heads[p] = left[p, depth]
    for m in range(len(levels)):
        children, level, largest = costs[m * parents :], levels[m], levels[0]
        for p in range(parents):
            children[p] = cost[p] + branch_cost(heads[p], pivot, level, alpha, largest)
        for p in range(parents if prior.shape[1] else 0):
            children[p] -= alpha * prior[tree.order[depth], m]
    for j in range(parents * len(levels)):
        paths.keys[j] = costs[j]
    return parents * len(levels)


@inline
def _extend(
    paths: Paths, tree: Tree, levels: Numbers, depth: int, parents: int, survivors: int
) -> None:
    """Make the kept children the new paths, and cancel their levels from the depths below."""
    old, new = paths.left[(depth + 1) % 2], paths.left[depth % 2]
    costs, column, kept = paths.scratch[0], paths.scratch[2], paths.kept
    for j in range(depth):
        column[j] = tree.R[j, depth]
    for p in range(survivors):
        m, source = divmod(kept[p], np.uint32(parents))
        paths.cost[p], paths.parent[depth, p], paths.number[depth, p] = costs[kept[p]], source, m
        level = levels[m]
        for j in range(depth):
            new[p, j] = old[source, j] - level * column[j]


@inline
def backtrack(paths: Paths, leaf: int, numbers: Numbers) -> None:
    """The levels on the way to a leaf, by depth."""
    for depth in range(len(numbers)):
        numbers[depth], leaf = paths.number[depth, leaf], int(paths.parent[depth, leaf])


@kernel
def _search(batch: ScalarBatch, k: int) -> None:
    groups, run, n = batch.mean.shape
    tree, paths, numbers = new_tree(batch), new_paths(batch, k), np.arange(n)
    no_prior = np.empty((n, 0), batch.mean.dtype)
    for group in range(groups):
        for vector in range(run):
            if is_set(batch.stop):
                return
            constant = prepare_tree(tree, batch, group, vector, 1.0)
            leaves = search_breadth_first(paths, tree, batch.levels, no_prior, k)
            best = np.argmin(paths.cost[:leaves])
            for leaf in range(leaves):
                if leaf == best or batch.logits.shape[3]:
                    backtrack(paths, leaf, numbers)
                    record_candidate(
                        batch, group, vector, tree.order, numbers, paths.cost[leaf] + constant
                    )
