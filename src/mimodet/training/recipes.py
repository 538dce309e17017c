"""For each network: where training starts, what it minimises, and for how long it runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from mimodet.detectors.learned import lcgnet, mmnet
from mimodet.detectors.learned.system import Parameters, System, Tensor
from mimodet.detectors.learned.unfolded import Unfolded


@dataclass
class Recipe:
    """Training moves free values, from which `parameters` makes the network's own."""

    layers: ClassVar[int] = 10
    steps: ClassVar[int] = 600
    learning_rate: ClassVar[float] = 0.02
    channels: ClassVar[int] = 16  # In a batch, each with so many `vectors`.
    vectors: ClassVar[int] = 32
    scored_layers: ClassVar[int] = 10**9  # How many of the last ones the loss looks at.

    detector: Unfolded
    depth: int
    example: System  # Of the training data.

    @property
    def size(self) -> tuple[int, int]:
        return self.example.rx, self.example.n // 2

    def first_values(self) -> dict[str, float]:
        return {}

    def start(self, rng: np.random.Generator) -> Parameters:
        """By default all parameters are positive, and are trained as logarithms."""
        shapes, values = self.detector.shapes(*self.size, self.depth), self.first_values()
        return {name: np.full(shapes[name], math.log(values.get(name, 1))) for name in shapes}

    def parameters(self, free: Parameters) -> Parameters:
        return {name: values.exp() for name, values in free.items()}

    def loss(self, errors: Sequence[Tensor], system: System) -> Tensor:
        """From each layer's error in x. By default every layer counts, so any may be the last."""
        return sum((error * error).mean() for error in errors) / len(errors)


class OAMPNet2Recipe(Recipe):
    """It starts as oampnet, with ξ = 0."""

    def parameters(self, free: Parameters) -> Parameters:
        return {**super().parameters(free), "xi": free["xi"]}


class LastLayer(Recipe):
    """For the overloaded QPSK detectors, which get close only in their last layers."""

    layers, steps, learning_rate, channels, vectors = 30, 2000, 0.04, 6, 64
    scored_layers = 1
    step_size: ClassVar[str] = "gamma"

    def start(self, rng: np.random.Generator) -> Parameters:
        """Short steps alternate with long ones, as the marks on a ruler do.

        Good weights have that shape, and training from equal steps seldom finds it.
        """
        free, layer = dict(super().start(rng)), np.arange(1, self.depth + 1)
        free[self.step_size] += self.log_lengths(np.log2(layer & -layer))
        return free

    def log_lengths(self, marks: Tensor) -> Tensor:
        return 0.8 * marks

    def loss(self, errors: Sequence[Tensor], system: System) -> Tensor:
        """Each vector's cross-entropy, on a log scale above one nat.

        Under the squared error, tanh hides the bits that are nearly wrong, and the chaotic
        gradients of the few vectors that are lost drown all others.
        """
        entropy = -(1 - abs(errors[-1]) / 2**0.5).clip(min=1e-5).log().sum(-1)
        return entropy.log1p().mean()


class THSRecipe(LastLayer):
    step_size = "eta"

    def first_values(self) -> dict[str, float]:
        return {"eta": 1.2 / sum(self.size), "zeta": 1.15}

    def start(self, rng: np.random.Generator) -> Parameters:
        free = dict(super().start(rng))
        return free | {"zeta": 5 * free["zeta"]}

    def parameters(self, free: Parameters) -> Parameters:
        # The ζ of all layers multiply, so each must move more gently than η and β.
        return super().parameters({**free, "zeta": free["zeta"] / 5})


class ScalableTPGRecipe(LastLayer):
    def first_values(self) -> dict[str, float]:
        return {"gamma": 1.1 / sum(self.size), "theta": 0.7}


class TPGRecipe(LastLayer):
    def first_values(self) -> dict[str, float]:
        return {"gamma": 1.2, "theta": 0.55, "alpha": 0.5}

    def log_lengths(self, marks: Tensor) -> Tensor:
        return 1.2 * (marks > 0)  # Its filter leaves a narrow spectrum, for which two lengths do.


