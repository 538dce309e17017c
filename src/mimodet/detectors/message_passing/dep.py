"""Expectation propagation over sub-arrays."""

from dataclasses import dataclass

import numpy as np

from mimodet.engine.base import Extrinsic
from mimodet.engine.estimate import Array, Estimate
from mimodet.modulation.constellation import Modulation
from mimodet.parts.options import Count, Damping

_USUAL_SUBARRAYS = 4


@dataclass(frozen=True)
class DEP(Extrinsic):
    """Decentralised EP: each sub-array filters its own antennas, and a centre combines the beliefs.

    Wang, Kosasih, Wen, Jin and Hardjawana, "Expectation Propagation Detector for Extra-Large Scale
    Massive MIMO", 2020. A message is a vector of means with one precision for all streams.

    Options:
        subarrays: of neighbouring antennas. By default 4, or one for each antenna if that is fewer.
        iterations: exchanges between the sub-arrays and the centre.
        damping: the weight kept on the centre's old messages.
    """

    name = "dep"

    subarrays: Count | None = None
    iterations: Count = 6
    damping: Damping = 0.0

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        if (self.subarrays or 0) > rx:
            raise ValueError(f"dep: subarrays is {self.subarrays}, but there are {rx} antennas")

    def detect(
        self, y: Array, H: Array, noise_var: Array, qam: Modulation, prior: Array
    ) -> Estimate:
        (rx, tx), eps = H.shape, np.finfo(y.dtype).eps
        rows = np.array_split(np.arange(rx), min(self.subarrays or _USUAL_SUBARRAYS, rx))
        local = [(H[r].conj().T @ H[r], H[r].conj().T @ y[r]) for r in rows]
        # Outside these limits, rounding would swamp the difference of two precisions.
        least, most = 4 * eps * rx * tx, rx / eps**0.4
        noise = np.maximum(noise_var, least)

        # The centre's message to each sub-array is a precision τ and the mean γ times τ.
        x, variances = qam.posterior(np.zeros(tx, complex), np.inf, prior)
        tau = np.stack([np.clip(1 / variances.mean(), least / noise, most / noise)] * len(rows))
        pull = tau[:, None] * x
        for _ in range(self.iterations):
            etas, pushes = [], []  # The sub-arrays' answers, in the same form.
            for c, (gram, matched) in enumerate(local):
                inverse = np.linalg.inv(gram + noise * tau[c] * np.eye(tx))
                omega = tx / (noise * np.trace(inverse).real)
                etas.append(np.maximum(omega - tau[c], eps * omega))
                pushes.append(omega * (inverse @ (matched + noise * pull[c])) - pull[c])
            eta, push = np.stack(etas), np.stack(pushes)

            seen, spread = push.sum(0) / eta.sum(), 1 / eta.sum()
            x, variances = qam.posterior(seen, spread, prior)
            omega = np.minimum(1 / variances.mean(), most / noise)
            new = np.where(omega - eta > least / noise, 1 - self.damping, 0)  # If it is proper.
            tau = tau + new * (omega - eta - tau)
            pull = pull + new[:, None] * (omega * x - push - pull)
        return Estimate(seen, spread)
