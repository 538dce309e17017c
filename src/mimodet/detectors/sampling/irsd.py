"""Iterative random sampling decoding."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from mimodet.detectors.linear.stationary import (
    Relaxation,
    iterate,
    jacobi_weight,
    sor_factor,
    splitting,
)
from mimodet.detectors.sampling import steps as sampling
from mimodet.engine.base import Detector
from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.chunks import Chunk
from mimodet.engine.estimate import Estimate
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.replaying import fill_by
from mimodet.engine.request import Request
from mimodet.inference.alphabet import MAX_MEAN
from mimodet.inference.chain import (
    REFRESH_SWEEPS,
    Chain,
    assign,
    charge,
    curvature,
    move,
    new_chain,
    record_chain,
    refresh,
    resolved_noise,
    start_at_mean,
)
from mimodet.lanes.arrays import Array, copy, fill, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import broadcast, clip, log, minimum
from mimodet.lanes.simd import Lanes
from mimodet.modulation.constellation import Modulation
from mimodet.parts.options import Count, Positive, Whole
from mimodet.runtime.compile import helper, inline, kernel
from mimodet.runtime.stopping import is_set


class _Rules(NamedTuple):
    moves: int
    omega: float
    in_place: bool  # Gauss-Seidel and SOR see this sweep's new values, and Jacobi does not.
    unit: float  # The length of the integer 1, for σ of eq. 49; 0 for σ of eq. 38.
    tested: bool
    keep_rejected: bool
    last: bool


@dataclass(frozen=True)
class _Start(Detector):
    """The splitting's own iteration, whose result the chain starts from."""

    omega: float
    in_place: bool
    iterations: int

    def detect(self, y: Array, H: Array, noise_var: Array, qam: Modulation) -> Estimate:
        A = H.conj().T @ H + noise_var * np.eye(H.shape[1])
        M = splitting(A, self.omega, self.in_place)
        return Estimate(iterate(A, H.conj().T @ y, M, self.iterations), noise_var)


