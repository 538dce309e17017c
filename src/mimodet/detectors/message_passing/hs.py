"""The Hubbard-Stratonovich detector."""

from dataclasses import dataclass

import numpy as np

from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.estimate import Array, Denoised
from mimodet.engine.real_model import RealModel
from mimodet.lanes.batch import Needs
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import check_qpsk
from mimodet.parts.options import Count, Positive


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

    def detect(self, y: Array, H: Array, noise_var: Array, qam: Modulation) -> Denoised:
        model = RealModel(y, H, noise_var, qam)
        matched = 2**0.5 * model.matched  # For ±1 symbols.
        u = s = np.zeros(len(matched))
        for _ in range(self.iterations):
            u = (1 + self.eta / self.lam) * u + self.eta * (matched - model.gram @ s)  # eq. 15
            s = np.tanh(self.beta * u)  # eq. 16
        # P(±1) ∝ exp(±β·u). At unit symbol energy, that is a belief with the variance 1/2.
        return Denoised(self.beta * 0.5**0.5 * u, 0.5, symbols=0.5**0.5 * s)
