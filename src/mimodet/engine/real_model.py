"""The real model of y = Hx + n, for NumPy's arrays, stand-ins and PyTorch's tensors."""

import sys
from functools import cached_property
from typing import Any

import numpy as np

from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import square_qam

Tensor = Any  # An array of any of the three kinds.


def library_for(array: Tensor) -> Any:
    """torch or numpy."""
    torch = sys.modules.get("torch")
    return torch if isinstance(array, getattr(torch, "Tensor", ())) else np


def real_vector(xp: Any, z: Tensor) -> Tensor:
    return xp.stack([z.real, z.imag], -1).reshape(*z.shape[:-1], -1)


def real_matrix(xp: Any, Z: Tensor) -> Tensor:
    rows = [real_vector(xp, Z.conj()), real_vector(xp, 1j * Z.conj())]
    return xp.stack(rows, -2).reshape(*Z.shape[:-2], -1, 2 * Z.shape[-1])


class RealModel:
    """The arguments of `detect`, or of a network's module, as y = Hx + n in real numbers.

    There are n = 2·tx coordinates, in the order re x₀, im x₀, re x₁, ... A mean, a variance and
    the like are [n] for one vector, and [batch, n] for a batch. Tensors keep their gradients.
    """

    def __init__(self, y: Tensor, H: Tensor, noise_var: Tensor, qam: Modulation) -> None:
        self._xp, self._y, self._H, self._qam = library_for(y), y, H, qam
        # The variance of a real part: a number for one vector, and [batch, 1] for a batch.
        is_batch = np.ndim(noise_var) or self._xp is not np
        self.noise = (noise_var[..., None] if is_batch else noise_var) / 2

    @cached_property
    def levels(self) -> Tensor:
        """Those of a coordinate, for a square QAM."""
        levels = square_qam("RealModel.levels", self._qam).levels
        return levels if self._xp is np else self.noise.new_tensor(levels.tolist())

    @cached_property
    def y(self) -> Tensor:
        """[..., 2·rx]"""
        return real_vector(self._xp, self._y)

    @cached_property
    def H(self) -> Tensor:
        """[..., 2·rx, n]"""
        return real_matrix(self._xp, self._H)

    @cached_property
    def gram(self) -> Tensor:
        """HᵀH, [..., n, n]."""
        return real_matrix(self._xp, self._H.conj().mT @ self._H)

    @cached_property
    def matched(self) -> Tensor:
        """Hᵀy, [..., n]."""
        return real_vector(self._xp, (self._y[..., None, :] @ self._H.conj())[..., 0, :])

    def posterior(
        self, mean: Tensor, variance: Tensor, prior: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of a level that is seen through this Gaussian."""
        if self._xp is np:
            mean, variance = self._qam.posterior(mean, variance, prior)
            return mean, variance.clip(min=_LEAST_VARIANCE)
        if prior is not None:
            raise ValueError("a prior is for detect; a network's module takes none")
        return self.moments(level_logits(mean, variance, self.levels))

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The same from the levels' logits, [..., n, levels]."""
        return level_moments(logits, self.levels)

    def cavity(self, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussian through which each coordinate is seen, as a mean and a variance.

        The others have the priors exp(shift·x − precision·x²/2). This is LMMSE without its bias.
        The limits keep the digits that the subtractions need, as in inference/cavity.py.
        """
        xp, diagonal = self._xp, self.gram.diagonal(0, -2, -1)
        eps, strongest = xp.finfo(diagonal.dtype).eps, xp.amax(diagonal, -1)[..., None] + 1e-6
        noise = xp.maximum(self.noise, 16 * eps * strongest)
        loading = (noise * precision).clip(16 * eps * strongest, (diagonal + noise) / eps**0.5)
        pull = loading * shift / precision
        if xp is np:
            inverse = np.linalg.inv(self.gram + loading[..., None] * np.eye(loading.shape[-1]))
            solution = (inverse @ (self.matched + pull)[..., None])[..., 0]
        else:  # These forms take PyTorch far less time.
            inverse = xp.linalg.inv_ex(self.gram + loading.diag_embed()).inverse
            solution = (inverse * (self.matched + pull)[..., None, :]).sum(-1)
        total = 1 / inverse.diagonal(0, -2, -1)
        gain = (total - loading).clip(min=eps * loading)
        return (solution * total - pull) / gain, noise / gain


_LEAST_VARIANCE = 1e-9


def level_logits(mean: Tensor, variance: Tensor, levels: Tensor) -> Tensor:
    return levels * (mean[..., None] - levels / 2) / variance.clip(min=1e-12)[..., None]


def level_moments(logits: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    if library_for(logits) is np:
        weights = np.exp(logits - logits.max(-1, keepdims=True))
        weights = weights / weights.sum(-1, keepdims=True)
    else:
        weights = logits.to(levels.dtype).softmax(-1)
    mean = (weights * levels).sum(-1)
    return mean, (weights * (levels - mean[..., None]) ** 2).sum(-1).clip(min=_LEAST_VARIANCE)
