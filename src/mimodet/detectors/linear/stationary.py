"""The classical splitting iterations: with A = M + N, x ← M⁻¹(b − N x), from x = 0.

Equation numbers are those of Wang, Xia, Ling and Huang, "Randomized Iterative Sampling Decoding
Algorithm For Large-Scale MIMO Detection", 2024.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mimodet.detectors.linear.iterative import IterativeSolver, Solutions
from mimodet.engine.estimate import Array
from mimodet.parts.options import Count, Damping, Positive

Relaxation = Annotated[float, Field(gt=0, lt=2)]

_LARGEST_FACTOR = 1.1  # Larger ones slow SOR's first iterations, and make IRSD's chain oscillate.


def jacobi_weight(rx: int, tx: int) -> float:
    """ω of eq. 62."""
    return rx / (rx + tx)


def sor_factor(rx: int, tx: int) -> float:
    """2/(1 + √(1 − ρ²)), with the ρ(I − D⁻¹A) of a large Rayleigh channel of this shape.

    The formula tends to 2, where SOR stalls, as ρ nears 1 at 6 antennas per stream. It has
    no value beyond. So it is capped.
    """
    radius = (1 + math.sqrt((tx - 1) / rx)) ** 2 - 1
    return min(2 / (1 + math.sqrt(max(1 - radius**2, 0))), _LARGEST_FACTOR)


def splitting(A: Array, omega: float, is_in_place: bool) -> Array:
    """M is A's diagonal over ω. A sweep in place, from the last stream, adds what is above it."""
    return np.diag(A.diagonal() / omega) + np.triu(A, 1) * is_in_place


def iterate(A: Array, b: Array, M: Array, iterations: int) -> Array:
    x, N = np.zeros_like(b), A - M
    for _ in range(iterations):
        x = np.linalg.solve(M, b - N @ x)
    return x


@dataclass(frozen=True)
class Stationary(IterativeSolver):
    iterations: Count = 10

    def _splitting(self, A: Array, rx: int, noise_var: Array) -> Array:
        """M, the part of A that is solved with."""
        raise NotImplementedError

    def _solutions(self, A: Array, b: Array, rx: int, noise_var: Array) -> Solutions:
        x = iterate(A, b, self._splitting(A, rx, noise_var), self.iterations)
        yield x, b - A @ x, True


@dataclass(frozen=True)
class Jacobi(Stationary):
    """Jacobi iteration towards LMMSE (eqs. 10 and 62).

    Undamped, it diverges below about 6 antennas per stream.

    Options:
        iterations: each costs one product with HᴴH.
        damping: the weight kept on the old value. auto is tx/(rx + tx), the paper's damped Jacobi.
    """

    name = "jacobi"

    damping: Damping | Literal["auto"] = 0.0

    def _splitting(self, A: Array, rx: int, noise_var: Array) -> Array:
        omega = jacobi_weight(rx, len(A)) if self.damping == "auto" else 1 - self.damping
        return splitting(A, omega, False)


@dataclass(frozen=True)
class Richardson(Stationary):
    """Richardson iteration towards LMMSE: gradient descent with a fixed step.

    Options:
        iterations: each costs one product with HᴴH.
        omega: the step, in units of 1/(rx + tx + σ²) at unit mean gain. 1 is the best one for
            large Rayleigh channels; correlated ones need less.
    """

    name = "richardson"

    omega: Positive = 1.0

    def _splitting(self, A: Array, rx: int, noise_var: Array) -> Array:
        return (rx + len(A) + noise_var) / self.omega * np.eye(len(A))


@dataclass(frozen=True)
class GaussSeidel(Stationary):
    """Gauss-Seidel iteration towards LMMSE, from the last stream to the first (eq. 13).

    Options:
        iterations: sweeps over the streams.
    """

    name = "gauss-seidel"
    _spellings = ("gs",)

    def _splitting(self, A: Array, rx: int, noise_var: Array) -> Array:
        return splitting(A, 1, True)


@dataclass(frozen=True)
class SOR(Stationary):
    """Successive over-relaxation towards LMMSE (eq. 51).

    Options:
        iterations: sweeps over the streams.
        omega: the relaxation factor. By default 2/(1 + √(1 − ρ²)), up to 1.1, for the spectral
            radius ρ of Jacobi iteration on a Rayleigh channel of this size.
    """

    name = "sor"

    omega: Relaxation | None = None

    def _splitting(self, A: Array, rx: int, noise_var: Array) -> Array:
        return splitting(A, self.omega or sor_factor(rx, len(A)), True)
