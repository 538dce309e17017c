"""The tree that the sphere decoder and K-best search.

Each coordinate has a Gaussian site, with a loading dᵢ and a centre cᵢ. With RᵀR = HᵀH + diag(d),
Rᵀz = Hᵀy + d·c, and mᵢ the largest distance of coordinate i's levels from its centre,

    ‖y − Hx‖² = constant + Σᵢ (zᵢ − Σⱼ Rᵢⱼxⱼ)² + dᵢ(mᵢ² − (xᵢ − cᵢ)²).

So the regularised factor, which exists for any shape of H, still gives the exact ML metric, and
each term is positive. R is that of a sorted QR decomposition of H stacked on diag(√d). The sites
stand in for the coordinates that a path has not fixed yet. Plain ones have d = α and c = 0.

Term i needs only xᵢ to xₙ₋₁. So a search fixes the coordinates from depth n − 1, the root, down to
depth 0, the leaves. A path's partial cost is the sum of its terms, and can only grow. A tied
coordinate lies just below its leading one, and one branch fixes both.
"""

from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.scalar import ScalarBatch, real_gram
from mimodet.inference.alphabet import KIND, LEADING, SIZE, START, TIED
from mimodet.runtime.compile import inline, step


class Tree(NamedTuple):
    gram: Numbers  # [n, n] HᵀH
    R: Numbers  # [n, n], of which the upper triangle counts
    order: Numbers  # [n] the coordinate at each depth; the search starts from the last
    z: Numbers  # [n]
    alpha: Numbers  # [1]
    loading: Numbers  # [n] by coordinate
    centre: Numbers  # [n] likewise
    # By depth:
    branches: Numbers  # [n] how many levels there are
    span: Numbers  # [n] how many depths a branch fixes: 1, or 2 with a tied coordinate; 0 at that
    levels: Numbers  # [n, levels]
    largest: Numbers  # [n] d·m², of the coordinates that a branch fixes
    bias: Numbers  # [n, levels] d(m² − (x − c)²), and what a prior adds


def cost_of_tree(steps: Steps) -> Formula:
    """Of R and of z."""
    return Formula(steps.cholesky(True) + 2 * steps.levels, steps.product / 2 + 2 * steps.n)


@inline
def new_tree(batch: ScalarBatch) -> Tree:
    n, real = batch.mean.shape[2], batch.mean.dtype
    gram, R = np.zeros((n, n), real), np.zeros((n, n), real)
    z, alpha, largest = np.zeros(n, real), np.full(1, -1.0, real), np.zeros(n, real)
    branches, span = np.zeros(n, np.int64), np.zeros(n, np.int64)
    levels, bias = np.zeros(batch.labels.shape, real), np.zeros(batch.labels.shape, real)
    sites = np.zeros(n, real), np.zeros(n, real)
    return Tree(gram, R, np.arange(n), z, alpha, *sites, branches, span, levels, largest, bias)


@inline
def _subtract(target: Numbers, source: Numbers, factor: float) -> None:
    for j in range(len(target)):
        target[j] -= factor * source[j]


@inline
def prepare_tree(
    tree: Tree, batch: ScalarBatch, group: int, vector: int, regularisation: float
) -> float:
    """Set R and z for a vector, with plain sites and α = regularisation·σ². Gives the constant."""
    old = tree.alpha[0]
    set_alpha(tree, batch, group, regularisation * batch.noise[group, vector])
    tree.loading[:] = tree.alpha[0]
    # Vectors that share a channel and a noise level share R.
    return grow_tree(tree, batch, group, vector, vector == 0 or tree.alpha[0] != old)


@step
def grow_tree(tree: Tree, batch: ScalarBatch, group: int, vector: int, is_new: bool) -> float:
    """As `prepare_tree`, for the tree's own sites."""
    (gram, R, order, z, _, loading, centre), n = tree[:7], len(tree.z)
    if is_new:
        real_gram(batch.gram[group], n, gram)
        _sorted_qr(tree, batch.layout)
        _lay_out_branches(tree, batch)
    constant = batch.energy[group, vector]
    for depth in range(n):
        j = np.uint64(order[depth])
        z[depth] = batch.matched[group, vector, j >> 1, j & 1] + loading[j] * centre[j]
        constant += loading[j] * centre[j] ** 2 - tree.largest[depth]
    for i in range(n):  # Rᵀz = Hᵀy + d·c, by forward substitution.
        z[i] /= R[i, i]
        _subtract(z[i + 1 :], R[i, i + 1 :], z[i])
        constant -= z[i] ** 2
    return constant


