"""Linear minimum mean-square error detection, and zero forcing as its limit."""

from dataclasses import dataclass

from mimodet.engine.base import LaneDetector
from mimodet.kernels.arrays import copy, fill, real_zeros, zeros
from mimodet.kernels.batch import Batch, set_stream
from mimodet.kernels.cavity import cavity, rounding_floor
from mimodet.kernels.cholesky import factorise, new_factor, solve
from mimodet.kernels.compile import kernel
from mimodet.kernels.maths import any_lane, maximum
from mimodet.modulation.qam import QAM


@dataclass(frozen=True)
class LMMSE(LaneDetector):
    """Linear MMSE: x = (HᴴH + σ²I)⁻¹Hᴴy.

    Options:
        unbiased: undo the shrinking towards zero before slicing. Many papers do not.

    >>> LMMSE()([0.6 - 0.8j, 0.1], [[1, 0], [1, 1]], 0.1, QAM(4)).bits.tolist()
    [[0, 1], [1, 0]]
    """

    name = "lmmse"

    unbiased: bool = True

    def _detect(self, batch: Batch) -> None:
        equalise(batch, 1.0, self.unbiased)


@dataclass(frozen=True)
class ZF(LaneDetector):
    """Zero forcing: x = (HᴴH)⁻¹Hᴴy."""

    name = "zf"

    def check(self, rx: int, tx: int, qam: QAM) -> None:
        if tx > rx:
            raise ValueError(
                f"zf needs at least as many antennas as streams, but rx is {rx} and tx is {tx}; "
                "lmmse and ep take any size"
            )

    def _detect(self, batch: Batch) -> None:
        equalise(batch, 0.0, True)


@kernel
def equalise(batch: Batch, regularisation: float, unbiased: bool) -> None:
    groups, run, tx = batch.matched.shape
    x = zeros(batch.gram.shape[1], batch.gram)
    loading, inverse = real_zeros(len(x), x), real_zeros(len(x), x)
    factor = new_factor(x)
    for group in range(groups):
        gram, factored = batch.gram[group], -1.0
        for vector in range(run):
            noise = batch.noise[group, vector]
            if any_lane(regularisation * noise != factored):
                factored = regularisation * noise
                for i in range(len(x)):
                    loading[i] = maximum(factored, rounding_floor(gram[i, i]))
                factorise(factor, gram, loading, inverse)
            fill(x, 0.0)
            copy(x, batch.matched[group, vector])
            solve(factor, x)
            for i in range(tx):
                mean, gain = cavity(x[i], inverse[i], loading[i], 0.0)
                variance = maximum(noise, loading[i]) / gain
                if not unbiased:
                    mean, variance = x[i], loading[i] * inverse[i]
                set_stream(batch, group, vector, i, mean, variance)
