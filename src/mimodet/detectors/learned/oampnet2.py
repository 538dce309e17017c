"""Unfolded orthogonal AMP with a learned denoiser."""

from dataclasses import dataclass

from mimodet.detectors.learned.oampnet import OAMPNet
from mimodet.detectors.learned.system import Layer, Parameters


@dataclass(frozen=True)
class OAMPNet2(OAMPNet):
    """oampnet with x = φ·(η(r; τ²) − ξ·r), which can learn to be free of divergence.

    He, Wen, Jin and Li, "Model-Driven Deep Learning for MIMO Detection", 2020.
    """

    name = "oampnet2"
    _authors_vectors = 1e6

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("gamma", "theta", "phi", "xi"), (layers,))

    def _corrected(self, layer: Layer, parameters: Parameters, t: int) -> Layer:
        phi, xi = parameters["phi"][t], parameters["xi"][t]
        return layer._replace(output=phi * (layer.output - xi * layer.centre))
