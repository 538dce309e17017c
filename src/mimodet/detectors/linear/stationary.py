"""The classical splitting iterations: x ← x + M⁻¹(Hᴴy − A x), from x = 0.

Equation numbers are those of Wang, Xia, Ling and Huang, "Randomized Iterative Sampling Decoding
Algorithm For Large-Scale MIMO Detection", 2024.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from mimodet.detectors.linear import iterative
from mimodet.detectors.linear.iterative import (
    IterativeSolver,
    apply_system,
    clip_iterate,
    precondition,
)
from mimodet.engine.formulas import Steps
from mimodet.lanes.arrays import as_complex, fill, real_zeros, zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import broadcast
from mimodet.parts.options import Count, Damping, Positive
from mimodet.runtime.compile import kernel

Relaxation = Annotated[float, Field(gt=0, lt=2)]

_LARGEST_FACTOR = 1.1  # Larger ones slow SOR's first iterations, and make IRSD's chain oscillate.


def jacobi_weight(batch: Batch) -> float:
    """ω of eq. 62."""
    return batch.rx / (batch.rx + batch.matched.shape[2])


def sor_factor(batch: Batch) -> float:
    """2/(1 + √(1 − ρ²)), with the ρ(I − D⁻¹A) of a large Rayleigh channel of this shape.

    The formula tends to 2, where SOR stalls, as ρ nears 1 at 6 antennas per stream. It has
    no value beyond. So it is capped.
    """
    radius = (1 + math.sqrt((batch.matched.shape[2] - 1) / batch.rx)) ** 2 - 1
    return min(2 / (1 + math.sqrt(max(1 - radius**2, 0))), _LARGEST_FACTOR)


@dataclass(frozen=True)
class Jacobi(IterativeSolver):
    """Jacobi iteration towards LMMSE (eqs. 10 and 62).

    Undamped, it diverges below about 6 antennas per stream.

    Options:
        iterations: each costs one product with HᴴH.
        damping: the weight kept on the old value. auto is tx/(rx + tx), the paper's damped Jacobi.
    """

    name = "jacobi"

    iterations: Count = 10
    damping: Damping | Literal["auto"] = 0.0

    def _solving(self, steps: Steps) -> float:
        return iterative.cost_of_iterating(steps, iterative.DIAGONAL, self.iterations)

    def _solve(self, batch: Batch) -> None:
        omega = jacobi_weight(batch) if self.damping == "auto" else 1 - self.damping
        iterate(batch, iterative.DIAGONAL, omega, self.iterations)


@dataclass(frozen=True)
class Richardson(IterativeSolver):
    """Richardson iteration towards LMMSE: gradient descent with a fixed step.

    Options:
        iterations: each costs one product with HᴴH.
        omega: the step, in units of 1/(rx + tx + σ²) at unit mean gain. 1 is the best one for
            large Rayleigh channels; correlated ones need less.
    """

    name = "richardson"

    iterations: Count = 10
    omega: Positive = 1.0

    def _solving(self, steps: Steps) -> float:
        return iterative.cost_of_iterating(steps, iterative.IDENTITY, self.iterations)

    def _solve(self, batch: Batch) -> None:
        iterate(batch, iterative.IDENTITY, self.omega, self.iterations)


@dataclass(frozen=True)
class GaussSeidel(IterativeSolver):
    """Gauss-Seidel iteration towards LMMSE, from the last stream to the first (eq. 13).

    Options:
        iterations: sweeps over the streams.
    """

    name = "gauss-seidel"
    _spellings = ("gs",)

    iterations: Count = 10

    def _solving(self, steps: Steps) -> float:
        return iterative.cost_of_iterating(steps, iterative.UPPER, self.iterations)

    def _solve(self, batch: Batch) -> None:
        iterate(batch, iterative.UPPER, 1.0, self.iterations)


@dataclass(frozen=True)
class SOR(IterativeSolver):
    """Successive over-relaxation towards LMMSE (eq. 51).

    Options:
        iterations: sweeps over the streams.
        omega: the relaxation factor. By default 2/(1 + √(1 − ρ²)), up to 1.1, for the spectral
            radius ρ of Jacobi iteration on a Rayleigh channel of this size.
    """

    name = "sor"

    iterations: Count = 10
    omega: Relaxation | None = None

    def _solving(self, steps: Steps) -> float:
        return iterative.cost_of_iterating(steps, iterative.UPPER, self.iterations)

    def _solve(self, batch: Batch) -> None:
        iterate(batch, iterative.UPPER, self.omega or sor_factor(batch), self.iterations)


@kernel
def iterate(batch: Batch, splitting: int, omega: float, iterations: int) -> None:
    groups, run, tx = batch.matched.shape
    step, scale = zeros(tx, batch.gram), real_zeros(tx, batch.gram)
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            x, noise = as_complex(batch.mean[group, vector]), batch.noise[group, vector]
            weight = broadcast(omega, noise)
            if splitting == iterative.IDENTITY:
                weight /= noise + (batch.rx + tx)
            iterative.set_scale(splitting, gram, noise, weight, scale)
            fill(x, 0.0)
            for _ in range(iterations):
                apply_system(gram, noise, x, step)
                for i in range(tx):
                    step[i] = batch.matched[group, vector, i] - step[i]
                precondition(splitting, gram, scale, step)
                for i in range(tx):
                    x[i] += step[i]
                clip_iterate(x)
