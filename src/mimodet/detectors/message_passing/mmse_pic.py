"""Soft interference cancellation."""

from dataclasses import dataclass

from mimodet.algebra.cholesky import factorise, new_factor, solve
from mimodet.engine.base import Extrinsic, LaneDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.beliefs import soften_vector, start_from_prior
from mimodet.inference.cavity import cavity, rounding_ceiling, rounding_floor
from mimodet.inference.unknowns import kind_of_unknowns, new_unknowns, unknown_of
from mimodet.lanes.arrays import Array, as_real, fill, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import maximum, minimum
from mimodet.parts.options import Count, Damping
from mimodet.runtime.compile import kernel
from mimodet.runtime.stopping import is_set


@dataclass(frozen=True)
class MMSEPIC(LaneDetector, Extrinsic):
    """MMSE parallel interference cancellation: subtract the others' soft symbols, then filter.

    One iteration without a prior is lmmse. Later ones take soft symbols from the posterior.

    Options:
        iterations: each costs a factorisation, half the size of EP's.
        damping: the weight kept on the old soft symbols and their variances.
    """

    name = "mmse-pic"
    _spellings = ("pic",)
    _needs = Needs.STATISTICS | Needs.ESTIMATE

    iterations: Count = 4
    damping: Damping = 0.0

    def _formula(self, steps: Steps) -> Formula:
        return steps.statistics.plus(vector=self.iterations * cost_of_cancelling(steps))

    def _detect(self, batch: Batch) -> None:
        _cancel(batch, kind_of_unknowns(batch), self.iterations, self.damping)


def cost_of_cancelling(steps: Steps) -> float:
    """Of one iteration."""
    return steps.factor(steps.is_real) + steps.product + steps.posterior + 6 * steps.n


@kernel
def _cancel(batch: Batch, kind: Array, iterations: int, damping: float) -> None:
    x = new_unknowns(batch, kind)
    groups, run, n = batch.mean.shape
    loading, inverse, noise = real_zeros(len(x), x), real_zeros(len(x), x), real_zeros(n, x)
    soft, variance, factor = real_zeros(n, x), real_zeros(n, x), new_factor(x)
    parts, is_complex = as_real(x), unknown_of(1, x) == 0
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            at = group, vector
            start_from_prior(batch, group, vector)
            fill(loading, 1.0)
            fill(x, 0.0)
            for iteration in range(iterations):
                if is_set(batch.stop):
                    return
                old = damping if iteration > 1 else 0.0
                for i in range(n):
                    soft[i] = old * soft[i] + (1.0 - old) * batch.estimate[at][i]
                    variance[i] = old * variance[i] + (1.0 - old) * batch.variance[at][i]
                for i in range(n):
                    j, diagonal = unknown_of(i, x), gram[i // 2, i // 2].real
                    noise[i] = maximum(batch.noise[at], rounding_floor(diagonal))
                    spread = maximum(variance[i] + variance[i ^ 1 if is_complex else i], 1e-20)
                    loading[j] = minimum(noise[i] / spread, rounding_ceiling(diagonal + noise[i]))
                    parts[i] = as_real(batch.matched[at])[i] + loading[j] * soft[i]
                factorise(factor, gram, loading, inverse)
                solve(factor, x)
                for i in range(n):
                    j = unknown_of(i, x)
                    seen, gain = cavity(parts[i], inverse[j], loading[j], loading[j] * soft[i])
                    batch.mean[at][i], batch.precision[at][i] = seen, 2.0 * gain / noise[i]
                soften_vector(batch, group, vector)
