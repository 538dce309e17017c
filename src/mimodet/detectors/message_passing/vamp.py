"""Vector approximate message passing."""

from dataclasses import dataclass

from mimodet.algebra.tridiagonal import solve_loaded, tridiagonalise, turn
from mimodet.engine.base import Extrinsic, LaneDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.beliefs import soften_vector, start_from_prior
from mimodet.inference.cavity import rounding_ceiling, rounding_floor
from mimodet.lanes.arrays import Array, as_complex, as_real, copy, real_zeros, zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import broadcast, clip, conj, epsilon, maximum
from mimodet.lanes.simd import Lanes, where
from mimodet.parts.options import Count, Damping
from mimodet.runtime.compile import inline, kernel
from mimodet.runtime.stopping import is_set


@dataclass(frozen=True)
class VAMP(LaneDetector, Extrinsic):
    """Vector AMP, also known as OAMP: EP with one variance for all coordinates.

    Rangan, Schniter and Fletcher, "Vector Approximate Message Passing", 2019. One decomposition of
    HᴴH serves all iterations, and all vectors on a channel.

    Options:
        iterations: each costs about two products with HᴴH.
        damping: the weight kept on the prior's old mean and variance.
    """

    name = "vamp"
    _spellings = ("oamp",)
    _needs = Needs.STATISTICS | Needs.ESTIMATE

    iterations: Count = 10
    damping: Damping = 0.3  # 0.1 to 0.3 are level at 96×48 and 32×32; 0 fails on kronecker.

    def _formula(self, steps: Steps) -> Formula:
        reduction = 8 * steps.tx**3 / 3 + 4 * steps.tx**2
        each = 2 * steps.product + steps.posterior + 20 * steps.n
        return steps.statistics.plus(reduction, steps.product + self.iterations * each)

    def _detect(self, batch: Batch) -> None:
        _alternate(batch, self.iterations, self.damping)


@inline
def _average(values: Array) -> Lanes:
    total = broadcast(0.0, values[0])
    for i in range(len(values)):
        total += values[i]
    return total * (1 / len(values))


@kernel
def _alternate(batch: Batch, iterations: int, damping: float) -> None:
    groups, run, tx = batch.matched.shape
    reduced, above = zeros(batch.gram[0].shape, batch.gram), zeros(tx, batch.gram)
    matched, prior, step = zeros(tx, above), zeros(tx, above), zeros(tx, above)
    r, scales = real_zeros(2 * tx, above), real_zeros(tx, above)
    for group in range(groups):
        tridiagonalise(batch.gram[group], reduced, above, step)
        for k in range(tx):
            scales[k] = reduced[k, k].real
        power = _average(scales)
        for vector in range(run):
            at = group, vector
            seen, x = batch.mean[at], batch.estimate[at]
            noise = 0.5 * maximum(batch.noise[at], rounding_floor(tx * power))
            least, most = rounding_floor(tx * power), rounding_ceiling(power + noise)
            copy(matched, batch.matched[at])
            turn(reduced, matched, False)
            start_from_prior(batch, group, vector)
            copy(r, x)
            v = _average(batch.variance[at])  # The LMMSE step takes x to be N(r, v).
            for _ in range(iterations):
                if is_set(batch.stop):
                    return
                # LMMSE: step = (HᵀH + s²/v)⁻¹·Hᵀ(y − Hr), and α is its divergence.
                copy(prior, as_complex(r))
                turn(reduced, prior, False)
                for k in range(tx):
                    step[k] = matched[k] - reduced[k, k].real * prior[k]
                for k in range(1, tx):
                    step[k - 1] -= above[k] * prior[k]
                    step[k] -= conj(above[k]) * prior[k - 1]
                loading = clip(noise / v, least, most)
                alpha = loading * solve_loaded(reduced, above, loading, step, scales) * (1 / tx)
                turn(reduced, step, True)
                gain = 1.0 / maximum(1.0 - alpha, epsilon(alpha))
                spread = noise / loading * alpha * gain
                for i in range(2 * tx):
                    seen[i] = r[i] + gain * as_real(step)[i]
                    batch.precision[group, vector, i] = 1.0 / spread
                # The denoiser, whose divergence is α in turn.
                soften_vector(batch, group, vector)
                alpha = _average(batch.variance[at]) / spread
                new = where(alpha < 0.99, broadcast(1.0 - damping, alpha), 0.0)
                gain = 1.0 / maximum(1.0 - alpha, 0.01)
                for i in range(2 * tx):
                    r[i] += new * ((x[i] - alpha * seen[i]) * gain - r[i])
                v += new * (spread * alpha * gain - v)
