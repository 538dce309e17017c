"""Expectation propagation."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from mimodet.algebra.cholesky import factorise, new_factor, solve
from mimodet.engine.base import Extrinsic, LaneDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.alphabet import GRID, KIND, SIZE
from mimodet.inference.beliefs import about, soften_vector, start_from_prior
from mimodet.inference.cavity import cavity, rounding_ceiling, rounding_floor
from mimodet.lanes.arrays import Array, as_real, fill, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import broadcast, epsilon, maximum, minimum
from mimodet.lanes.memory import LaneArray
from mimodet.lanes.simd import Lanes, where
from mimodet.parts.options import Count, Damping
from mimodet.runtime.compile import inline, kernel
from mimodet.runtime.stopping import is_set


@dataclass(frozen=True)
class EP(LaneDetector, Extrinsic):
    """Expectation propagation on the real model: LMMSE, with Gaussian priors refitted each time.

    Céspedes, Olmos, Sánchez-Fernández and Perez-Cruz, "Expectation Propagation Detection for
    High-Order High-Dimensional MIMO Systems", 2014.

    Options:
        iterations: how many times the priors (sites) are refitted. Each costs a factorisation.
        damping: the weight kept on a site's old value.
        start: the sites' first variance. For L levels of energy E, sionna is E·L/(L−1) and
            textbook is E.
    """

    name = "ep"
    _needs = Needs.STATISTICS | Needs.ESTIMATE

    iterations: Count = 10
    damping: Damping = 0.9
    start: Literal["sionna", "textbook"] = "sionna"

    def _formula(self, steps: Steps) -> Formula:
        return steps.statistics.plus(vector=self.iterations * cost_of_iteration(steps))

    def _detect(self, batch: Batch) -> None:
        none = LaneArray((0, 0, 0, 0), batch.mean.dtype, batch.width)
        _propagate(batch, self.iterations, self.damping, self.start == "sionna", 0.0, none)


def cost_of_iteration(steps: Steps) -> float:
    return steps.factor(True) + steps.product + steps.posterior + 12 * steps.n


def fit_sites(
    batch: Batch, iterations: int, damping: float, least_variance: float
) -> tuple[LaneArray, Batch]:
    """Run an EP that is never sure, and leave the batch as it is.

    Returns the sites' precisions and means, [groups, run, 2, n], and a batch with the cavities.
    """
    (groups, run, n), form = batch.mean.shape, (batch.mean.dtype, batch.width)
    sites, beliefs = LaneArray((groups, run, 2, n), *form), "mean precision estimate variance"
    spare: dict[str, Any] = {name: LaneArray(batch.mean.shape, *form) for name in beliefs.split()}
    cavities = batch._replace(**spare)
    _propagate(cavities, iterations, damping, False, least_variance, sites)
    return sites, cavities


@inline
def _least_variance(gain: Lanes, noise: Lanes) -> Lanes:
    """Less for a stream so strong that this much doubt about it would rival the noise."""
    return minimum(0.02 * noise / gain, 1e-6 if epsilon(noise) > 1e-10 else 1e-12)


@kernel
def _propagate(
    batch: Batch, iterations: int, damping: float, widen: bool, least_variance: float, sites: Array
) -> None:
    groups, run, n = batch.mean.shape
    x = real_zeros(2 * batch.gram.shape[1], batch.gram)
    loading, inverse = real_zeros(len(x), x), real_zeros(len(x), x)
    # Site i is exp(γx − λx²/2).
    lam, gamma, noise = real_zeros(n, x), real_zeros(n, x), real_zeros(n, x)
    shift, ceiling, floor = real_zeros(n, x), real_zeros(n, x), real_zeros(n, x)
    per_noise, per_floor = real_zeros(n, x), real_zeros(n, x)  # Dividing is slow.
    factor, widening = new_factor(x), real_zeros(n, x)
    for i in range(n):
        side = about(batch, i, SIZE) * 1.0
        side = side if about(batch, i, KIND) == GRID else math.sqrt(side)
        widening[i] = 1.0 if not widen else side / (side - 1) if side > 2 else 2.0
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            at = group, vector
            matched = as_real(batch.matched[at])
            seen, precision = batch.mean[at], batch.precision[at]
            mean, variance = batch.estimate[at], batch.variance[at]
            start_from_prior(batch, group, vector)
            for i in range(n):
                least = rounding_floor(gram[i // 2, i // 2])
                noise[i] = 0.5 * maximum(batch.noise[at], least)
                ceiling[i] = rounding_ceiling(gram[i // 2, i // 2].real + noise[i])
                floor[i] = _least_variance(gram[i // 2, i // 2].real, noise[i])
                per_noise[i], per_floor[i] = 1.0 / noise[i], 1.0 / floor[i]
                floor[i] = maximum(floor[i], least_variance)
                lam[i] = 1.0 / maximum(variance[i] * widening[i], floor[i])
                gamma[i] = mean[i] * lam[i]
            fill(loading, 1.0)
            fill(x, 0.0)
            for _ in range(iterations):
                if is_set(batch.stop):
                    return
                for i in range(n):
                    loading[i] = minimum(noise[i] * lam[i], ceiling[i])
                    shift[i] = loading[i] * gamma[i] / lam[i]
                    x[i] = matched[i] + shift[i]
                factorise(factor, gram, loading, inverse)
                solve(factor, x)
                for i in range(n):
                    seen[i], gain = cavity(x[i], inverse[i], loading[i], shift[i])
                    precision[i] = minimum(gain * per_noise[i], per_floor[i])
                soften_vector(batch, group, vector)
                for i in range(n):
                    spread = maximum(variance[i], floor[i])
                    _refit(lam, gamma, i, seen[i], precision[i], mean[i], spread, damping)
            for i in range(sites.shape[3]):
                sites[at][0, i], sites[at][1, i] = lam[i], gamma[i] / lam[i]


@inline
def _refit(
    lam: Array,
    gamma: Array,
    i: int,
    seen: Lanes,
    precision: Lanes,
    mean: Lanes,
    variance: Lanes,
    damping: float,
) -> None:
    """Move site i towards the one that gives the cavity this mean and variance, if it is proper."""
    total = 1.0 / variance
    new_lam, new_gamma = total - precision, mean * total - seen * precision
    step = where(new_lam > 0.0, broadcast(1.0 - damping, total), 0.0)
    lam[i] += step * (new_lam - lam[i])
    gamma[i] += step * (new_gamma - gamma[i])
