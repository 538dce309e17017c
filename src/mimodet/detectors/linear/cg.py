"""Conjugate gradients."""

from dataclasses import dataclass
from typing import Literal

from mimodet.algebra.products import inner
from mimodet.detectors.linear import iterative
from mimodet.detectors.linear.iterative import (
    IterativeSolver,
    apply_system,
    precondition,
    set_scale,
)
from mimodet.engine.formulas import Steps
from mimodet.lanes.arrays import as_complex, copy, fill, real_zeros, zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import any_lane, broadcast, epsilon
from mimodet.lanes.simd import where
from mimodet.parts.options import Count
from mimodet.runtime.compile import kernel

Preconditioner = Literal["none", "jacobi", "gauss-seidel", "ssor"]

SPLITTINGS = {
    "none": iterative.IDENTITY,
    "jacobi": iterative.DIAGONAL,
    "gauss-seidel": iterative.LOWER,
    "ssor": iterative.SYMMETRIC,
}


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
    _needs = Needs.STATISTICS | Needs.SPENT

    iterations: Count = 10
    preconditioner: Preconditioner = "none"

    def _solving(self, steps: Steps) -> float:
        return 0

    def _solve(self, batch: Batch) -> None:
        splitting, n = SPLITTINGS[self.preconditioner], batch.mean.shape[2]
        each = n * n * {"gauss-seidel": 1.5, "ssor": 2}.get(self.preconditioner, 1) + 8 * n
        _descend(batch, splitting, self.iterations, float(each))


@kernel
def _descend(batch: Batch, splitting: int, iterations: int, each: float) -> None:
    """An iteration takes `each` multiplications."""
    groups, run, tx = batch.matched.shape
    residual, direction = zeros(tx, batch.gram), zeros(tx, batch.gram)
    product, z, scale = zeros(tx, batch.gram), zeros(tx, batch.gram), real_zeros(tx, batch.gram)
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            x, noise = as_complex(batch.mean[group, vector]), batch.noise[group, vector]
            set_scale(splitting, gram, noise, broadcast(1.0, noise), scale)
            copy(residual, batch.matched[group, vector])
            fill(x, 0.0)
            fill(direction, 0.0)
            solved, flatness = (
                epsilon(noise) ** 2 * inner(residual, residual),
                broadcast(0.0, noise),
            )
            fill(product, 0.0)
            for _ in range(iterations):
                going = inner(residual, residual) > solved
                if not any_lane(going):
                    break
                batch.spent[group, vector] += where(going, broadcast(each, noise), 0.0)
                copy(z, residual)
                precondition(splitting, gram, scale, z)
                beta = -inner(product, z) * flatness
                for i in range(tx):
                    direction[i] = z[i] + beta * direction[i]
                apply_system(gram, noise, direction, product)
                curvature = inner(direction, product)
                flatness = where(going & (curvature > 1e-30), 1.0 / curvature, 0.0)
                alpha = inner(direction, residual) * flatness
                for i in range(tx):
                    x[i] += alpha * direction[i]
                    residual[i] -= alpha * product[i]
