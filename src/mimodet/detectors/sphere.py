"""The sphere decoder."""

from dataclasses import dataclass

import numpy as np

from mimodet.detectors.request import Numbers
from mimodet.detectors.scalar import Plain, ScalarDetector, note, plain
from mimodet.detectors.tree import Tree, branch_cost, new_tree, plant
from mimodet.kernels.batch import Batch
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.stopping import is_set
from mimodet.options import Count


@dataclass(frozen=True)
class Sphere(ScalarDetector):
    """Exact maximum likelihood, by a depth-first search in Schnorr-Euchner order.

    Its work grows exponentially with the size and the noise. Where the budget ends a search, the
    best vector so far is returned, `cut_short` says so, and there is a warning.

    Options:
        nodes: the budget for one vector. The first descent is always finished.
    """

    name = "sphere"
    _wanted = frozenset({"statistics", "candidates", "work", "cut_short"})

    nodes: Count = 1_000_000

    def _search(self, batch: Batch) -> None:
        _decode(plain(batch), self.nodes, _regularisation(batch))


def _regularisation(batch: Batch) -> float:
    """It strengthens the root, and weakens pruning by what it defers. Tall channels need none."""
    return min(1.0, batch.matched.shape[2] / batch.rx) ** 3


@kernel
def _decode(batch: Plain, budget: int, regularisation: float) -> None:
    groups, run, n = batch.mean.shape
    tree = new_tree(batch)
    numbers, steps = np.zeros((3, n), np.int64), np.zeros((4, n + 1), batch.mean.dtype)
    for group in range(groups):
        for vector in range(run):
            if is_set(batch.stop):
                return
            constant = plant(tree, batch, group, vector, regularisation)
            nodes = _descend(tree, batch, group, vector, constant, budget, numbers, steps)
            batch.work[group, vector], batch.cut_short[group, vector] = abs(nodes), nodes < 0


@inline
def _descend(
    tree: Tree,
    batch: Plain,
    group: int,
    vector: int,
    constant: float,
    budget: int,
    numbers: Numbers,
    steps: Numbers,
) -> int:
    """The nodes visited, negated if the budget ran out."""
    R, levels, alpha, n = tree.R, batch.levels, tree.alpha[0], len(tree.z)
    chosen, below, above = numbers[0], numbers[1], numbers[2]  # The next untried on either side.
    x, left, centre, partial = steps[0], steps[1], steps[2], steps[3]
    side, scale = len(levels), 1 / (levels[1] - levels[0])
    radius, depth, nodes, entering = np.inf, n - 1, 0, True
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
        if (nodes >= budget or is_set(batch.stop)) and radius < np.inf:
            return -nodes
        nodes += 1
        x[i] = levels[np.uint64(chosen[i])]
        partial[i] = partial[depth + 1] + branch_cost(left[i], R[i, i], x[i], alpha, levels[0])
        inside = partial[i] < radius
        if depth == 0 and (inside or batch.logits.shape[3]):
            note(batch, group, vector, tree.order, chosen, partial[0] + constant)
            radius = min(radius, partial[0])
        entering = inside and depth > 0
        depth += -1 if entering else 1
    return nodes
