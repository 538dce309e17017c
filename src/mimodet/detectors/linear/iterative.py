"""What the iterative solvers of the LMMSE system A x = Hᴴy, with A = HᴴH + σ²I, share."""

from dataclasses import dataclass, field

from mimodet.algebra.cholesky import factorise, new_factor
from mimodet.algebra.products import multiply, solve_lower, solve_upper
from mimodet.engine.base import LaneDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.alphabet import MAX_MEAN
from mimodet.inference.cavity import cavity, rounding_floor
from mimodet.lanes.arrays import Array, as_complex, as_real, real_zeros, zeros
from mimodet.lanes.batch import Batch, set_stream
from mimodet.lanes.maths import any_lane, broadcast, clip, maximum, squared
from mimodet.lanes.simd import Lanes
from mimodet.runtime.compile import helper, inline, kernel

# With A = L + D + U, a splitting M is I/ω, D/ω, D/ω + L, D/ω + U or (D + L)D⁻¹(D + U).
IDENTITY, DIAGONAL, LOWER, UPPER, SYMMETRIC = range(5)


@dataclass(frozen=True)
class IterativeSolver(LaneDetector):
    """A solver leaves its x in `batch.mean`.

    Options:
        unbiased: divide by LMMSE's gains before slicing, so that the limit is exactly lmmse.
            That takes one factorisation. false slices the iterate itself, as the papers do.
    """

    unbiased: bool = field(default=True, kw_only=True)

    def _solve(self, batch: Batch) -> None:
        raise NotImplementedError

    def _solving(self, steps: Steps) -> float:
        """Its multiplications for a vector."""
        raise NotImplementedError

    def _formula(self, steps: Steps) -> Formula:
        gains = Formula(steps.factor() + steps.n, steps.n) if self.unbiased else Formula(0, 0)
        return steps.statistics.plus(*gains).plus(
            vector=self._solving(steps) + steps.soft * steps.residual
        )

    def _detect(self, batch: Batch) -> None:
        self._solve(batch)
        _to_beliefs(batch, self.unbiased)


def cost_of_splitting(steps: Steps, splitting: int) -> float:
    """Of applying M⁻¹."""
    return steps.n + steps.product * {LOWER: 0.5, UPPER: 0.5, SYMMETRIC: 1}.get(splitting, 0)


def cost_of_iterating(steps: Steps, splitting: int, iterations: int) -> float:
    """An iteration takes each entry of A once, and the first only those of M."""
    return cost_of_splitting(steps, splitting) + (iterations - 1) * (steps.product + steps.n)


@inline
def apply_system(gram: Array, noise: Lanes, x: Array, out: Array) -> None:
    """out = A x."""
    multiply(gram, x, out)
    for i in range(len(x)):
        out[i] += noise * x[i]


@inline
def set_scale(splitting: int, gram: Array, noise: Lanes, omega: Lanes, scale: Array) -> None:
    """The reciprocals of M's diagonal."""
    for i in range(len(scale)):
        scale[i] = omega if splitting == IDENTITY else omega / (gram[i, i].real + noise)


@helper
def precondition(splitting: int, gram: Array, scale: Array, x: Array) -> None:
    """Replace x by M⁻¹x."""
    if splitting in (IDENTITY, DIAGONAL):
        for i in range(len(x)):
            x[i] *= scale[i]
    if splitting in (LOWER, SYMMETRIC):
        solve_lower(gram, scale, x)
    if splitting == SYMMETRIC:
        for i in range(len(x)):
            x[i] /= scale[i]
    if splitting in (UPPER, SYMMETRIC):
        solve_upper(gram, scale, x)


@inline
def clip_iterate(x: Array) -> None:
    """Keep a diverging iteration finite."""
    parts = as_real(x)
    for i in range(len(parts)):
        parts[i] = clip(parts[i], -MAX_MEAN, MAX_MEAN)


@kernel
def _to_beliefs(batch: Batch, unbiased: bool) -> None:
    """Turn solutions into beliefs. What is left of the residual adds to their variance."""
    groups, run, tx = batch.matched.shape
    product = zeros(batch.gram.shape[1], batch.gram)
    loading, inverse = real_zeros(len(product), product), real_zeros(len(product), product)
    factor = new_factor(product)
    for group in range(groups):
        gram, factored = batch.gram[group], -1.0
        for vector in range(run):
            x, noise = as_complex(batch.mean[group, vector]), batch.noise[group, vector]
            if any_lane(noise != factored):
                factored = noise
                for i in range(len(product)):
                    loading[i] = maximum(noise, rounding_floor(gram[i, i]))
                    inverse[i] = 1.0 / (gram[i, i].real + loading[i])
                if unbiased:
                    factorise(factor, gram, loading, inverse)
            apply_system(gram, noise, x, product)
            unsolved = broadcast(0.0, noise)
            for i in range(tx):
                step = (batch.matched[group, vector, i] - product[i]) / (
                    gram[i, i].real + loading[i]
                )
                unsolved += squared(step) * (1 / tx)
            for i in range(tx):
                mean, variance = x[i], loading[i] * inverse[i]
                if unbiased:
                    mean, gain = cavity(x[i], inverse[i], loading[i], 0.0)
                    variance = loading[i] / gain
                set_stream(batch, group, vector, i, mean, variance + unsolved)
