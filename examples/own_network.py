"""A network in PyTorch: EP that learns its damping, and how far to trust each cavity."""

import torch

import mimodet


class Iterations(torch.nn.Module):
    def __init__(self, layers, qam):
        super().__init__()
        self.qam = qam
        self.steps = torch.nn.Parameter(torch.full((layers,), -2.0))
        self.doubts = torch.nn.Parameter(torch.zeros(layers, 3))

    def forward(self, y, H, noise_var):
        model = mimodet.RealModel(y, H, noise_var, self.qam)
        precision, shift = torch.ones_like(model.matched), torch.zeros_like(model.matched)
        for step, doubt in zip(self.steps.sigmoid(), self.doubts.exp(), strict=True):
            seen, spread = model.cavity(precision, shift)
            yield seen, doubt[0] * spread
            mean, variance = model.posterior(seen, doubt[1] * spread)
            variance = variance + 1e-3 * doubt[2] * spread
            step = step * (variance < spread)
            precision = precision + step * (1 / variance - 1 / spread - precision)
            shift = shift + step * (mean / variance - seen / spread - shift)


@mimodet.register
class LearnedEP(mimodet.Network):
    """EP with four learned numbers for each iteration."""

    name = "lep"
    any_size = True
    training = {"steps": 1000, "learning_rate": 0.03, "batch": 512}

    def build(self, rx, tx, qam):
        return Iterations(self.layers or 3, qam)

    def loss(self, outputs, x, qam):
        return super().loss(outputs[-1:], x, qam)
