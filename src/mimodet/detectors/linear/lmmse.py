"""Linear minimum mean-square error detection, and zero forcing as its limit."""

from dataclasses import dataclass

from mimodet.algebra.cholesky import factorise, new_factor, solve
from mimodet.engine.base import LaneDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.cavity import cavity, rounding_floor
from mimodet.inference.unknowns import kind_of_unknowns, load_for_lmmse, new_unknowns, unknown_of
from mimodet.lanes.arrays import Array, as_real, copy, real_zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import any_lane, broadcast, maximum
from mimodet.modulation.alphabet import alphabet_of
from mimodet.modulation.constellation import Modulation
from mimodet.runtime.compile import kernel


@dataclass(frozen=True)
class LMMSE(LaneDetector):
    """Linear MMSE: x = (HᴴH + σ²I)⁻¹Hᴴy. With real streams, as in BPSK, it is widely linear.

    Options:
        unbiased: undo the shrinking towards zero before slicing. Many papers do not.

    >>> from mimodet import QAM
    >>> LMMSE()([0.6 - 0.8j, 0.1], [[1, 0], [1, 1]], 0.1, QAM(4)).bits.tolist()
    [[0, 1], [1, 0]]
    """

    name = "lmmse"
    _spellings = ("mmse",)
    _doubles_lanes = True

    unbiased: bool = True

    def _formula(self, steps: Steps) -> Formula:
        return _filtering(steps, self.unbiased)

    def _detect(self, batch: Batch) -> None:
        equalise(batch, 1.0, self.unbiased)


@dataclass(frozen=True)
class ZF(LaneDetector):
    """Zero forcing: x = (HᴴH)⁻¹Hᴴy."""

    name = "zf"
    _spellings = ("zeroforcing",)

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        real = alphabet_of(qam, tx).real_streams
        if tx - real / 2 > rx:
            each = "half an antenna for each real stream" if real else "as many antennas as streams"
            raise ValueError(
                f"zf needs at least {each}, but rx is {rx} and tx is {tx}; "
                "lmmse and ep take any size"
            )

    def _formula(self, steps: Steps) -> Formula:
        return _filtering(steps, False)

    def _detect(self, batch: Batch) -> None:
        equalise(batch, 0.0, True)


def _filtering(steps: Steps, needs_gains: bool) -> Formula:
    if needs_gains or steps.soft:
        return steps.statistics.plus(*steps.lmmse)
    return steps.statistics.plus(steps.cholesky(steps.is_real), steps.product)


def equalise(batch: Batch, regularisation: float, unbiased: bool) -> None:
    _equalise(batch, kind_of_unknowns(batch), regularisation, unbiased)


@kernel
def _equalise(batch: Batch, kind: Array, regularisation: float, unbiased: bool) -> None:
    x = new_unknowns(batch, kind)
    groups, run, n = batch.mean.shape
    loading, inverse = real_zeros(len(x), x), real_zeros(len(x), x)
    scale, gain, factor = real_zeros(len(x), x), real_zeros(len(x), x), new_factor(x)
    precision = real_zeros(n, x)
    for group in range(groups):
        gram, factored, noise = batch.gram[group], -1.0, -1.0
        for vector in range(run):
            if any_lane(batch.noise[group, vector] != noise):
                noise = batch.noise[group, vector]
                if any_lane(regularisation * noise != factored):
                    factored = regularisation * noise
                    load_for_lmmse(batch, gram, factored, loading)
                    factorise(factor, gram, loading, inverse)
                    for j in range(unknown_of(n, x)):
                        scale[j], gain[j] = broadcast(1.0, noise), 1.0 / inverse[j]
                        if unbiased:
                            scale[j], gain[j] = cavity(scale[j], inverse[j], loading[j], 0.0)
                for i in range(0, n, 2):
                    inverse_noise = 2.0 / maximum(noise, rounding_floor(gram[i >> 1, i >> 1]))
                    precision[i] = gain[unknown_of(i, x)] * inverse_noise
                    precision[i + 1] = gain[unknown_of(i + 1, x)] * inverse_noise
            x[len(x) - 1] = x[len(x) - 2] = 0.0  # The padding, if there is any.
            copy(as_real(x), as_real(batch.matched[group, vector]))
            solve(factor, x)
            for i in range(n):
                batch.mean[group, vector, i] = as_real(x)[i] * scale[unknown_of(i, x)]
                batch.precision[group, vector, i] = precision[i]
