"""The matched filter."""

from dataclasses import dataclass

from mimodet.engine.base import LaneDetector
from mimodet.kernels.arrays import fill, real_zeros
from mimodet.kernels.batch import Batch, set_stream
from mimodet.kernels.cavity import rounding_floor
from mimodet.kernels.compile import kernel
from mimodet.kernels.maths import maximum, squared


@dataclass(frozen=True)
class MF(LaneDetector):
    """Matched filter, or maximum-ratio combining: xᵢ = hᵢᴴy / ‖hᵢ‖². Other streams are noise."""

    name = "mf"

    def _detect(self, batch: Batch) -> None:
        _match(batch)


@kernel
def _match(batch: Batch) -> None:
    groups, run, tx = batch.matched.shape
    interference = real_zeros(tx, batch.gram)
    for group in range(groups):
        gram = batch.gram[group]
        fill(interference, 0.0)
        for i in range(tx):
            for j in range(i):
                interference[i] += squared(gram[i, j])
                interference[j] += squared(gram[i, j])
        for vector in range(run):
            for i in range(tx):
                gain = maximum(gram[i, i].real, rounding_floor(gram[i, i]))
                variance = (interference[i] / gain + batch.noise[group, vector]) / gain
                set_stream(
                    batch, group, vector, i, batch.matched[group, vector, i] / gain, variance
                )
