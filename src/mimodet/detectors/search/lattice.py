"""Detection in a reduced basis of the channel's lattice."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from mimodet.common.arrays import Numbers
from mimodet.detectors.search.tree import new_tree, prepare_tree
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.scalar import ScalarBatch, ScalarDetector
from mimodet.inference.alphabet import GRID, KIND
from mimodet.lanes.batch import Needs
from mimodet.modulation.alphabet import alphabet_of
from mimodet.modulation.constellation import Modulation
from mimodet.runtime.compile import inline, kernel
from mimodet.runtime.stopping import is_set


@dataclass(frozen=True)
class Lattice(ScalarDetector):
    """LLL reduction of the regularised channel, then successive cancellation in the new basis.

    It works on the real model, and a point outside the constellation is clipped to it. It reaches
    ML's diversity. The points must form an even grid, as those of square QAM and BPSK do.

    Options:
        delta: δ of the Lovász condition. More gives a better basis, for more swaps.
    """

    name = "lattice"
    _spellings = ("lll", "lr", "lrsic")
    _needs = Needs.STATISTICS | Needs.CANDIDATES
    _spends_per_channel = True

    delta: Annotated[float, Field(gt=0.25, lt=1)] = 0.75

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        if (alphabet_of(qam, tx).layout[:, KIND] != GRID).any():
            raise ValueError(
                f"lattice takes square QAM and BPSK, but qam is {qam}; sic and auto take any"
            )

    def _searching(self, steps: Steps) -> Formula:
        return steps.statistics.plus(
            steps.cholesky(True) + steps.product / 2, 4 * steps.product + 2 * steps.n
        )

    def _search_lane(self, batch: ScalarBatch) -> None:
        _detect(batch, self.delta)


@kernel
def _detect(batch: ScalarBatch, delta: float) -> None:
    """With x = lowest + step·u for whole numbers u, the cost is ‖target − Bu‖², with B = R·step."""
    groups, run, size = batch.mean.shape
    tree, lowest, spent = new_tree(batch), np.zeros(size), 0
    # Row j holds basis vector j, and then that vector in terms of the old ones.
    basis, step, target = np.zeros((size, 2 * size)), np.zeros(size), np.zeros((2, size))
    for group in range(groups):
        for vector in range(run):
            if is_set(batch.stop):
                return
            alpha = tree.alpha[0]
            prepare_tree(tree, batch, group, vector, 1.0)
            n = int(np.count_nonzero(tree.branches > 1))  # The others are zero, and come last.
            if vector == 0 or alpha != tree.alpha[0]:
                basis[:] = 0
                for j in range(n):
                    step[j], basis[j, size + j] = tree.levels[j, 1] - tree.levels[j, 0], 1
                    for i in range(j + 1):
                        basis[j, i] = tree.R[i, j] * step[j]
                spent = _reduce(basis, n, delta, batch.stop)
            batch.spent[group, vector] = spent
            target[:] = 0
            for j in range(size):
                lowest[tree.order[j]] = tree.levels[j, 0]
            for j in range(n):  # Bᵀ·target, which the reduction's rotations leave alone.
                i = tree.order[j]
                own = batch.matched[group, vector, i >> 1, i & 1] - tree.alpha[0] * lowest[i]
                for other in range(size):
                    own -= tree.gram[i, other] * lowest[other]
                target[0, j] = step[j] * own
            _nearest_plane(basis, n, target[0], target[1])
            for j in range(size):
                batch.mean[group, vector, tree.order[j]] = (
                    tree.levels[j, 0] + step[j] * target[0, j]
                )


@inline
def _reduce(basis: Numbers, n: int, delta: float, stop: int) -> int:
    """Lenstra, Lenstra and Lovász, on a triangular basis that rotations keep so.

    Returns the multiplications.
    """
    k, spent = 1, 0
    while k < n and not is_set(stop):
        a, b, before = basis[k, k - 1], basis[k, k], basis[k - 1, k - 1]
        a -= np.rint(a / before) * before
        spent += 6
        if not delta * before * before > a * a + b * b:
            k += 1
            continue
        # Reducing a vector changes no decision, so it waits for a swap, to keep the numbers small.
        for j in range(k - 1, -1, -1):
            if abs(basis[k, j]) > 0.5 * abs(basis[j, j]):
                times, own, other = np.rint(basis[k, j] / basis[j, j]), basis[k], basis[j]
                spent += 2 + j + n
                for i in range(len(own)):
                    own[i] -= times * other[i]
        for i in range(basis.shape[1]):
            basis[k, i], basis[k - 1, i] = basis[k - 1, i], basis[k, i]
        cosine, sine = a / np.sqrt(a * a + b * b), b / np.sqrt(a * a + b * b)
        for j in range(k - 1, n):
            upper, lower = basis[j, k - 1], basis[j, k]
            basis[j, k - 1], basis[j, k] = (
                cosine * upper + sine * lower,
                cosine * lower - sine * upper,
            )
        spent += 3 + 4 * (n - k + 1)
        basis[k - 1, k], k = 0, max(k - 1, 1)
    return spent


@inline
def _nearest_plane(basis: Numbers, n: int, u: Numbers, target: Numbers) -> None:
    """Babai's point. `u` comes as Bᵀ·target for the old basis, and leaves as the point in that."""
    size = len(u)
    for j in range(n):  # The target in the rotated space, by forward substitution.
        total, vector, terms = 0.0, basis[j, :size], basis[j, size:]
        for i in range(size):
            total += terms[i] * u[i] - vector[i] * target[i]
        target[j] = total / basis[j, j]
    u[:] = 0
    for j in range(n - 1, -1, -1):
        times = np.rint(target[j] / basis[j, j])
        vector, terms = basis[j, :size], basis[j, size:]
        for i in range(size):
            target[i] -= times * vector[i]
            u[i] += times * terms[i]
