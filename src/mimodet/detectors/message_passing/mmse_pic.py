"""Soft interference cancellation."""

from dataclasses import dataclass

from mimodet.engine.base import Extrinsic, LaneDetector
from mimodet.kernels.alphabet import moments
from mimodet.kernels.arrays import Array, as_complex, fill, real_zeros, zeros
from mimodet.kernels.batch import Batch, Needs, set_stream
from mimodet.kernels.cavity import cavity, rounding_ceiling, rounding_floor
from mimodet.kernels.cholesky import factorise, new_factor, solve
from mimodet.kernels.compile import inline, kernel
from mimodet.kernels.maths import broadcast, maximum, minimum
from mimodet.kernels.stopping import is_set
from mimodet.options import Count, Damping


@dataclass(frozen=True)
class MMSEPIC(LaneDetector, Extrinsic):
    """MMSE parallel interference cancellation: subtract the others' soft symbols, then filter.

    One iteration without a prior is lmmse. Later ones take soft symbols from the posterior.

    Options:
        iterations: each costs a factorisation, half the size of EP's.
        damping: the weight kept on the old soft symbols and their variances.
    """

    name = "mmse-pic"
    _needs = Needs.STATISTICS | Needs.ESTIMATE

    iterations: Count = 4
    damping: Damping = 0.0

    def _detect(self, batch: Batch) -> None:
        _cancel(batch, self.iterations, self.damping)


@inline
def _soften(batch: Batch, group: int, vector: int, variance: Array, new: float) -> None:
    """Move the soft symbols, in `batch.estimate`, and their variances towards the beliefs."""
    x = batch.estimate[group, vector]
    for stream in range(len(x) // 2):
        variance[stream] *= 1.0 - new
        for i in range(2 * stream, 2 * stream + 2):
            at = group, vector, i
            mean, part = moments(
                batch.mean[at], batch.precision[at], batch.levels, batch.logits[at]
            )
            x[i] += new * (mean - x[i])
            variance[stream] += new * part


@kernel
def _cancel(batch: Batch, iterations: int, damping: float) -> None:
    groups, run, tx = batch.matched.shape
    x = zeros(batch.gram.shape[1], batch.gram)
    loading, inverse = real_zeros(len(x), x), real_zeros(len(x), x)
    variance, noise, factor = real_zeros(tx, x), real_zeros(tx, x), new_factor(x)
    tiny = broadcast(1e-20, batch.levels[0])
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            soft = as_complex(batch.estimate[group, vector])
            for array in (batch.mean, batch.precision, batch.estimate):
                fill(array[group, vector], 0.0)
            fill(loading, 1.0)
            fill(x, 0.0)
            for iteration in range(iterations + 1):
                if is_set(batch.stop):
                    return
                damped = 1 < iteration < iterations
                _soften(batch, group, vector, variance, 1.0 - damping if damped else 1.0)
                if iteration == iterations:
                    break
                for i in range(tx):
                    noise[i] = maximum(batch.noise[group, vector], rounding_floor(gram[i, i]))
                    ceiling = rounding_ceiling(gram[i, i].real + noise[i])
                    loading[i] = minimum(noise[i] / maximum(variance[i], tiny), ceiling)
                    x[i] = batch.matched[group, vector, i] + loading[i] * soft[i]
                factorise(factor, gram, loading, inverse)
                solve(factor, x)
                for i in range(tx):
                    seen, gain = cavity(x[i], inverse[i], loading[i], loading[i] * soft[i])
                    set_stream(batch, group, vector, i, seen, noise[i] / gain)
