"""Conjugate gradients with learned step sizes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors.learned.system import Layer, Parameters, System, Tensor, total
from mimodet.detectors.learned.unfolded import CompiledNetwork
from mimodet.detectors.linear import iterative
from mimodet.detectors.linear.cg import SPLITTINGS
from mimodet.detectors.linear.iterative import apply_system, clip_iterate, precondition, set_scale
from mimodet.lanes.arrays import as_complex, as_real, copy, fill, real_zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import broadcast
from mimodet.runtime.compile import kernel


@dataclass(frozen=True)
class LcgNet(CompiledNetwork):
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
        if (noise == noise[:, :1]).all():
            noise = noise[:, :1]
        diagonal = (system.diagonal + noise)[..., None]  # [C, 1 or V, n, 1]
        lower = xp.tril(system.gram, -1)[:, None] + diagonal * system.constant(np.eye(system.n))
        inverse = xp.linalg.inv(lower)
        if self.splitting == "ssor":
            inverse = inverse.mT @ (diagonal * inverse)
        if inverse.shape[1] == 1:
            return lambda r: r @ inverse[:, 0].mT
        return lambda r: (inverse @ r[..., None])[..., 0]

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
            x = x + alpha * direction  # Algorithm 1
            yield Layer(x, x, precision)
            residual = residual - alpha * (direction @ system.gram + noise * direction)
            direction = solve(residual) + beta * direction

    def last_layer(self, parameters: Parameters, system: System) -> Layer:
        """For many vectors, run the layers on unit vectors alone, which gives the whole filter."""
        y, noise = system.complex_y, system.noise_var[:, :1]
        if system.xp is not np or y.shape[1] < 4 * system.rx or (system.noise_var != noise).any():
            return super().last_layer(parameters, system)
        units = np.eye(2 * system.rx, dtype=noise.dtype).view(y.dtype)[None]
        response = super().last_layer(parameters, replace(system, complex_y=units, noise_var=noise))
        x = y.view(noise.dtype) @ response.output
        return Layer(x, x, response.precision)

    def _apply(self, batch: Batch, parameters: Parameters) -> None:
        shape = len(parameters["alpha"]), batch.mean.shape[2]
        steps = np.stack([np.broadcast_to(parameters[k], shape) for k in ("alpha", "beta")])
        _unfold(batch, SPLITTINGS[self.splitting], np.ascontiguousarray(steps, batch.mean.dtype))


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


@kernel
def _unfold(batch: Batch, splitting: int, steps: Numbers) -> None:
    groups, run, n = batch.mean.shape
    residual, direction = real_zeros(n, batch.levels), real_zeros(n, batch.levels)
    work, scale = real_zeros(n, batch.levels), real_zeros(n // 2, batch.levels)
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            x, noise = batch.mean[group, vector], batch.noise[group, vector]
            omega = (
                1.0 / (noise + batch.rx) if splitting == iterative.IDENTITY else broadcast(1, noise)
            )
            set_scale(splitting, gram, noise, omega, scale)
            copy(residual, as_real(batch.matched[group, vector]))
            fill(x, 0.0)
            fill(direction, 0.0)
            for layer in range(steps.shape[1]):
                if layer:
                    apply_system(gram, noise, as_complex(direction), as_complex(work))
                    for i in range(n):
                        residual[i] -= steps[0, layer - 1, i] * work[i]
                        direction[i] *= steps[1, layer - 1, i]
                copy(work, residual)
                precondition(splitting, gram, scale, as_complex(work))
                for i in range(n):
                    direction[i] += work[i]
                    x[i] += steps[0, layer, i] * direction[i]
            clip_iterate(x)
            copy(batch.estimate[group, vector], x)
            for i in range(n):
                batch.precision[group, vector, i] = 2.0 * (gram[i // 2, i // 2].real / noise + 1.0)
