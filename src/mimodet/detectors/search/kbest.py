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
    scratch: Numbers  # [3, room]
    keys: Numbers
    kept: Numbers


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
    cost, parent, number, worst, left, scratch, keys, kept = paths
    costs, heads, column = scratch[0], scratch[1], scratch[2]
    n, alpha, count = len(tree.z), tree.alpha[0], 1
    cost[0], left[n % 2, 0] = 0, tree.z
    for depth in range(n - 1, -1, -1):
        old, new, pivot = left[(depth + 1) % 2], left[depth % 2], tree.R[depth, depth]
        for p in range(count):
            heads[p] = old[p, depth]
        for m in range(len(levels)):
            children, level, largest = costs[m * count :], levels[m], levels[0]
            for p in range(count):
                children[p] = cost[p] + branch_cost(heads[p], pivot, level, alpha, largest)
            for p in range(count if prior.shape[1] else 0):
                children[p] -= alpha * prior[tree.order[depth], m]
        parents, offered = np.uint32(count), count * len(levels)
        for j in range(offered):
            keys[j] = costs[j]
        count = _select_least(keys[:offered], k, kept)
        for j in range(depth):
            column[j] = tree.R[j, depth]
        worst[depth] = 0 if offered > k else np.inf
        for p in range(count):
            m, source = divmod(kept[p], parents)
            cost[p], parent[depth, p], number[depth, p] = costs[kept[p]], source, m
            worst[depth], level = max(worst[depth], cost[p]), levels[m]
            for j in range(depth):
                new[p, j] = old[source, j] - level * column[j]
    return count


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
