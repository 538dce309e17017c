"""Metropolis-Hastings along a preconditioned gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mimodet.engine.base import Detector
from mimodet.engine.estimate import Array, Estimate
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import QAM, square_qam
from mimodet.parts.options import Count, Positive


@dataclass(frozen=True)
class MHGD(Detector):
    """Markov chains that propose a damped Newton step, plus a random walk, rounded to the points.

    Gowda, Krishnamurthy and Belogolovy, "Metropolis-Hastings Random Walk along the Gradient Descent
    Direction for MIMO Detection", 2021. All chains start at LMMSE's decision, and the output is the
    best vector that any of them has proposed.

    Options:
        chains: that run side by side.
        iterations: the proposals of each chain.
        walk: a factor on the random walk's step. By default (8/tx)^(1/3).
    """

    name = "mhgd"

    chains: Count = 16
    iterations: Count = 8
    walk: Positive | None = None

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        square_qam(self.name, qam)

    def detect(self, y: Array, H: Array, noise_var: Array, qam: QAM, rng: Any) -> Estimate:
        (rx, tx), half_gap = H.shape, (qam.levels[1] - qam.levels[0]) / 2
        gram, matched = H.conj().T @ H, H.conj().T @ y
        noise = np.maximum(noise_var, 4 * np.finfo(y.dtype).eps * rx * tx)
        lmmse = np.linalg.inv(gram + noise * np.eye(tx))
        newton = np.linalg.inv(gram + noise / half_gap**2 * np.eye(tx))
        # The walk has the correlations of the Newton step's error, and unit variances.
        shape = np.linalg.cholesky(newton) / np.sqrt(2 * newton.diagonal().real)[:, None]

        def visit(z: Array) -> tuple[Array, Array, Array]:
            """For each row: the nearest points x, the gradient Hᴴ(y − Hx), and ‖y − Hx‖²."""
            x = qam.points[qam.nearest(z)]
            gradient = matched - x @ gram.T
            cost = np.vdot(y, y).real - np.vecdot(x, matched + gradient).real
            return x, gradient, np.maximum(cost, 0)

        x, gradient, cost = best, _, least = visit((lmmse @ matched)[None])
        for _ in range(self.iterations):
            direction = gradient @ newton.T
            curvature = np.vecdot(direction, direction @ gram.T).real
            rate = np.vecdot(direction, gradient).real / np.maximum(curvature, 1e-30)
            step = (self.walk or (8 / tx) ** (1 / 3)) * np.maximum(half_gap, np.sqrt(cost) / rx)
            white = rng.standard_normal((self.chains, 2 * tx)).view(complex)
            proposal = x + rate[:, None] * direction + step[:, None] * (white @ shape.T)
            new_x, new_gradient, new_cost = visit(proposal)

            best = np.where((new_cost < least)[:, None], new_x, best)
            least = np.minimum(new_cost, least)
            accepted = new_cost < cost + noise * rng.exponential(size=self.chains)
            x, cost = np.where(accepted[:, None], new_x, x), np.where(accepted, new_cost, cost)
            gradient = np.where(accepted[:, None], new_gradient, gradient)

        # LLRs come from each stream as seen with the others cancelled, unless that would change it.
        x = best[np.argmin(least)]
        seen = x + (matched - gram @ x) / (gram.diagonal().real + noise)
        mean = np.where(qam.points[qam.nearest(seen)] == x, seen, x)
        return Estimate(mean, np.maximum(noise, least.min() / rx) * lmmse.diagonal().real)
