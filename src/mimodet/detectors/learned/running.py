"""Building a network's module, and detecting with it."""

import copy
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from mimodet.common.extras import serial_torch
from mimodet.detectors.learned.outputs import Belief, check_signs, first_outputs, read
from mimodet.detectors.learned.system import Tensor
from mimodet.engine.problem import Problem
from mimodet.engine.real_model import level_moments
from mimodet.files.weights import Weights
from mimodet.lanes.batch import Batch
from mimodet.modulation.qam import QAM
from mimodet.runtime.stopping import check_wanted

_PAIRS = 1 << 13  # Of streams, over all vectors in one call of a module.

_building = threading.Lock()  # PyTorch has one generator for all threads.


def build(network: Any, layers: int | None, rx: int, tx: int, qam: QAM, seed: int = 0) -> Any:
    """The untrained module, from a network that sees this value of `layers`."""
    network = copy.copy(network)
    vars(network)["layers"] = layers
    with _building, torch.random.fork_rng([]), torch.inference_mode(False):
        torch.default_generator.manual_seed(seed)
        module = network.build(rx, tx, qam)
    if not isinstance(module, torch.nn.Module):
        came = type(module).__name__
        raise ValueError(f"build of {network.name} returned {came}; expected a torch.nn.Module")
    return module


@dataclass
class Running:
    network: Any
    module: Any
    qam: QAM
    depth: int
    kind: str = ""  # Of the last layer's belief.

    def belief(self, y: Tensor, H: Tensor, noise_var: Tensor) -> Belief:
        outputs = first_outputs(self.network, self.module(y, H, noise_var), self.depth)
        return read(self.network, outputs[-1], H[:, 0], self.qam)

    def run(self, problem: Problem) -> None:
        """For counting. The module gets a channel with each vector."""
        H = np.repeat(problem.H[:, 0], problem.y.shape[1], 0)
        self.belief(
            *map(torch.from_numpy, (problem.y.reshape(H.shape[:2]), H, problem.noise_var.ravel()))
        )

    def fill(self, batch: Batch, problem: Problem) -> None:
        channels, vectors, rx = problem.y.shape
        y, noise = problem.y.reshape(-1, rx), problem.noise_var.reshape(-1)
        owners, step = (
            np.repeat(np.arange(channels), vectors),
            -(-_PAIRS // problem.H.shape[3] ** 2),
        )
        with serial_torch(), torch.inference_mode():
            for start in range(0, len(y), step):
                check_wanted()
                part = slice(start, start + step)
                arrays = y[part], problem.H[owners[part], 0], noise[part]
                belief = check_signs(self.network, self.belief(*map(torch.from_numpy, arrays)))
                for name, values in _as_batch(belief).items():
                    if values.isnan().any():
                        raise ValueError(f"the module of {self.network.name} returned NaN")
                    if (room := getattr(batch, name).values).size:
                        room.reshape(len(y), *values.shape[1:])[part] = values.numpy()


def _as_batch(belief: Belief) -> dict[str, Tensor]:
    """The arrays of a Batch."""
    if belief.kind == "mean":
        mean, unknown = belief.mean, torch.zeros_like(belief.mean)
        return {"mean": mean, "estimate": mean, "precision": unknown, "variance": 1 / unknown}
    logits = belief.logits
    found = dict(zip(("estimate", "variance"), level_moments(logits, belief.levels), strict=True))
    if belief.kind == "gaussian":
        return found | {"mean": belief.mean, "precision": 1 / belief.variance}
    best, logits = belief.levels[logits.argmax(-1)], logits.log_softmax(-1).clamp(min=-1e4)
    return found | {"mean": best, "precision": torch.zeros_like(best), "logits": logits}


@lru_cache(maxsize=32)
def running(
    network: Any, source: str | None, weights: Weights, rx: int, tx: int, qam: QAM, is_double: bool
) -> Running:
    """`source` is the hash of a user's code, so that an edited module is built again."""
    module = build(network, weights.about.built_layers, rx, tx, qam)
    held, wanted = (
        {name: list(tensor.shape) for name, tensor in own.items()}
        for own in (weights.tensors, module.state_dict())
    )
    for name in sorted(name for name in held | wanted if held.get(name) != wanted.get(name)):
        raise ValueError(
            f"the weights of {network.name} do not fit its module at {rx}×{tx}: {name} is "
            f"{held.get(name, 'absent')} in the file and {wanted.get(name, 'absent')} in the module"
        )
    module.load_state_dict({name: torch.tensor(own) for name, own in weights.tensors.items()})
    module = (module.double() if is_double else module).eval().requires_grad_(False)
    found = Running(network, module, qam, network.layers or weights.about.layers)
    H = torch.eye(rx, tx, dtype=torch.cdouble if is_double else torch.cfloat)[None].repeat(2, 1, 1)
    with serial_torch(), torch.no_grad():
        found.kind = found.belief(H[..., 0], H, H[:, 0, 0].real).kind
    return found