@inline
def set_alpha(tree: Tree, batch: ScalarBatch, group: int, alpha: float) -> None:
    """It stays large enough for the strongest column to feel it, and too small to drown it."""
    strongest = 1e-6
    for i in range(len(tree.z) // 2):
        strongest = max(strongest, batch.gram[group, i, i, 0])
    tree.alpha[0] = max(min(alpha, 100 * strongest), 8 * np.finfo(tree.z.dtype).eps * strongest)


@inline
def _lay_out_branches(tree: Tree, batch: ScalarBatch) -> None:
    for depth in range(len(tree.z)):
        layout, i = batch.layout, tree.order[depth]
        start, size, kind = layout[i, START], layout[i, SIZE], layout[i, KIND]
        tree.branches[depth], tree.largest[depth] = size, 0
        tree.span[depth] = 0 if kind == TIED else 2 if kind == LEADING else 1
        for m in range(size):
            tree.levels[depth, m] = batch.levels[start + m]
        for m in range(size if tree.span[depth] else 0):
            tree.bias[depth, m] = _site_cost(tree, depth, m)
            if kind == LEADING:
                tree.bias[depth, m] += _site_cost(tree, depth - 1, m)
            tree.largest[depth] = max(tree.largest[depth], tree.bias[depth, m])
        for m in range(size):
            tree.bias[depth, m] = tree.largest[depth] - tree.bias[depth, m]


@inline
def _site_cost(tree: Tree, depth: int, m: int) -> float:
    i = np.uint64(tree.order[depth])
    return tree.loading[i] * (tree.levels[depth, m] - tree.centre[i]) ** 2


@inline
def _next_column(i: int, free: int, order: Numbers, left: Numbers, layout: Numbers) -> int:
    """The weakest of the `free` first ones. A tied coordinate comes just before its leader."""
    if i >= free:
        return i
    # A stream's two axes are often equally weak, and rounding must not choose between them.
    place, least = i, left[i]
    for j in range(np.uint64(i), np.uint64(free)):
        least = min(least, left[j])
    while place + 1 < free and left[place] > least + 1e-4 * abs(least):
        place += 1
    wanted = order[place] + (layout[order[place], KIND] == LEADING)
    if i and layout[order[i - 1], KIND] == TIED:
        wanted = order[i - 1] - 1
    while order[place] != wanted:
        place = place + 1 if place + 1 < free else i
    return place


@step
def _sorted_qr(tree: Tree, layout: Numbers) -> None:
    """R by Cholesky, row by row. The weakest column goes first, and the strongest to the root."""
    gram, R, order, left, _, loading = tree[:6]  # z's room holds what is left of each squared norm.
    n, free = len(R), 0
    for i in range(n):  # A coordinate with one level is known, and goes to the root.
        place = free if layout[i, SIZE] > 1 else n - 1 - i + free
        order[place], left[place], free = i, gram[i, i] + loading[i], free + (layout[i, SIZE] > 1)
    for i in range(n):
        weakest = _next_column(i, free, order, left, layout)
        order[i], order[weakest] = order[weakest], order[i]
        left[i], left[weakest] = left[weakest], left[i]
        for k in range(i):
            R[k, i], R[k, weakest] = R[k, weakest], R[k, i]
        R[i, i] = np.sqrt(max(left[i], loading[order[i]]))
        row, source, rest = R[i], gram[order[i]], range(np.uint64(i + 1), np.uint64(n))
        for j in rest:
            row[j] = source[np.uint64(order[j])]
        for k in range(0, i - 3, 4):  # Four rows per pass save most of the stores.
            a, b, c, d = R[k, i], R[k + 1, i], R[k + 2, i], R[k + 3, i]
            for j in rest:
                row[j] -= a * R[k, j] + b * R[k + 1, j] + c * R[k + 2, j] + d * R[k + 3, j]
        for k in range(i - i % 4, i):
            _subtract(row[i + 1 :], R[k, i + 1 :], R[k, i])
        scale = R.dtype.type(1 / R[i, i])
        for j in rest:
            row[j] *= scale
            left[j] -= row[j] * row[j]


@inline
def branch(tree: Tree, depth: int, m: int) -> tuple[float, float, float]:
    """What level m takes from z at this depth and at a tied one below, and its bias."""
    i, j, k = np.uint64(depth), np.uint64(depth + 1 - tree.span[depth]), np.uint64(m)
    below = tree.R[j, i] * tree.levels[i, k] + tree.R[j, j] * tree.levels[j, k]
    return tree.R[i, i] * tree.levels[i, k], below, tree.bias[i, k]


@inline
def branch_costs(tree: Tree, depth: int, x: Numbers, costs: Numbers) -> None:
    """What each level adds to the partial cost of the path x."""
    i, left = np.uint64(depth), _cancel_above(tree, depth, depth, x)
    for m in range(np.uint64(tree.branches[i])):
        miss = left - tree.R[i, i] * tree.levels[i, m]
        costs[m] = tree.bias[i, m] + miss * miss
    if tree.span[i] == 2:
        left = _cancel_above(tree, depth - 1, depth, x)
        for k in range(tree.branches[i]):
            costs[k] += (left - branch(tree, depth, k)[1]) ** 2


@inline
def _cancel_above(tree: Tree, row: int, depth: int, x: Numbers) -> float:
    """z of this row, less the part of the levels x above `depth`."""
    i, left = np.uint64(row), tree.z[np.uint64(row)]
    for j in range(np.uint64(depth + 1), np.uint64(len(tree.z))):
        left -= tree.R[i, j] * x[j]
    return left


@inline
def take_branch(tree: Tree, depth: int, m: int, x: Numbers, numbers: Numbers) -> None:
    for i in range(depth + 1 - tree.span[depth], depth + 1):
        x[np.uint64(i)], numbers[np.uint64(i)] = tree.levels[np.uint64(i), np.uint64(m)], m
