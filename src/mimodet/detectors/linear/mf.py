"""The matched filter."""

from dataclasses import dataclass

from mimodet.algebra.cholesky import entry
from mimodet.engine.base import LaneDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.beliefs import mean_energy
from mimodet.inference.chain import curvature
from mimodet.lanes.arrays import as_real, fill, real_zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import squared
from mimodet.runtime.compile import kernel


@dataclass(frozen=True)
class MF(LaneDetector):
    """Matched filter, or maximum-ratio combining: xᵢ = hᵢᴴy / ‖hᵢ‖². Other streams are noise."""

    name = "mf"
    _spellings = ("mrc", "matchedfilter")

    def _formula(self, steps: Steps) -> Formula:
        gram, matched, _ = steps.statistics
        if steps.soft:
            return Formula(gram + steps.product // 4, matched + 2 * steps.n)
        return Formula(steps.rx * steps.n, matched + steps.n)

    def _detect(self, batch: Batch) -> None:
        _match(batch)


@kernel
def _match(batch: Batch) -> None:
    groups, run, n = batch.mean.shape
    interference = real_zeros(n, batch.gram)
    for group in range(groups):
        gram = batch.gram[group]
        fill(interference, 0.0)
        for i in range(n):
            for j in range(i & ~1):
                coupling = squared(entry(gram, i, j, interference))
                interference[i] += coupling * mean_energy(batch, j)
                interference[j] += coupling * mean_energy(batch, i)
        for vector in range(run):
            matched, noise = as_real(batch.matched[group, vector]), batch.noise[group, vector]
            for i in range(n):
                gain = curvature(gram, i)
                batch.mean[group, vector, i] = matched[i] / gain
                batch.precision[group, vector, i] = gain / (interference[i] / gain + 0.5 * noise)
