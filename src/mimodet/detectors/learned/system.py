"""A batch on the real model, for code that runs under NumPy and PyTorch alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mimodet.engine.real_model import real_matrix, real_vector
from mimodet.modulation.qam import QAM

Tensor = Any  # A NumPy array, a recording's stand-in or a PyTorch tensor.
Parameters = Mapping[str, Tensor]  # Each has a row per layer, apart from those named in `_shared`.


class Layer(NamedTuple):
    """A layer's estimate of x, and the Gaussian belief behind it. All broadcast to [C, V, n]."""

    output: Tensor
    centre: Tensor
    precision: Tensor | float
    scale: float = 1.0  # From the network's symbols, such as ±1, to those of unit energy.

    @property
    def estimate(self) -> Tensor:
        return self.output if self.scale == 1 else self.scale * self.output

    @property
    def mean(self) -> Tensor:
        return self.centre if self.scale == 1 else self.scale * self.centre


@dataclass(frozen=True)
class System:
    """C channels of unit mean gain with V vectors each. Vectors are rows, so Hx is `x @ H.mT`.

    The real model has n = 2·tx coordinates, in the order re x₀, im x₀, re x₁, ... A recording
    has one vector, and no axis C.
    """

    xp: ModuleType  # numpy or torch
    complex_y: Tensor  # [C, V, rx]
    complex_H: Tensor  # [C, rx, tx]
    noise_var: Tensor  # [C, V, 1], complex variance
    qam: QAM

    @property
    def rx(self) -> int:
        return self.complex_H.shape[-2]

    @property
    def n(self) -> int:
        return 2 * self.complex_H.shape[-1]

    def real_vector(self, z: Tensor) -> Tensor:
        return real_vector(self.xp, z)

    def real_matrix(self, Z: Tensor) -> Tensor:
        return real_matrix(self.xp, Z)

    def constant(self, values: Any) -> Tensor:
        like = self.noise_var
        if self.xp is np:
            return np.asarray(values, like.dtype)
        return self.xp.asarray(np.array(values), dtype=like.dtype, device=like.device)

    @cached_property
    def y(self) -> Tensor:
        return self.real_vector(self.complex_y)

    @cached_property
    def H(self) -> Tensor:
        return self.real_matrix(self.complex_H)

    @cached_property
    def complex_gram(self) -> Tensor:
        return self.complex_H.conj().mT @ self.complex_H

    @cached_property
    def gram(self) -> Tensor:
        return self.real_matrix(self.complex_gram)

    @cached_property
    def diagonal(self) -> Tensor:
        """Of the Gram matrix, [C, 1, n]."""
        return self.gram.diagonal(0, -2, -1)[..., None, :]

    @cached_property
    def power(self) -> Tensor:
        """‖HᵀH‖², [C, 1, 1]."""
        return total(total(self.gram * self.gram).mT)

    @cached_property
    def matched(self) -> Tensor:
        return self.real_vector(self.complex_y @ self.complex_H.conj())

    @cached_property
    def levels(self) -> Tensor:
        return self.constant(self.qam.levels)

    def denoise(self, mean: Tensor, variance: Tensor) -> Layer:
        """η(r; τ²), the posterior mean over the alphabet."""
        precision = 1 / variance.clip(min=1e-9)
        if self.qam.order == 4:
            level = self.levels[1]
            return Layer(level * self.xp.tanh(level * precision * mean), mean, precision)
        if self.xp is np:
            return Layer(self.qam.posterior(mean, variance.clip(min=1e-9))[0], mean, precision)
        logits = precision[..., None] * self.levels * (mean[..., None] - self.levels / 2)
        weights = self.xp.exp((logits - self.xp.amax(logits, -1)[..., None]).clip(min=-50))
        return Layer(weights @ self.levels / weights.sum(-1), mean, precision)

    def error_variance(self, residual: Tensor) -> Tensor:
        """v², the variance of x's error per coordinate that the residual y − Hx suggests."""
        excess = total(residual * residual) - self.rx * self.noise_var
        return (excess / total(self.diagonal).clip(min=1e-9)).clip(min=1e-9, max=1e9)


def total(values: Tensor) -> Tensor:
    """The sum over the last axis, which stays."""
    return values.sum(-1)[..., None]
