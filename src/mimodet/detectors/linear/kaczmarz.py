"""The randomised Kaczmarz method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mimodet.engine.base import Detector
from mimodet.engine.estimate import Array, Estimate
from mimodet.modulation.constellation import Modulation
from mimodet.parts.options import Count

_REFINEMENTS = 4  # Up to a load of 1/2, they bring the variances within 4% of the solution.


@dataclass(frozen=True)
class Kaczmarz(Detector):
    """Randomised Kaczmarz towards the LMMSE estimate, without forming HᴴH.

    Boroujerdi, Haghighatshoar and Caire, "Low-Complexity Statistically Robust Precoder/Detector
    Computation for Massive MIMO Systems", 2018. Each step solves one of the equations
    Hᴴu + σ²x = Hᴴy, drawn by its power, while u = Hx.

    Options:
        iterations: each is as many steps as there are streams.
    """

    name = "kaczmarz"
    _spellings = ("rka",)

    iterations: Count = 10

    def detect(self, y: Array, H: Array, noise_var: Array, qam: Modulation, rng: Any) -> Estimate:
        matched, gains = H.conj().T @ y, np.linalg.norm(H, axis=0) ** 2
        powers = gains + noise_var
        u, x = np.zeros_like(y), np.zeros_like(matched)
        for i in rng.choice(len(x), self.iterations * len(x), p=powers / powers.sum()):
            step = (matched[i] - np.vdot(H[:, i], u) - noise_var * x[i]) / powers[i]
            u += step * H[:, i]
            x[i] += step
        unsolved = np.mean(abs((matched - H.conj().T @ u - noise_var * x) / powers) ** 2)

        # LMMSE's gains would need an inverse. Tse and Hanly's equation for large systems gives each
        # stream's variance from the powers alone, and is exact for one stream.
        gains = np.maximum(gains, 1e-6 * noise_var)
        variance = noise_var / gains
        for _ in range(_REFINEMENTS):
            left = gains * variance / (1 + variance)  # Of each stream's power, after filtering.
            variance = (noise_var + (left.sum() - left) / len(y)) / gains
        return Estimate((1 + variance) * x, variance + (1 + variance) ** 2 * unsolved)