@dataclass(frozen=True)
class IRSD(CandidateDetector):
    """Iterative random sampling decoding: a splitting iteration as a Metropolis-Hastings proposal.

    Wang, Xia, Ling and Huang, "Randomized Iterative Sampling Decoding Algorithm For Large-Scale
    MIMO Detection", 2024. The chain's target is exp(−‖HᵀHs − Hᵀy‖² / 2σ²) (eq. 21). Its peak
    is not the ML vector, whatever eq. 22 says, so the output is chosen by ‖y − Hs‖.

    Options:
        moves: Markov moves, K.
        splitting: gauss-seidel, sor, jacobi or damped-jacobi.
        omega: the factor of sor or damped-jacobi. By default, as in the sor and jacobi detectors.
        sigma: optimized (eq. 49) or noise (eq. 38).
        spacing: the distance between levels on the integer alphabet, on which eq. 49 depends:
            1 for 0, 1, 2, ... and 2 for ±1, ±3, ...
        start: the sliced result of the same splitting's iteration, or all ones.
        start_iterations: how many of those iterations, L.
        rule: keep-rejected also scores rejected proposals; strict is Algorithm 1 to the letter;
            accept-all drops the test, and with it the target distribution.
        output: the best vector visited, or the chain's last state.
    """

    name = "irsd"
    _square_only = True
    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.RANDOMNESS | Needs.UNSURE

    moves: Whole = 10
    splitting: Literal["gauss-seidel", "sor", "jacobi", "damped-jacobi"] = "gauss-seidel"
    omega: Relaxation | None = None
    sigma: Literal["optimized", "noise"] = "optimized"
    spacing: Positive = 1.0
    start: Literal["iteration", "ones"] = "iteration"
    start_iterations: Count = 3
    rule: Literal["keep-rejected", "strict", "accept-all"] = "keep-rejected"
    output: Literal["best", "last"] = "best"

    def __post_init__(self) -> None:
        super().__post_init__()
        for option, unused, reason in (
            (
                "omega",
                self.splitting in ("gauss-seidel", "jacobi"),
                "splitting=sor or damped-jacobi",
            ),
            ("spacing", self.sigma == "noise", "sigma=optimized"),
            ("start_iterations", self.start == "ones", "start=iteration"),
        ):
            if unused and option in self.changed():
                raise ValueError(f"{option} has an effect only with {reason}")

    def _searching(self, steps: Steps) -> Formula:
        unread = steps.product * (1 if "jacobi" in self.splitting else 0.5)  # While x is zero.
        start = self.start_iterations * (steps.product + steps.n) - unread
        sweep = sampling.cost_of_sweep(steps) + 3 * steps.n
        each = sweep if self.rule == "accept-all" else 2 * sweep + 2 * steps.n
        return steps.statistics.plus(vector=start * (self.start == "iteration") + self.moves * each)

    def _omega(self, rx: int, tx: int) -> float:
        usual = {"sor": sor_factor(rx, tx), "damped-jacobi": jacobi_weight(rx, tx)}
        return self.omega or usual.get(self.splitting, 1.0)

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        if self.start == "ones":
            return super()._fill(batch, request, chunk)
        omega, in_place = self._omega(request.rx, request.tx), "jacobi" not in self.splitting
        fill_by(_Start(omega, in_place, self.start_iterations), batch, request, chunk)
        return self._detect(batch)

    def _search(self, batch: Batch) -> None:
        omega = self._omega(batch.rx, batch.matched.shape[2])
        in_place = "jacobi" not in self.splitting
        levels = batch.levels.values[:, 0]
        if self.start == "ones":
            batch.mean.values[...] = levels[len(levels) // 2]
        unit = float(levels[1] - levels[0]) / self.spacing if self.sigma == "optimized" else 0.0
        flags = self.rule != "accept-all", self.rule != "strict", self.output == "last"
        _sample(batch, _Rules(self.moves, omega, in_place, unit, *flags))


@inline
def _log_target(chain: Chain, weight: Array) -> Lanes:
    total = broadcast(0.0, weight[0])
    for i in range(len(weight)):
        total -= 0.5 * weight[i] * chain.gradient[i] * chain.gradient[i]  # eq. 21
    return total


@helper
def _propose(
    chain: Chain, gram: Array, weight: Array, levels: Array, given: Array, draw: bool, rules: _Rules
) -> Array:
    """One sweep. `given` holds uniform numbers to draw with, or else the levels to arrive at.

    Returns the logarithm of the sweep's probability (eq. 27), as an array of one.
    """
    before, sums = real_zeros(len(weight), levels), real_zeros(len(levels), levels)
    total = real_zeros(1, levels)
    copy(before, chain.gradient)
    for i in range(len(weight) - 1, -1, -1):
        step = rules.omega / curvature(gram, i)
        gradient = chain.gradient[i] if rules.in_place else before[i]
        mean = clip(chain.x[i] + step * gradient, -MAX_MEAN, MAX_MEAN)  # eqs. 24, 53, 59 and 64
        narrowing = 1.0 / step if rules.in_place else curvature(gram, i)
        precision = weight[i] * narrowing * narrowing  # 1/σᵢ² of eqs. 23, 52, 58 and 63
        peak = sampling.weigh_levels(mean, precision, levels, sums)
        level = sampling.pick_level(given[i], levels, sums) if draw else given[i]
        total[0] += sampling.log_probability(level, peak, mean, precision, sums)
        move(chain, gram, i, level)
    return total


@kernel
def _sample(batch: Batch, rules: _Rules) -> None:
    groups, run, n = batch.mean.shape
    state, proposal = new_chain(batch), new_chain(batch)
    back, levels = new_chain(batch), batch.levels
    uniforms, weight = sampling.new_uniforms(n + 1, batch), real_zeros(n, levels)  # 1/σ²
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            everywhere = batch.pending[group, vector] > 0.0
            noise = resolved_noise(batch, group, vector)
            if rules.unit:
                weakest = curvature(gram, 0)
                for i in range(n):
                    weakest = minimum(curvature(gram, i), weakest)
                sigma = clip(weakest, 1e-4, MAX_MEAN) * (
                    rules.unit / (2 * math.sqrt(math.pi))
                )  # eq. 49
                fill(weight, 1.0 / (sigma * sigma))
            else:
                for i in range(n):
                    weight[i] = 2.0 / (noise * curvature(gram, i))  # eq. 38
            start_at_mean(state, batch, group, vector)
            record_chain(state, batch, group, vector, everywhere)
            for number in range(rules.moves):
                if is_set(batch.stop):
                    return
                sampling.draw_uniforms(uniforms, batch, group, vector, 0, number)
                assign(proposal, state, everywhere)
                forward = _propose(proposal, gram, weight, levels, uniforms, True, rules)[0]
                accepted = everywhere
                if rules.tested:
                    assign(back, proposal, everywhere)
                    reverse = _propose(back, gram, weight, levels, state.x, False, rules)[0]
                    charge(back, batch, group, vector, everywhere)
                    gain = _log_target(proposal, weight) - _log_target(state, weight)
                    accepted = log(uniforms[n]) < gain + reverse - forward  # eq. 15
                assign(state, proposal, accepted)
                charge(proposal, batch, group, vector, everywhere)
                record_chain(
                    proposal, batch, group, vector, everywhere if rules.keep_rejected else accepted
                )
                if (number + 1) % REFRESH_SWEEPS == 0:
                    refresh(state, batch, group, vector)
            charge(state, batch, group, vector, everywhere)
            if rules.last:
                copy(batch.mean[group, vector], state.x)
