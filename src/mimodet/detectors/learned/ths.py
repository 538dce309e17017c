"""The trainable Hubbard-Stratonovich detector."""

from collections.abc import Iterator
from dataclasses import dataclass

from mimodet.detectors.learned.system import Layer, Parameters, System
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import check_qpsk


@dataclass(frozen=True)
class THS(Unfolded):
    """Trainable Hubbard-Stratonovich: hs with ζ, η and β learned for each layer. For QPSK.

    Takabe and Abe, "Hubbard-Stratonovich Detector for Simple Trainable MIMO Signal Detection",
    2023.
    """

    name = "ths"
    soft_revision = 2
    _saturates = True

    def check_trainable(self, qam: Modulation) -> None:
        check_qpsk(self.name, qam)

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("zeta", "eta", "beta"), (layers,))

    def forward(self, parameters: Parameters, system: System) -> Iterator[Layer]:
        matched = 2**0.5 * system.matched  # For ±1 symbols.
        u, gradient = 0, matched
        for zeta, eta, beta in zip(*(parameters[k] for k in ("zeta", "eta", "beta")), strict=True):
            u = zeta * u + eta * gradient  # eq. 17
            field = beta * u
            s = system.xp.tanh(field)  # eq. 18
            yield Layer(s, field, 2.0, scale=0.5**0.5)
            gradient = matched - s @ system.gram
