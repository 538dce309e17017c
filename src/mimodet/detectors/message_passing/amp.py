"""Approximate message passing."""

from dataclasses import dataclass

from mimodet.engine.base import Extrinsic, LaneDetector
from mimodet.kernels.arrays import as_complex, as_real, fill, real_zeros
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.beliefs import soften_vector, start_from_prior
from mimodet.kernels.cavity import rounding_floor
from mimodet.kernels.compile import kernel
from mimodet.kernels.maths import broadcast, maximum
from mimodet.kernels.products import inner, multiply
from mimodet.options import Count, Damping


@dataclass(frozen=True)
class AMP(LaneDetector, Extrinsic):
    """Approximate message passing with the posterior-mean denoiser (LAMA), on the Gram matrix.

    It assumes many independent entries in H, and fails on correlated or small channels.

    Options:
        iterations: each costs one product with HᴴH.
        damping: the weight kept on the old estimate, residual and variance.
    """

    name = "amp"
    _spellings = ("lama",)
    _needs = Needs.STATISTICS | Needs.ESTIMATE

    iterations: Count = 20
    damping: Damping = 0.2

    def _detect(self, batch: Batch) -> None:
        _pass_messages(batch, self.iterations, self.damping)


@kernel
def _pass_messages(batch: Batch, iterations: int, damping: float) -> None:
    groups, run, n = batch.mean.shape
    levels = batch.levels
    zero = broadcast(0.0, levels[0])
    gain, product = real_zeros(n, levels), real_zeros(n, levels)
    smooth_x, score = real_zeros(n, levels), real_zeros(n, levels)  # score = Hᴴ·residual/τ
    for group in range(groups):
        gram = batch.gram[group]
        for i in range(n):
            gain[i] = maximum(gram[i // 2, i // 2].real, rounding_floor(zero))
        for vector in range(run):
            at = group, vector
            matched, x, variance = (
                as_real(batch.matched[at]),
                batch.estimate[at],
                batch.variance[at],
            )
            noise, interference = maximum(batch.noise[at], rounding_floor(zero + n)), zero
            start_from_prior(batch, group, vector)
            fill(score, 0.0)
            for iteration in range(iterations):
                new = 1.0 - damping if iteration else 1.0
                interference += new * (inner(gain, variance) * (1 / batch.rx) - interference)
                tau = interference + noise
                multiply(gram, as_complex(x), as_complex(product))
                for i in range(n):
                    onsager = interference * score[i]
                    score[i] += new * ((matched[i] - product[i] + onsager) / tau - score[i])
                    smooth_x[i] = smooth_x[i] + new * (x[i] - smooth_x[i]) if iteration else x[i]
                    batch.mean[group, vector, i] = smooth_x[i] + tau * score[i] / gain[i]
                    batch.precision[group, vector, i] = 2.0 * gain[i] / tau
                soften_vector(batch, group, vector)
