"""The sphere decoder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors.search.tree import (
    Tree,
    branch_costs,
    cost_of_tree,
    new_tree,
    prepare_tree,
    take_branch,
)
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.scalar import ScalarBatch, ScalarDetector, record_candidate
from mimodet.inference.alphabet import MASK
from mimodet.lanes.batch import Needs
from mimodet.parts.options import Count
from mimodet.runtime.compile import inline, kernel
from mimodet.runtime.stopping import is_set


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
    _spellings = ("ml", "mld", "sd", "spheredecoder")
    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.WORK | Needs.CUT_SHORT
    _is_systematic = True

    nodes: Count = 1_000_000

    def _searching(self, steps: Steps) -> Formula:
        return steps.statistics.plus(*cost_of_tree(steps))

    def _search_lane(self, batch: ScalarBatch) -> None:
        _decode(batch, self.nodes, _regularisation(batch), self.clip)


def _regularisation(batch: ScalarBatch) -> float:
    """It strengthens the root, and weakens pruning by what it defers. Tall channels need none."""
    return min(1.0, batch.matched.shape[2] / batch.rx) ** 3


class _Path(NamedTuple):
    """Where the search stands, by depth."""

    chosen: Numbers  # [n] the levels' numbers
    x: Numbers  # [n] the levels
    partial: Numbers  # [n + 1] the cost from the root down to here
    untried: Numbers  # [n, levels] what each level would add; infinite once it was tried


class _Radii(NamedTuple):
    """The cost that a leaf must stay below to matter. Rows are depths in the tree."""

    of_level: Numbers  # [n, levels] for what it says about the bits of this level
    below: Numbers  # [n + 1] the largest for any level at the depths under this one
    above: Numbers  # [n + 1] the largest for the levels chosen from this depth up


@kernel
def _decode(batch: ScalarBatch, budget: int, regularisation: float, clip: float) -> None:
    groups, run, n = batch.mean.shape
    tree, real = new_tree(batch), batch.mean.dtype
    path = _Path(np.arange(n), np.zeros(n, real), np.zeros(n + 1, real), tree.bias.copy())
    radii = _Radii(np.zeros(batch.labels.shape), np.zeros(n + 1), np.zeros(n + 1))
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
                    tree, batch, at, constant, budget - spent, reach, radii, path
                )
                spent += nodes
                if is_cut:
                    break
            batch.work[at], batch.cut_short[at] = spent, is_cut


@inline
def _tighten(
    radii: _Radii, tree: Tree, batch: ScalarBatch, costs: Numbers, limit: float, chosen: Numbers
) -> None:
    """From the least `costs` [n, levels] so far."""
    n = len(costs)
    radii.of_level[:], radii.below[0], radii.above[n] = -np.inf, -np.inf, -np.inf
    for depth in range(n):
        i, radius, size = tree.order[depth], radii.of_level[depth], tree.branches[depth]
        masks = batch.layout[i, MASK] + 0
        while masks:
            mask, zero, one = masks & -masks, limit, limit
            for k in range(size):
                if batch.labels[i, k] & mask:
                    one = min(one, costs[i, k])
                else:
                    zero = min(zero, costs[i, k])
            for k in range(size):
                radius[k] = max(radius[k], one if batch.labels[i, k] & mask else zero)
            masks -= mask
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
    path: _Path,
) -> tuple[int, bool]:
    """The nodes visited, and whether the budget ran out.

    With no `reach`, it looks for the best vector. Otherwise it looks for each bit's best rival
    among the vectors that cost at most so much more.
    """
    (chosen, x, partial, untried), n = path, len(tree.z)
    radius, depth, nodes, entering = np.inf, n - 1, 0, True
    spent = 0
    if reach:
        chosen[:] = 0
        _tighten(radii, tree, batch, batch.logits[at], batch.cost[at] + reach, chosen)
    while depth < n:
        if tree.span[depth] == 0:  # On the way up, past a tied coordinate.
            depth += 1
        i, last = np.uint64(depth), depth + 1 - tree.span[depth]
        if entering:
            branch_costs(tree, depth, x, untried[i])
            spent += tree.span[i] * (n - 1 - depth + 2 * tree.branches[i])
        best, least = 0, untried[i, 0]
        for m in range(1, tree.branches[i]):
            cost = untried[i, np.uint64(m)]
            best, least = m if cost < least else best, min(cost, least)
        if least == np.inf:
            depth, entering = depth + 1, False
            continue
        if (nodes >= budget or is_set(batch.stop)) and batch.cost[at] < np.inf:
            break
        nodes, untried[i, np.uint64(best)] = nodes + 1, np.inf
        take_branch(tree, depth, best, x, chosen)
        partial[np.uint64(last)] = cost = partial[depth + 1] + least
        inside = matters = cost < radius
        if reach:
            radii.above[last] = max(radii.above[depth + 1], radii.of_level[i, best])
            matters = cost + constant < max(radii.above[last], radii.below[last])
            # Or a sibling may.
            inside = cost + constant < max(radii.above[depth + 1], radii.below[depth + 1])
        if last == 0 and matters:
            record_candidate(batch, at[0], at[1], tree.order, chosen, cost + constant)
            radius = cost
            if reach:
                _tighten(radii, tree, batch, batch.logits[at], batch.cost[at] + reach, chosen)
        entering = matters and last > 0
        if entering:
            depth = last - 1
        elif not inside or (last == 0 and not reach):
            depth += 1
    batch.spent[at] += spent
    return nodes, depth < n
