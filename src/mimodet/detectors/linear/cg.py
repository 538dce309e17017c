"""Conjugate gradients."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mimodet.detectors.linear.iterative import IterativeSolver, Solutions
from mimodet.engine.estimate import Array
from mimodet.engine.rounding import epsilon
from mimodet.parts.options import Count


@dataclass(frozen=True)
class CG(IterativeSolver):
    """Conjugate gradients towards LMMSE, with an optional preconditioner.

    Each direction is made conjugate to the last one explicitly. With a symmetric preconditioner
    that is the usual method, and with Gauss-Seidel, which is not symmetric, it still converges.

    Options:
        iterations: each costs one product with HᴴH.
        preconditioner: none, jacobi (D), gauss-seidel (D + L) or ssor ((D + L)D⁻¹(D + U)).
    """

    name = "cg"

    iterations: Count = 10
    preconditioner: Literal["none", "jacobi", "gauss-seidel", "ssor"] = "none"

    def _solutions(self, A: Array, b: Array, rx: int, noise_var: Array) -> Solutions:
        x = direction = product = np.zeros_like(b)
        residual, flatness = b, np.zeros(())
        solved = epsilon(b) ** 2 * np.vdot(b, b).real
        for _ in range(self.iterations):
            z = self._preconditioned(A, residual)
            direction = z - np.vdot(product, z).real * flatness * direction
            product = A @ direction
            curvature = np.vdot(direction, product).real
            flatness = np.where(curvature > 1e-30, 1 / curvature, 0)
            step = np.vdot(direction, residual).real * flatness
            x, residual = x + step * direction, residual - step * product
            yield x, residual, np.vdot(residual, residual).real <= solved

    def _preconditioned(self, A: Array, residual: Array) -> Array:
        if self.preconditioner == "none":
            return residual
        if self.preconditioner == "jacobi":
            return residual * (1 / A.diagonal())
        z = np.linalg.solve(np.tril(A), residual)
        return np.linalg.solve(np.triu(A), A.diagonal() * z) if self.preconditioner == "ssor" else z
