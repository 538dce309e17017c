"""The Hubbard-Stratonovich detector."""

import math
from dataclasses import dataclass

import numpy as np

from mimodet.algebra.products import multiply
from mimodet.common.arrays import Numbers
from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.alphabet import MAX_MEAN
from mimodet.lanes.arrays import as_complex, as_real, fill, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import clip, tanh
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import check_qpsk
from mimodet.parts.options import Count, Positive
from mimodet.runtime.compile import kernel


@dataclass(frozen=True)
class HS(CandidateDetector):
    """Hubbard-Stratonovich: gradient steps on a local field, for overloaded QPSK.

    Takabe and Abe, "Hubbard-Stratonovich Detector for Simple Trainable MIMO Signal Detection",
    2023. The options are for ±1 symbols and CN(0, 1) entries; other scales are converted.

    Options:
        iterations: each costs one product with HᴴH.
        eta: the step size η. The paper's 0.1 suits about 32 antennas; more need less.
        lam: λ. The field grows by 1 + η/λ each time.
        beta: the inverse temperature β.
    """

    name = "hs"
    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.ESTIMATE

    iterations: Count = 30
    eta: Positive = 0.1
    lam: Positive = 1.0
    beta: Positive = 1.0

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        check_qpsk(self.name, qam)

    def _searching(self, steps: Steps) -> Formula:
        return steps.statistics.plus(
            vector=self.iterations * steps.n * (steps.n + 4) - steps.product
        )

    def _search(self, batch: Batch) -> None:
        layer = np.array([[1 + self.eta / self.lam, self.eta, self.beta]])
        relax(batch, layer, self.iterations)


@kernel
def relax(batch: Batch, layers: Numbers, iterations: int) -> None:
    """`layers` holds ζ, η and β for each iteration, and its last row serves all later ones."""
    groups, run, n = batch.mean.shape
    field, product = real_zeros(n, batch.levels), real_zeros(n, batch.levels)
    for group in range(groups):
        for vector in range(run):
            matched, s = as_real(batch.matched[group, vector]), batch.estimate[group, vector]
            fill(field, 0.0)
            fill(product, 0.0)
            for iteration in range(iterations):
                zeta, eta, beta = layers[min(iteration, len(layers) - 1)]
                if iteration:
                    multiply(batch.gram[group], as_complex(s), as_complex(product))
                for i in range(n):
                    gradient = math.sqrt(2) * matched[i] - product[i]
                    field[i] = clip(zeta * field[i] + eta * gradient, -MAX_MEAN, MAX_MEAN)
                    s[i] = tanh(beta * field[i])
            for i in range(n):  # P(±1) ∝ exp(±β·field), at unit symbol energy.
                batch.mean[group, vector, i] = beta * math.sqrt(0.5) * field[i]
                batch.precision[group, vector, i] = 2.0
                s[i] *= math.sqrt(0.5)
