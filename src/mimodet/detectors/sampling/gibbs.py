"""Gibbs sampling."""

from dataclasses import dataclass
from typing import Literal

from mimodet.detectors.linear.lmmse import equalise
from mimodet.detectors.sampling import steps as sampling
from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.chain import (
    REFRESH_SWEEPS,
    curvature,
    move,
    new_chain,
    record_chain,
    refresh,
    resolved_noise,
    start_at_mean,
)
from mimodet.lanes.arrays import copy, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.parts.options import Count, Positive
from mimodet.runtime.compile import kernel
from mimodet.runtime.stopping import is_set


@dataclass(frozen=True)
class Gibbs(CandidateDetector):
    """Gibbs sampling from exp(−‖y − Hx‖² / (α²σ²)), one real coordinate at a time.

    At high SNR it stalls in a local minimum. mgs and irsd are two cures.

    Options:
        sweeps: passes over all coordinates.
        temperature: α. Above 1 the chain mixes faster.
        start: lmmse or random.
        output: the best vector visited, or the last, which is a sample from the distribution.
    """

    name = "gibbs"
    _square_only = True
    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.RANDOMNESS

    sweeps: Count = 50
    temperature: Positive = 1.0
    start: Literal["lmmse", "random"] = "lmmse"
    output: Literal["best", "last"] = "best"

    def _searching(self, steps: Steps) -> Formula:
        chain = steps.statistics.plus(vector=self.sweeps * sampling.cost_of_sweep(steps))
        return chain.plus(*steps.lmmse) if self.start == "lmmse" else chain

    def _search(self, batch: Batch) -> None:
        if self.start == "lmmse":
            equalise(batch, 1.0, True)
        _sample(batch, self.sweeps, self.temperature, self.start == "random", self.output == "last")


@kernel
def _sample(batch: Batch, sweeps: int, temperature: float, at_random: bool, last: bool) -> None:
    groups, run, n = batch.mean.shape
    chain, levels = new_chain(batch), batch.levels
    uniforms, cumulative = sampling.new_uniforms(n, batch), real_zeros(len(levels), levels)
    for group in range(groups):
        gram = batch.gram[group]
        for vector in range(run):
            everywhere = batch.pending[group, vector] > 0.0
            coldness = 2 / temperature**2 / resolved_noise(batch, group, vector)
            if at_random:
                sampling.draw_uniforms(uniforms, batch, group, vector, 0, 0)
                sampling.start_at_random(chain, uniforms, batch, group, vector)
            else:
                start_at_mean(chain, batch, group, vector)
            record_chain(chain, batch, group, vector, everywhere)
            for sweep in range(1, sweeps + 1):
                if is_set(batch.stop):
                    return
                sampling.draw_uniforms(uniforms, batch, group, vector, 0, sweep)
                for i in range(n):
                    mean = sampling.best_value(chain, gram, i)
                    sampling.weigh_levels(mean, coldness * curvature(gram, i), levels, cumulative)
                    move(chain, gram, i, sampling.pick_level(uniforms[i], levels, cumulative))
                if sweep % REFRESH_SWEEPS == 0:
                    refresh(chain, batch, group, vector)
                record_chain(chain, batch, group, vector, everywhere)
            if last:
                copy(batch.mean[group, vector], chain.x)
