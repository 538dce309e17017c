"""Approximate message passing."""

from dataclasses import dataclass

import numpy as np

from mimodet.detectors.message_passing.basis import InBasis
from mimodet.engine.base import Extrinsic
from mimodet.engine.estimate import Array, Denoised
from mimodet.engine.rounding import epsilon
from mimodet.lanes.batch import Needs
from mimodet.modulation.constellation import Modulation
from mimodet.parts.options import Count, Damping


@dataclass(frozen=True)
class AMP(InBasis, Extrinsic):
    """Approximate message passing with the posterior-mean denoiser (LAMA), on the Gram matrix.

    It assumes many independent entries in H, and fails on correlated or small channels. HᴴH is
    the same in any basis, so in beams or svd each row of H gets a variance of its own instead, as
    in generalised AMP.

    Options:
        iterations: each costs one product with HᴴH.
        damping: the weight kept on the old estimate, residual and variance.
    """

    name = "amp"
    _spellings = ("lama",)
    _needs = Needs.ESTIMATE

    iterations: Count = 20
    damping: Damping = 0.2

    def detect(
        self, y: Array, H: Array, noise_var: Array, qam: Modulation, prior: Array
    ) -> Denoised:
        noise = np.maximum(noise_var, 8 * epsilon(y) * H.shape[1])
        x, variance = qam.posterior(np.zeros(H.shape[1], complex), np.inf, prior)
        interference = score = smooth_x = 0
        by_rows, least_gain = self.basis != "antennas", epsilon(y) ** 2
        power = abs(H) ** 2 if by_rows else np.maximum((H.conj().T @ H).diagonal().real, least_gain)
        for iteration in range(self.iterations):
            new = 1 - self.damping if iteration else 1
            smooth_x = smooth_x + new * (x - smooth_x)
            if by_rows:  # The score is the residual with its Onsager term, over its variance.
                interference = interference + new * (power @ variance - interference)
                weight = 1 / (interference + noise)
                score = score + new * ((y - H @ x + interference * score) * weight - score)
                spread = 1 / np.maximum(weight @ power, least_gain)
                seen = smooth_x + spread * (H.conj().T @ score)
            else:  # All rows have one variance, and the score is multiplied by Hᴴ.
                interference = interference + new * (power @ variance / len(y) - interference)
                total = interference + noise
                residual = H.conj().T @ y - (H.conj().T @ H) @ x
                score = (1 - new + new * interference / total) * score + new / total * residual
                spread = total * (1 / power)
                seen = smooth_x + spread * score
            x, variance = qam.posterior(seen, spread, prior)
        return Denoised(seen, spread, symbols=x, error=variance)
