"""The trainable projected gradient detector."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mimodet.detectors.learned.system import Layer, Parameters, System, Tensor
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import check_qpsk


@dataclass(frozen=True)
class ScalableTPG(Unfolded):
    """Trainable projected gradient with W = Hᵀ: r = s + γW(y − Hs), s = tanh(r/θ). For QPSK.

    As defined in Takabe and Abe, "Hubbard-Stratonovich Detector for Simple Trainable MIMO Signal
    Detection", 2023.
    """

    name = "scalable-tpg"
    soft_revision = 2
    _saturates = True

    def check_trainable(self, qam: Modulation) -> None:
        check_qpsk(self.name, qam)

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("gamma", "theta"), (layers,))

    def _filtered(self, parameters: Parameters, system: System) -> tuple[Tensor, Tensor]:
        """Wy and WH."""
        return system.matched, system.gram

    def forward(self, parameters: Parameters, system: System) -> Iterator[Layer]:
        received, response = self._filtered(parameters, system)
        received = 2**0.5 * received  # For ±1 symbols.
        s, gradient = 0, received
        for gamma, theta in zip(parameters["gamma"], parameters["theta"], strict=True):
            field = (s + gamma * gradient) / abs(theta)  # eq. 5
            s = system.xp.tanh(field)  # eq. 6
            yield Layer(s, field, 2.0, scale=0.5**0.5)
            gradient = received - s @ response


@dataclass(frozen=True)
class TPG(ScalableTPG):
    """Trainable projected gradient with W = Hᵀ(HHᵀ + αI)⁻¹, for overloaded QPSK.

    As defined in Takabe and Abe, "Hubbard-Stratonovich Detector for Simple Trainable MIMO Signal
    Detection", 2023.
    """

    name = "tpg"
    _shared = ("alpha",)

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        return super().shapes(rx, tx, layers) | {"alpha": ()}

    def _filtered(self, parameters: Parameters, system: System) -> tuple[Tensor, Tensor]:
        H, solve = system.complex_H, system.xp.linalg.solve
        size = min(H.shape[-2:])
        loading = (abs(parameters["alpha"]) + 1e-5 * system.n) * system.constant(np.eye(size))
        if size == system.rx:  # W has two forms. Take the one with the smaller inverse.
            W = solve(H @ H.conj().mT + loading, H).conj().mT
        else:
            W = solve(system.complex_gram + loading, H.conj().mT)
        return system.real_vector(system.complex_y @ W.mT), system.real_matrix(W @ H)
