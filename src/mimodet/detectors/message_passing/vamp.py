"""Vector approximate message passing."""

from dataclasses import dataclass

import numpy as np

from mimodet.engine.base import Extrinsic
from mimodet.engine.estimate import Array, Denoised
from mimodet.engine.rounding import epsilon, least_loading, most_loading
from mimodet.lanes.batch import Needs
from mimodet.modulation.constellation import Modulation
from mimodet.parts.options import Count, Damping


@dataclass(frozen=True)
class VAMP(Extrinsic):
    """Vector AMP, also known as OAMP: EP with one variance for all coordinates.

    Rangan, Schniter and Fletcher, "Vector Approximate Message Passing", 2019, Algorithm 3. One
    decomposition of HᴴH serves all iterations, and all vectors on a channel.

    Options:
        iterations: each costs about two products with HᴴH.
        damping: the weight kept on the prior's old mean and variance.
    """

    name = "vamp"
    _spellings = ("oamp",)
    _needs = Needs.ESTIMATE

    iterations: Count = 10
    damping: Damping = 0.3  # 0.1 to 0.3 are level at 96×48 and 32×32; 0 fails on kronecker.

    def detect(
        self, y: Array, H: Array, noise_var: Array, qam: Modulation, prior: Array
    ) -> Denoised:
        gram, matched, tx = H.conj().T @ H, H.conj().T @ y, H.shape[1]
        least = least_loading(power := np.trace(gram).real)
        noise = np.maximum(noise_var, least)
        most = most_loading(power / tx + noise / 2)
        r2, variances = qam.posterior(np.zeros(tx, complex), np.inf, prior)
        v2 = variances.mean()  # Variances stand for the paper's precisions, as v = 1/γ.
        for _ in range(self.iterations):
            # LMMSE takes x to be CN(r2, v2). Its divergence is α2.
            loading = np.clip(noise / v2, least, most)
            inverse = np.linalg.inv(gram + loading * np.eye(tx))
            x2 = inverse @ (matched + loading * r2)
            alpha2 = loading * np.trace(inverse).real / tx
            gain = 1 / np.maximum(1 - alpha2, epsilon(y))
            r1, v1 = r2 + gain * (x2 - r2), noise / loading * alpha2 * gain

            # The denoiser, whose divergence is α1. A prior that would be improper is not taken.
            x1, variances = qam.posterior(r1, v1, prior)
            alpha1 = variances.mean() / v1
            new = np.where(alpha1 < 0.99, 1 - self.damping, 0)
            gain = 1 / np.maximum(1 - alpha1, 0.01)
            r2 = r2 + new * ((x1 - alpha1 * r1) * gain - r2)
            v2 = v2 + new * (v1 * alpha1 * gain - v2)
        return Denoised(r1, v1, symbols=x1, error=variances)
