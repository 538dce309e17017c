"""Training a network on a few blocks of known symbols."""

import numpy as np
import torch

from mimodet.common.arrays import Numbers
from mimodet.common.extras import serial_torch
from mimodet.detectors.learned.descent import Descent
from mimodet.detectors.learned.mmnet import MMNet
from mimodet.detectors.learned.module import torch_system
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.modulation.qam import QAM
from mimodet.training.models import assess_unfolded
from mimodet.training.recipes import recipe_for

_STEPS = 200


def train_on_pilots(
    network: Unfolded, blocks: list[tuple[Numbers, ...]], noise_var: float, qam: QAM, seed: int
) -> Unfolded:
    """From blocks of (y, H, x). Trained weights for this size, if there are any, are the start."""
    noise, (rx, tx) = torch.full((1, 1), noise_var), blocks[-1][1].shape
    tensors = [[torch.from_numpy(array)[None] for array in block] for block in blocks]
    systems = [(torch_system(y, H, noise, qam), x) for y, H, x in tensors]
    last, rng = systems[-1][0], np.random.default_rng(seed)
    if isinstance(network, MMNet) and network.weights is None:
        # It belongs to one channel, and a block has too few vectors for its many parameters.
        H = last.complex_H.numpy()
        fitted = network.fit(H, last.noise_var.numpy(), qam, rng)
        own = {"step": fitted["step"][:, 0], "theta": fitted["theta"][:, 0, 0]}
        return network.holding(own | {"channel": H[0, ..., None].view(np.float32)}, rx, tx, qam)

    recipe = recipe_for(network)(network, network.layers or recipe_for(network).layers, last)
    with serial_torch(), torch.enable_grad():
        weights = network.find_weights(rx, tx, qam)
        if weights and (network.weights or (weights.about.rx, weights.about.tx) == (rx, tx)):
            start = {k: torch.tensor(v) for k, v in network.parameters(rx, tx, qam).items()}
        else:
            free = recipe.start(rng)
            start = dict(recipe.parameters({k: torch.tensor(free[k]).float() for k in free}))
        # The free values are changes relative to each parameter's own size.
        descent = Descent({k: np.zeros(v.shape) for k, v in start.items()}, _STEPS, 0.005)

        def parameters() -> dict[str, torch.Tensor]:
            return {k: v + v.abs().mean() * descent.values[k] for k, v in start.items()}

        for step in range(_STEPS):
            system, x = systems[(step - _STEPS) % len(systems)]
            descent.descend(assess_unfolded(recipe, parameters(), system, x).loss)
    return network.holding({k: v.detach().numpy() for k, v in parameters().items()}, rx, tx, qam)
