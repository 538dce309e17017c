"""Conjugate gradients with learned step sizes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from mimodet.detectors.learned.system import Layer, Parameters, System, Tensor, total
from mimodet.detectors.learned.unfolded import Unfolded


@dataclass(frozen=True)
class LcgNet(Unfolded):
    """Learned conjugate gradients towards LMMSE: the step sizes α and β are trained.

    As defined in Olutayo and Champagne, "Dynamic Conjugate Gradient Unfolding for Symbol
    Detection in Time-Varying Massive MIMO", 2024. The network is linear in y.

    Options:
        steps: vector (default) has an α and a β for each coordinate, and scalar one for all.
    """

    name = "lcgnet"
    _shaping: ClassVar[Mapping[str, Any]] = {"steps": "vector"}

    steps: Literal["vector", "scalar"] | None = None

    @property
    def splitting(self) -> str:
        return "none"

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("alpha", "beta"), (layers, 2 * tx if self.steps == "vector" else 1))

    def preconditioning(self, system: System) -> Callable[[Tensor], Tensor]:
        """r ↦ M⁻¹r. Without a preconditioner M is rx·I, which keeps α near 1 at any size."""
        xp, noise = system.xp, system.noise_var
        if self.splitting in ("none", "jacobi"):
            scale = 1 / (noise + (system.rx if self.splitting == "none" else system.diagonal))
            return lambda r: scale * r
        if noise.shape[-2] > 1 and (noise == noise[:, :1]).all():
            noise = noise[:, :1]
        diagonal = system.diagonal + noise  # [C, 1 or V, n]
        eye = system.constant(np.eye(system.n))
        below = xp.tril(system.gram, -1)[..., None, :, :]
        inverse = xp.linalg.inv(below + diagonal[..., None] * eye)

        def times(r: Tensor, matrix: Tensor) -> Tensor:
            if matrix.shape[-3] == 1:
                return r @ matrix[..., 0, :, :].mT
            return (matrix @ r[..., None])[..., 0]

        if self.splitting == "ssor":
            return lambda r: times(diagonal * times(r, inverse), inverse.mT)
        return lambda r: times(r, inverse)

    def stable_steps(self, system: System) -> tuple[float, float]:
        """α and β to start training from: momentum descent that these channels cannot upset."""
        solve, r = self.preconditioning(system), system.constant(np.ones((1, 1, system.n)))
        for _ in range(20):  # Power iteration for the largest eigenvalue of M⁻¹A.
            r = solve(r * system.noise_var + r @ system.gram)
            size = total(r * r).clip(min=1e-30) ** 0.5
            r = r / size
        return min(1.0, 1.6 / float(size.max())), 0.0 if self.splitting == "gauss-seidel" else 0.2

    def forward(self, parameters: Parameters, system: System) -> Iterator[Layer]:
        solve, noise = self.preconditioning(system), system.noise_var
        precision = 2 * (system.diagonal + noise) / noise
        x, residual = 0, system.matched
        direction = solve(residual)
        for alpha, beta in zip(parameters["alpha"], parameters["beta"], strict=True):
            x = x + alpha * direction  # Algorithm 1, line 3
            yield Layer(x, x, precision)
            residual = residual - alpha * (direction @ system.gram + noise * direction)  # line 4
            direction = solve(residual) + beta * direction  # line 5


@dataclass(frozen=True)
class PrLcgNet(LcgNet):
    """Preconditioned LcgNet.

    Olutayo and Champagne, "Dynamic Conjugate Gradient Unfolding for Symbol Detection in
    Time-Varying Massive MIMO", 2024.

    Options:
        preconditioner: jacobi (default), gauss-seidel or ssor.
    """

    name = "prlcgnet"
    _shaping: ClassVar[Mapping[str, Any]] = {"steps": "vector", "preconditioner": "jacobi"}

    preconditioner: Literal["jacobi", "gauss-seidel", "ssor"] | None = None

    @property
    def splitting(self) -> str:
        return str(self.preconditioner)
