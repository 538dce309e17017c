"""The pieces that unfolded detectors in PyTorch are made of."""

from functools import cached_property

from mimodet.common.extras import require
from mimodet.detectors.learned.system import Tensor, real_matrix, real_vector
from mimodet.modulation.qam import QAM, square_qam


class RealModel:
    """A module's arguments as y = Hx + n in real numbers, with all gradients.

    There are n = 2·tx coordinates, in the order re x₀, im x₀, re x₁, ... A mean, a variance and
    the like are [batch, n].
    """

    def __init__(self, y: Tensor, H: Tensor, noise_var: Tensor, qam: QAM) -> None:
        self._torch, self._y, self._H = require("torch", "train"), y, H
        self.noise = noise_var[..., None] / 2  # [batch, 1] the variance of a real part
        self.levels = self.noise.new_tensor(square_qam("RealModel", qam).levels.tolist())

    @cached_property
    def y(self) -> Tensor:
        """[batch, 2·rx]"""
        return real_vector(self._torch, self._y)

    @cached_property
    def H(self) -> Tensor:
        """[batch, 2·rx, n]"""
        return real_matrix(self._torch, self._H)

    @cached_property
    def gram(self) -> Tensor:
        """HᵀH, [batch, n, n]."""
        return real_matrix(self._torch, self._H.mH @ self._H)

    @cached_property
    def matched(self) -> Tensor:
        """Hᵀy, [batch, n]."""
        return real_vector(self._torch, (self._y[..., None, :] @ self._H.conj())[..., 0, :])

    def posterior(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of a level that is seen through this Gaussian."""
        return self.moments(level_logits(mean, variance, self.levels))

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The same from the levels' logits, [batch, n, levels]."""
        return level_moments(logits, self.levels)

    def cavity(self, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussian through which each coordinate is seen, as a mean and a variance.

        The others have the priors exp(shift·x − precision·x²/2). This is LMMSE without its bias.
        The limits keep the digits that the subtractions need, as in inference/cavity.py.
        """
        torch, diagonal = self._torch, self.gram.diagonal(0, -2, -1)
        eps, strongest = torch.finfo(diagonal.dtype).eps, diagonal.amax(-1, keepdim=True) + 1e-6
        noise = self.noise.clamp(min=16 * eps * strongest)
        loading = (noise * precision).clamp(16 * eps * strongest, (diagonal + noise) / eps**0.5)
        pull = loading * shift / precision
        inverse = torch.linalg.inv_ex(self.gram + loading.diag_embed()).inverse
        total = 1 / inverse.diagonal(0, -2, -1)
        gain = (total - loading).clamp(min=eps * loading)
        solution = (inverse * (self.matched + pull)[..., None, :]).sum(-1)
        return (solution * total - pull) / gain, noise / gain


def level_logits(mean: Tensor, variance: Tensor, levels: Tensor) -> Tensor:
    return levels * (mean[..., None] - levels / 2) / variance.clamp(min=1e-12)[..., None]


def level_moments(logits: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    weights = logits.to(levels.dtype).softmax(-1)
    mean = (weights * levels).sum(-1)
    return mean, (weights * (levels - mean[..., None]) ** 2).sum(-1).clamp(min=1e-9)
