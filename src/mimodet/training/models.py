"""A network in training: the tensors that move, and what follows from them on a batch."""

from typing import Any, NamedTuple

import numpy as np
import torch

from mimodet.detectors.learned.base import Network
from mimodet.detectors.learned.outputs import first_outputs, read
from mimodet.detectors.learned.running import build
from mimodet.detectors.learned.system import Parameters, System, Tensor
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.training.recipes import Recipe, recipe_for


class Budget(NamedTuple):
    steps: int = 1000
    learning_rate: float = 1e-3
    batch: int = 128  # Channels in a step,
    vectors: int = 1  # each with so many.


class Outcome(NamedTuple):
    loss: Tensor
    error: Tensor  # Of the last layer's estimate, on the real model.


class ModuleModel:
    """For a network that builds a PyTorch module."""

    def __init__(self, network: Network, example: System, seed: int) -> None:
        self.network, size = network, (example.rx, example.n // 2)
        self.module = build(network, network.layers, *size, example.qam, seed)
        self.module.to(example.noise_var.device)
        if not any(own.requires_grad for own in self.module.parameters()):
            raise ValueError(f"the module of {network.name} has no parameters to train")
        with torch.no_grad():
            self.depth = len(self._outputs(example, network.layers, False))

    @staticmethod
    def budget(network: Any) -> Budget:
        return Budget()

    def start(self) -> Parameters:
        tensors = self.module.state_dict(keep_vars=True)
        return {name: own for own, name in {own: name for name, own in tensors.items()}.items()}

    def weights(self, values: Parameters) -> Parameters:
        return self.module.state_dict()

    def _outputs(self, system: System, depth: int | None, is_training: bool) -> list[Any]:
        arguments = system.complex_y[:, 0], system.complex_H, system.noise_var[:, 0, 0]
        return first_outputs(self.network, self.module.train(is_training)(*arguments), depth)

    def assess(self, values: Parameters, system: System, x: Tensor, depth: int) -> Outcome:
        outputs, x = self._outputs(system, depth, torch.is_grad_enabled()), x[:, 0]
        error = read(self.network, outputs[-1], x, system.qam).estimate - system.real_vector(x)
        return Outcome(self.network.loss(outputs, x, system.qam), error)


class UnfoldedModel:
    """For one whose recipe makes its parameters from free values."""

    def __init__(self, network: Unfolded, example: System, seed: int) -> None:
        recipe, self.network, self._seed = recipe_for(network), network, seed
        self.depth = network.layers or recipe.layers
        self._recipe = recipe(network, self.depth, example)

    @staticmethod
    def budget(network: Any) -> Budget:
        recipe = recipe_for(network)
        return Budget(recipe.steps, recipe.learning_rate, recipe.channels, recipe.vectors)

    def start(self) -> Parameters:
        return self._recipe.start(np.random.default_rng(self._seed))

    def weights(self, values: Parameters) -> Parameters:
        return self._recipe.parameters(values)

    def assess(self, values: Parameters, system: System, x: Tensor, depth: int) -> Outcome:
        parameters = self.network.first_layers(self.weights(values), depth)
        return assess_unfolded(self._recipe, parameters, system, x)


def assess_unfolded(recipe: Recipe, parameters: Parameters, system: System, x: Tensor) -> Outcome:
    """By the recipe's loss, unless a subclass of the network defines one."""
    network, sent = recipe.detector, system.real_vector(x)
    layers = list(network.forward(parameters, system))
    errors = [layer.estimate - sent for layer in layers[-recipe.scored_layers :]]
    if type(network).loss is Network.loss:
        return Outcome(recipe.loss(errors, system), errors[-1])
    outputs = [layer.estimate.flatten(0, 1) for layer in layers]
    return Outcome(network.loss(outputs, x.flatten(0, 1), system.qam), errors[-1])
