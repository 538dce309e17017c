"""The sphere decoder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mimodet.arrays import Numbers
from mimodet.detectors.search.tree import Tree, branch_cost, new_tree, prepare_tree
from mimodet.engine.scalar import ScalarBatch, ScalarDetector, as_scalars, record_candidate
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.stopping import is_set
from mimodet.options import Count


@dataclass(frozen=True)
class Sphere(ScalarDetector):
    """Exact maximum likelihood, by a depth-first search in Schnorr-Euchner order.

    LLRs are exact max-log within ±clip, from a second search for each bit's best rival. Work grows
    exponentially with the size, the noise and `clip`. Where the budget ends a search, the best so
    far is returned, `cut_short` says so, and there is a warning.

    Options:
        nodes: the budget for one vector. The first descent is always finished.
    """

    name = "sphere"
    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.WORK | Needs.CUT_SHORT
    _is_systematic = True

    nodes: Count = 1_000_000

    def _search(self, batch: Batch) -> None:
        _decode(as_scalars(batch), self.nodes, _regularisation(batch), self.clip)


def _regularisation(batch: Batch) -> float:
    """It strengthens the root, and weakens pruning by what it defers. Tall channels need none."""
    return min(1.0, batch.matched.shape[2] / batch.rx) ** 3


class _Radii(NamedTuple):
    """The cost that a leaf must stay below to matter. Rows are depths in the tree."""

    of_level: Numbers  # [n, levels] for what it says about the bits of this level
    below: Numbers  # [n + 1] the largest for any level at the depths under this one
    above: Numbers  # [n + 1] the largest for the levels chosen from this depth up


@kernel
def _decode(batch: ScalarBatch, budget: int, regularisation: float, clip: float) -> None:
    groups, run, n = batch.mean.shape
    tree, real = new_tree(batch), batch.mean.dtype
    numbers, steps = np.zeros((3, n), np.int64), np.zeros((4, n + 1), real)
    radii = _Radii(np.zeros((n, len(batch.levels))), np.zeros(n + 1), np.zeros(n + 1))
    for group in range(groups):
        for vector in range(run):
            if is_set(batch.stop):
                return
            constant = prepare_tree(tree, batch, group, vector, regularisation)
            at, spent, is_cut = (group, vector), 0, False
            # The ML vector comes first, so that asking for LLRs changes no decision.
            for is_soft in range(2 if batch.logits.shape[3] else 1):
                reach = is_soft * clip * batch.noise[at]
                nodes, is_cut = _search_depth_first(
                    tree, batch, at, constant, budget - spent, reach, radii, numbers, steps
                )
                spent += nodes
                if is_cut:
                    break
            batch.work[at], batch.cut_short[at] = spent, is_cut


@inline
def _tighten(radii: _Radii, costs: Numbers, order: Numbers, limit: float, chosen: Numbers) -> None:
    """From the least `costs` [n, levels] so far. A level's bits are the Gray code of its number."""
    n, side = costs.shape
    radii.of_level[:], radii.below[0], radii.above[n] = -np.inf, -np.inf, -np.inf
    for depth in range(n):
        own, radius, mask = costs[order[depth]], radii.of_level[depth], 1
        while mask < side:
            zero = one = limit
            for k in range(side):
                if (k ^ k >> 1) & mask:
                    one = min(one, own[k])
                else:
                    zero = min(zero, own[k])
            for k in range(side):
                radius[k] = max(radius[k], one if (k ^ k >> 1) & mask else zero)
            mask *= 2
        radii.below[depth + 1] = max(radii.below[depth], radius.max())
    for depth in range(n - 1, -1, -1):
        radii.above[depth] = max(radii.above[depth + 1], radii.of_level[depth, chosen[depth]])


@inline
def _search_depth_first(
    tree: Tree,
    batch: ScalarBatch,
    at: tuple[int, int],
    constant: float,
    budget: int,
    reach: float,
    radii: _Radii,
    numbers: Numbers,
    steps: Numbers,
) -> tuple[int, bool]:
    """The nodes visited, and whether the budget ran out.

    With no `reach`, it looks for the best vector. Otherwise it looks for each bit's best rival
    among the vectors that cost at most so much more.
    """
    R, levels, alpha, n = tree.R, batch.levels, tree.alpha[0], len(tree.z)
    chosen, below, above = numbers[0], numbers[1], numbers[2]  # The next untried on either side.
    x, left, centre, partial = steps[0], steps[1], steps[2], steps[3]
    side, scale = len(levels), 1 / (levels[1] - levels[0])
    radius, depth, nodes, entering = np.inf, n - 1, 0, True
    if reach:
        chosen[:] = 0
        _tighten(radii, batch.logits[at], tree.order, batch.cost[at] + reach, chosen)
    while depth < n:
        i = np.uint64(depth)
        if entering:
            total = tree.z[i]
            for j in range(depth + 1, n):
                total -= R[i, np.uint64(j)] * x[np.uint64(j)]
            # A branch's cost is a parabola in the level, with its lowest point here.
            lowest = total * R[i, i] / max(R[i, i] * R[i, i] - alpha, 1e-6 * alpha)
            left[i], centre[i] = total, min(max((lowest - levels[0]) * scale, -1), side)
            below[i] = min(int(centre[i] + 1) - 1, side - 1)
            above[i] = below[i] + 1
        if above[i] >= side or (below[i] >= 0 and 2 * centre[i] <= below[i] + above[i]):
            chosen[i], below[i] = below[i], below[i] - 1
        else:
            chosen[i], above[i] = above[i], above[i] + 1
        if chosen[i] < 0:
            depth, entering = depth + 1, False
            continue
        if (nodes >= budget or is_set(batch.stop)) and batch.cost[at] < np.inf:
            return nodes, True
        nodes += 1
        x[i] = levels[np.uint64(chosen[i])]
        partial[i] = partial[depth + 1] + branch_cost(left[i], R[i, i], x[i], alpha, levels[0])
        inside = matters = partial[i] < radius
        if reach:
            radii.above[i] = max(radii.above[depth + 1], radii.of_level[i, chosen[i]])
            cost = partial[i] + constant
            matters = cost < max(radii.above[i], radii.below[i])
            inside = cost < max(radii.above[depth + 1], radii.below[depth + 1])  # Or a sibling may.
        if depth == 0 and matters:
            record_candidate(batch, at[0], at[1], tree.order, chosen, partial[0] + constant)
            radius = partial[0]
            if reach:
                _tighten(radii, batch.logits[at], tree.order, batch.cost[at] + reach, chosen)
        entering = matters and depth > 0
        if entering:
            depth -= 1
        elif not inside or (depth == 0 and not reach):
            depth += 1
    return nodes, False
