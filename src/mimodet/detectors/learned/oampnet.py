"""Unfolded orthogonal AMP."""

from collections.abc import Iterator
from dataclasses import dataclass

from mimodet.detectors.learned.system import Layer, Parameters, System, total
from mimodet.detectors.learned.unfolded import Unfolded


@dataclass(frozen=True)
class OAMPNet(Unfolded):
    """Orthogonal AMP with a step γ and a variance factor θ learned for each layer.

    He, Wen, Jin and Li, "A Model-Driven Deep Learning Network for MIMO Detection", 2018.
    One eigendecomposition of HᴴH gives every layer's LMMSE filter W.
    """

    name = "oampnet"
    any_size = True
    _authors_vectors = 1e7

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("gamma", "theta"), (layers,))

    def forward(self, parameters: Parameters, system: System) -> Iterator[Layer]:
        values, vectors = system.xp.linalg.eigh(system.complex_gram)
        values = values.clip(min=1e-6 * system.n)
        eigen = system.real_vector(values * (1 + 1j))[..., None, :]
        basis = system.real_matrix(vectors)
        n, s2 = system.n, system.noise_var / 2
        x, residual = 0, system.y
        for t, (gamma, theta) in enumerate(
            zip(parameters["gamma"], parameters["theta"], strict=True)
        ):
            v2 = system.error_variance(residual)
            # W = basis · diag(w) · basisᵀ · Hᵀ, scaled so that tr(WH) = n.
            w = 1 / (eigen + (s2 / v2).clip(max=1e12))
            w = n * w / total(w * eigen)
            r = x + gamma * ((residual @ system.H @ basis * w) @ basis.mT)
            tau2 = (
                v2 * total((1 - theta * w * eigen) ** 2) + theta**2 * s2 * total(w * w * eigen)
            ) / n
            layer = self._corrected(system.denoise(r, tau2), parameters, t)
            yield layer
            x = layer.estimate
            residual = system.y - x @ system.H.mT

    def _corrected(self, layer: Layer, parameters: Parameters, t: int) -> Layer:
        return layer
