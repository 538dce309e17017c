"""K-best search."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mimodet.arrays import Numbers
from mimodet.detectors.search.tree import Tree, branch, new_tree, prepare_tree
from mimodet.engine.scalar import ScalarBatch, ScalarDetector, record_candidate
from mimodet.kernels.batch import Needs
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.stopping import is_set
from mimodet.limits import check_memory
from mimodet.modulation.alphabet import alphabet_of
from mimodet.modulation.constellation import Modulation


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
        check_memory(
            f"kbest with k={self.k}", self.k * (64 * tx + 16 * alphabet_of(qam, tx).most_levels)
        )

    def _search_lane(self, batch: ScalarBatch) -> None:
        _search(batch, self.k)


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
    scratch: Numbers  # [5, room], where room is k·levels
    keys: Numbers  # [room] the children's costs in single precision, to select by
    kept: Numbers  # [room + 1] the children that survive


@inline
def new_paths(batch: ScalarBatch, k: int) -> Paths:
    n, room, real = batch.mean.shape[2], k * batch.labels.shape[1], batch.mean.dtype
    return Paths(
        np.empty(k, real),
        np.empty((n, k), np.uint32),
        np.empty((n, k), np.uint16),
        np.empty(n, real),
        np.empty((2, k, n), real),
        np.empty((5, max(room, n)), real),
        np.empty(room, np.float32),
        np.empty(room + 1, np.uint32),
    )


@kernel
def search_breadth_first(paths: Paths, tree: Tree, k: int) -> int:
    """Search with k paths, and return the number of leaves."""
    depth, count, side = len(tree.z) - 1, 1, 0
    paths.cost[0], paths.left[side, 0], paths.worst[:] = 0, tree.z, np.inf
    while depth >= 0:
        children = _expand(paths, tree, paths.left[side], depth, count)
        survivors = _select_least(paths.keys[:children], k, paths.kept)
        _extend(paths, tree, side, depth, count, survivors)
        if children > k:
            paths.worst[depth] = paths.cost[:survivors].max()
        depth, count, side = depth - tree.span[depth], survivors, 1 - side
    return count


@inline
def _expand(paths: Paths, tree: Tree, left: Numbers, depth: int, parents: int) -> int:
    """Each path's partial cost with each level. Path p with level m is child m·parents + p."""
    costs, heads, below, cost = paths.scratch[0], paths.scratch[1], paths.scratch[2], paths.cost
    for p in range(parents):
        heads[p], below[p] = left[p, depth], left[p, max(depth - 1, 0)]
    for m in range(tree.branches[depth]):
        children, (aim, aim_below, bias) = costs[m * parents :], branch(tree, depth, m)
        for p in range(parents):
            children[p] = cost[p] + bias + (heads[p] - aim) * (heads[p] - aim)
        for p in range(parents if tree.span[depth] == 2 else 0):
            children[p] += (below[p] - aim_below) * (below[p] - aim_below)
    for j in range(parents * tree.branches[depth]):
        paths.keys[j] = costs[j]
    return parents * tree.branches[depth]


@inline
def _extend(paths: Paths, tree: Tree, side: int, depth: int, parents: int, survivors: int) -> None:
    """Make the kept children the new paths, and cancel their levels from the depths below."""
    old, new, kept, rest = (
        paths.left[side],
        paths.left[1 - side],
        paths.kept,
        depth + 1 - tree.span[depth],
    )
    costs, column, tied_column = paths.scratch[0], paths.scratch[3], paths.scratch[4]
    for j in range(rest):
        column[j], tied_column[j] = tree.R[j, depth], tree.R[j, rest]
    for p in range(survivors):
        m, source = divmod(kept[p], np.uint32(parents))
        paths.cost[p], paths.parent[depth, p], paths.number[depth, p] = costs[kept[p]], source, m
        level = tree.levels[depth, m]
        for j in range(rest):
            new[p, j] = old[source, j] - level * column[j]
        if rest < depth:
            paths.parent[rest, p], paths.number[rest, p], level = p, m, tree.levels[rest, m]
            for j in range(rest):
                new[p, j] -= level * tied_column[j]


@inline
def backtrack(paths: Paths, leaf: int, numbers: Numbers) -> None:
    """The levels on the way to a leaf, by depth."""
    for depth in range(len(numbers)):
        numbers[depth], leaf = paths.number[depth, leaf], int(paths.parent[depth, leaf])


@kernel
def _search(batch: ScalarBatch, k: int) -> None:
    groups, run, n = batch.mean.shape
    tree, paths, numbers = new_tree(batch), new_paths(batch, k), np.arange(n)
    for group in range(groups):
        for vector in range(run):
            if is_set(batch.stop):
                return
            constant = prepare_tree(tree, batch, group, vector, 1.0)
            leaves = search_breadth_first(paths, tree, k)
            best = np.argmin(paths.cost[:leaves])
            for leaf in range(leaves):
                if leaf == best or batch.logits.shape[3]:
                    backtrack(paths, leaf, numbers)
                    record_candidate(
                        batch, group, vector, tree.order, numbers, paths.cost[leaf] + constant
                    )
