"""Expectation propagation with a graph neural network."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from mimodet.detectors.learned.base import Network
from mimodet.engine.real_model import RealModel
from mimodet.modulation.qam import QAM

_FEATURES, _STATES, _ROUNDS, _DAMPING = 8, 64, 2, 0.7


@dataclass(frozen=True)
class GEPNet(Network):
    """EP in which a graph network replaces the posterior over the alphabet. It needs PyTorch.

    Kosasih et al., "Graph Neural Network Aided MU-MIMO Detectors". A layer is an iteration of EP,
    all share their weights, and training scores the last.
    The shipped weights had far less training than the authors'.
    """

    name = "gepnet"
    any_size = True
    training: ClassVar[Mapping[str, Any]] = {"steps": 4000, "learning_rate": 4e-3, "batch": 32}
    _authors_vectors = 250e6

    def loss(self, outputs: list[Any], x: Any, qam: QAM) -> Any:
        return super().loss(outputs[-1:], x, qam)

    def build(self, rx: int, tx: int, qam: QAM) -> Any:
        import torch
        from torch import nn

        def perceptron(inputs: int, outputs: int, *last: Any) -> Any:
            hidden = nn.Linear(inputs, 64), nn.ReLU(True), nn.Linear(64, 32), nn.ReLU(True)
            return nn.Sequential(*hidden, nn.Linear(32, outputs), *last)

        class Graph(nn.Module):
            def __init__(self, iterations: int) -> None:
                super().__init__()
                self.iterations = iterations
                self.first_features = nn.Linear(3, _FEATURES)
                self.message = perceptron(2 * _FEATURES + 2, _FEATURES, nn.ReLU(True))
                self.memory = nn.GRUCell(_FEATURES + 2, _STATES)
                self.features = nn.Linear(_STATES, _FEATURES)
                self.readout = perceptron(_FEATURES, len(qam.levels))

            def forward(self, y: Any, H: Any, noise_var: Any) -> Iterator[Any]:
                model = RealModel(y / rx**0.5, H / rx**0.5, noise_var / rx, qam)
                (batch, n), gram = model.matched.shape, model.gram
                noise = 30 * model.noise.clamp(max=1e3)  # Inputs are scaled to about 1.
                nodes = model.matched, gram.diagonal(0, 1, 2), noise.expand(batch, n)
                u = self.first_features(torch.stack(nodes, -1))
                edges = torch.stack([3 * gram, noise[..., None].expand_as(gram)], -1).to(u.dtype)
                others = 1 - torch.eye(n, dtype=u.dtype, device=u.device)[..., None]
                state = gram.new_zeros(batch * n, _STATES)
                precision, shift = torch.full_like(nodes[0], 2), torch.zeros_like(nodes[0])
                for _ in range(self.iterations):
                    seen, spread = model.cavity(precision, shift)
                    cavity = torch.stack([4 * seen, 20 * spread], -1).clamp(-1e3, 1e3)
                    for _ in range(_ROUNDS):
                        own = u[:, :, None].expand(-1, -1, n, -1)
                        pairs = torch.cat([own, own.transpose(1, 2), edges], -1)
                        heard = (self.message(pairs.flatten(0, 2)).view_as(own) * others).sum(2)
                        state = self.memory(torch.cat([heard, cavity], -1).flatten(0, 1), state)
                        u = self.features(state).view_as(u)
                    logits = 4 * self.readout(u)
                    if self.training and logits.requires_grad:
                        logits.register_hook(partial(_clipped, 0.5 / (batch * n)))
                    yield logits
                    # The priors that give the cavities these moments, where they are proper.
                    mean, variance = model.moments(logits)
                    fitted = 1 / variance - 1 / spread, mean / variance - seen / spread
                    step = (1 - _DAMPING) * (fitted[0] > 0)
                    precision = precision + step * (fitted[0] - precision)
                    shift = shift + step * (fitted[1] - shift)

        return Graph(self.layers or 10)


def _clipped(limit: float, gradient: Any) -> Any:
    """Each vector's alone, since EP makes a few of them huge.

    After 1,000 steps at 8×8 and 20 dB, the SER was 2.3e-2 with this and 2.5e-2 without.
    """
    sizes = gradient.float().flatten(1).norm(dim=1)
    return gradient * (limit / sizes.clamp(min=limit)).to(gradient.dtype)[:, None, None]