class LcgNetRecipe(Recipe):
    """A step size is a number for the layer plus a small offset for the coordinate."""

    layers, steps, learning_rate, channels, vectors = 16, 1000, 0.02, 48, 4

    def start(self, rng: np.random.Generator) -> Parameters:
        shapes, column = self.detector.shapes(*self.size, self.depth), np.ones((self.depth, 1))
        alpha, beta = cast(lcgnet.LcgNet, self.detector).stable_steps(self.example)
        offsets = {f"{name}_offset": np.zeros(shape) for name, shape in shapes.items()}
        return {"alpha": math.log(alpha) * column, "beta": beta * column, **offsets}

    def parameters(self, free: Parameters) -> Parameters:
        alpha, beta = (free[name] + 0.003 * free[f"{name}_offset"] for name in ("alpha", "beta"))
        return {"alpha": alpha.exp(), "beta": beta}

    def loss(self, errors: Sequence[Tensor], system: System) -> Tensor:
        """In decibels, and relative to the noise, so that all depths and SNRs count alike."""
        weight = 1 / (system.noise_var + 1e-5 * system.n)
        return sum((weight * error * error).mean().log() for error in errors) / len(errors)


class MMNetRecipe(Recipe):
    steps, channels, vectors = 1000, 1, 256

    def start(self, rng: np.random.Generator) -> Parameters:
        H, noise = self.example.complex_H[:1].cpu().numpy(), float(self.example.noise_var.median())
        self._start = mmnet.Start(H, noise, self.depth)
        self._channel = self.example.constant(np.stack([H[0].real, H[0].imag], -1))
        return self._start.free()

    def parameters(self, free: Parameters) -> Parameters:
        made = self._start.parameters(free, self.example)
        return {
            "step": made["step"][:, 0],
            "theta": made["theta"][:, 0, 0],
            "channel": self._channel,
        }


class DetNetRecipe(Recipe):
    layers, steps, learning_rate, channels, vectors = 30, 2000, 2e-3, 64, 4

    def start(self, rng: np.random.Generator) -> Parameters:
        """Small random weights on top of projected gradient descent."""
        shapes, n = self.detector.shapes(*self.size, self.depth), self.example.n
        spread = 0.01 if self._is_narrow else 0.1
        free = {
            name: rng.normal(0, spread / math.sqrt(shape[1]), shape) * name.startswith("W")
            for name, shape in shapes.items()
        }
        if self._is_narrow:
            self._take_turns(free, min(n, shapes["W1"][2]))
            return free
        # A pair of hidden units carries ±(x + Hᵀy − HᵀHx) for each coordinate.
        for unit in range(2 * n):
            i, sign = unit // 2, (-1) ** unit
            free["W1"][:, [i, n + i, 2 * n + i], unit] += sign * np.array([1, 0.5, -1])
            free["W2"][:, unit, i] += 3 * sign
        return free

    @property
    def _is_narrow(self) -> bool:
        return self.detector.shapes(*self.size, 1)["W1"][2] < 2 * self.example.n

    def _take_turns(self, free: Parameters, units: int) -> None:
        """Each layer steps on as many coordinates as it has units, as block Gauss-Seidel does.

        A bias keeps a unit linear. A coordinate that is seldom written stays near a fifth of its
        symbol, hence the factor 5.
        """
        n = self.example.n
        for layer, unit in np.ndindex(self.depth, units):
            i = (layer * units + unit) % n
            free["W1"][layer, [i, n + i, 2 * n + i], unit] += np.array([1, 1.5, -5]) / 2
            free["b1"][layer, unit], free["b2"][layer, i] = 1, -8
            free["W2"][layer, unit, i] += 8

    def parameters(self, free: Parameters) -> Parameters:
        return free

    def loss(self, errors: Sequence[Tensor], system: System) -> Tensor:
        if self._is_narrow:  # Its x cannot reach ±1, so only the signs' margins count.
            return (20 * (2**0.5 * abs(errors[-1]) - 1)).exp().log1p().mean()
        weights = [math.log(k) for k in range(1, len(errors) + 1)] if errors[1:] else [1.0]
        return sum(w * (e * e).mean() for w, e in zip(weights, errors, strict=True)) / sum(weights)


_RECIPES: dict[str, type[Recipe]] = {
    "ths": THSRecipe,
    "tpg": TPGRecipe,
    "scalable-tpg": ScalableTPGRecipe,
    "lcgnet": LcgNetRecipe,
    "prlcgnet": LcgNetRecipe,
    "oampnet2": OAMPNet2Recipe,
    "mmnet": MMNetRecipe,
    "detnet": DetNetRecipe,
}


def recipe_for(network: Unfolded) -> type[Recipe]:
    """A subclass of a network trains as that does."""
    names = (getattr(cls, "name", "") for cls in type(network).__mro__)
    return next((_RECIPES[name] for name in names if name in _RECIPES), Recipe)
