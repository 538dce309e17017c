"""Box-constrained least squares."""

from dataclasses import dataclass

from mimodet.algebra.cholesky import factorise, invert, new_factor
from mimodet.algebra.products import multiply
from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.beliefs import levels_of
from mimodet.inference.chain import curvature
from mimodet.lanes.arrays import as_complex, as_real, copy, fill, real_zeros, zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import any_lane, broadcast, clip, maximum, minimum
from mimodet.lanes.simd import where
from mimodet.parts.options import Count, NonNegative, Positive
from mimodet.runtime.compile import kernel
from mimodet.runtime.stopping import is_set

_RELAXATION = 1.6


@dataclass(frozen=True)
class Box(CandidateDetector):
    """The least ‖y − Hx‖² with each coordinate between its outermost levels, by over-relaxed ADMM.

    The estimate is that solution. It takes one inverse for each channel.

    Options:
        iterations: the most that are run. Each costs one product with a matrix.
        tolerance: stop once an iteration moves no coordinate further than this.
        penalty: ADMM's ρ for each stream, in units of its ‖h‖². It changes only the convergence.
    """

    name = "box"
    _spellings = ("admm",)
    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.ESTIMATE | Needs.WORK

    iterations: Count = 200
    tolerance: NonNegative = 1e-4
    penalty: Positive = 0.15

    def _searching(self, steps: Steps) -> Formula:
        return steps.statistics.plus(steps.inverse, work=steps.product + 2 * steps.n)

    def _search(self, batch: Batch) -> None:
        _alternate(batch, self.iterations, self.tolerance, self.penalty)


@kernel
def _alternate(batch: Batch, iterations: int, tolerance: float, penalty: float) -> None:
    groups, run, n = batch.mean.shape
    solved = zeros(batch.gram.shape[1], batch.gram)
    x, factor, resolvent = as_real(solved), new_factor(solved), zeros(batch.gram[0].shape, solved)
    rho, inverse = real_zeros(len(solved), x), real_zeros(len(solved), x)
    low, high, dual, right = real_zeros(n, x), real_zeros(n, x), real_zeros(n, x), real_zeros(n, x)
    for i in range(n):
        levels = levels_of(batch, i)
        low[i] = high[i] = levels[0]
        for k in range(len(levels)):
            low[i], high[i] = minimum(levels[k], low[i]), maximum(levels[k], high[i])
    for group in range(groups):
        for j in range(len(rho)):
            rho[j] = penalty * curvature(batch.gram[group], 2 * j)
        factorise(factor, batch.gram[group], rho, inverse)
        invert(factor, solved, resolvent)
        for vector in range(run):
            matched, z = as_real(batch.matched[group, vector]), batch.estimate[group, vector]
            for array in (x, z, dual):
                fill(array, 0.0)
            going = broadcast(1.0, x[0])
            for _ in range(iterations):
                for i in range(n):
                    right[i] = matched[i] + rho[i >> 1] * (z[i] - dual[i])
                multiply(resolvent, as_complex(right), solved)
                moved = broadcast(0.0, going)
                for i in range(n):
                    free = z[i] + _RELAXATION * (x[i] - z[i]) + dual[i]
                    moved = maximum(abs(x[i] - z[i]), moved)
                    z[i] = where(going > 0.0, clip(free, low[i], high[i]), z[i])
                    dual[i] = where(going > 0.0, free - z[i], dual[i])
                batch.work[group, vector] += going
                going = where(moved > tolerance, going, 0.0)
                if not any_lane(going > 0.0) or is_set(batch.stop):
                    break
            copy(batch.mean[group, vector], z)
