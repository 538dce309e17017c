"""The tree that the sphere decoder and K-best search.

With RᵀR = HᵀH + αI and Rᵀz = Hᵀy, and m the largest level,

    ‖y − Hx‖² = constant + Σᵢ (zᵢ − Σⱼ Rᵢⱼxⱼ)² + α(m² − xᵢ²).

So the regularised factor, which exists for any shape of H, still gives the exact ML metric, and
each term is positive. R is that of a sorted QR decomposition of H stacked on √α·I.

Term i needs only xᵢ to xₙ₋₁. So a search fixes the coordinates from depth n − 1, the root, down to
depth 0, the leaves. A path's partial cost is the sum of its terms, and can only grow.
"""

from typing import NamedTuple

import numpy as np

from mimodet.arrays import Numbers
from mimodet.engine.scalar import ScalarBatch, real_gram
from mimodet.kernels.compile import inline, kernel


class Tree(NamedTuple):
    gram: Numbers  # [n, n] HᵀH
    R: Numbers  # [n, n], of which the upper triangle counts
    order: Numbers  # [n] the coordinate at each depth; the search starts from the last
    z: Numbers  # [n]
    alpha: Numbers  # [1]


@inline
def new_tree(batch: ScalarBatch) -> Tree:
    n, real = batch.mean.shape[2], batch.mean.dtype
    gram, R = np.zeros((n, n), real), np.zeros((n, n), real)
    return Tree(gram, R, np.arange(n), np.zeros(n, real), np.full(1, -1.0, real))


@inline
def _subtract(target: Numbers, source: Numbers, factor: float) -> None:
    for j in range(len(target)):
        target[j] -= factor * source[j]


@kernel
def prepare_tree(
    tree: Tree, batch: ScalarBatch, group: int, vector: int, regularisation: float
) -> float:
    """Set R and z for a vector, with α = regularisation·σ². Returns the constant."""
    (gram, R, order, z, alpha), n = tree, len(tree.z)
    old = alpha[0]
    alpha[0] = _within_rounding(regularisation * batch.noise[group, vector], batch.gram[group], n)
    if vector == 0 or alpha[0] != old:  # Vectors that share a channel and a noise level share R.
        real_gram(batch.gram[group], n, gram)
        _sorted_qr(tree)
    for i in range(n):
        z[i] = batch.matched[group, vector, order[i]]
    constant = batch.energy[group, vector] - n * alpha[0] * batch.levels[0] ** 2
    for i in range(n):  # Rᵀz = Hᵀy, by forward substitution.
        z[i] /= R[i, i]
        _subtract(z[i + 1 :], R[i, i + 1 :], z[i])
        constant -= z[i] ** 2
    return constant


@inline
def _within_rounding(alpha: float, gram: Numbers, n: int) -> float:
    """α, large enough for the strongest column to feel it, and too small to drown it."""
    strongest = 1e-6
    for i in range(n // 2):
        strongest = max(strongest, gram[i, i, 0])
    return max(min(alpha, strongest), 8 * np.finfo(gram.dtype).eps * strongest)


@kernel
def _sorted_qr(tree: Tree) -> None:
    """R by Cholesky, row by row. The weakest column goes first, and the strongest to the root."""
    gram, R, order, left, alpha = tree  # z's room holds what is left of each column's squared norm.
    n = len(R)
    for i in range(n):
        order[i], left[i] = i, gram[i, i]
    for i in range(n):
        weakest = i + np.argmin(left[i:])
        order[i], order[weakest] = order[weakest], order[i]
        left[i], left[weakest] = left[weakest], left[i]
        for k in range(i):
            R[k, i], R[k, weakest] = R[k, weakest], R[k, i]
        R[i, i] = np.sqrt(max(left[i], 0) + alpha[0])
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
def branch_cost(left: float, pivot: float, level: float, alpha: float, largest: float) -> float:
    """A term of the sum, where `left` is zᵢ less the part of the levels chosen above."""
    miss = left - pivot * level
    return miss * miss + alpha * (largest - level) * (largest + level)


@inline
def leaf_cost(x: Numbers, tree: Tree, levels: Numbers, prior: Numbers, sliced: Numbers) -> float:
    """The cost of the leaf nearest to x, less the constant. `sliced` is room for its levels."""
    alpha, cost = tree.alpha[0], 0.0
    for depth in range(len(x) - 1, -1, -1):
        i, left = tree.order[depth], tree.z[depth]
        m = min(max(round((x[i] - levels[0]) / (levels[1] - levels[0])), 0), len(levels) - 1)
        sliced[depth] = levels[m]
        for j in range(np.uint64(depth + 1), np.uint64(len(x))):
            left -= tree.R[depth, j] * sliced[j]
        cost += branch_cost(left, tree.R[depth, depth], levels[m], alpha, levels[0])
        cost -= alpha * prior[i, m] if prior.shape[1] else 0.0
    return cost
