"""Analogue-to-digital converters of few bits."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy import special

from mimodet.common.arrays import Numbers
from mimodet.impairments.base import Impairment, Scene
from mimodet.impairments.waveform import to_samples, to_subcarriers
from mimodet.parts.revisions import Record
from mimodet.parts.uses import Use

# Full scales over the input's RMS, from −60 to 100 dB, at which the Gaussian sums are worked out.
_LOADS = np.logspace(-3, 5, 1601)


@dataclass(frozen=True)
class ADC(Impairment):
    """A uniform quantiser for I and for Q of each antenna, behind a gain control.

    On a grid it acts on the samples in time, and the gain follows their power in each slot. On a
    flat link the gain follows the mean power over the draw's channel. The output is divided by
    Bussgang's gain for a Gaussian input, so that the channel stays what it was.

    Options:
        bits: for each of I and Q.
        backoff: the full scale over the input's RMS, in dB. By default that which distorts a
            Gaussian input least (Max, "Quantizing for Minimum Distortion", 1960).
        agc: antenna gives each its own gain, and common one to all.
        oversampling: samples for each subcarrier. Distortion outside the band is filtered out.
    """

    name = "adc"
    _only_with: ClassVar = {"oversampling": (Use.SLOTS,)}
    _is_last = True

    bits: Annotated[int, Field(ge=1, le=12)] = 4
    backoff: Annotated[float, Field(ge=-20, le=60)] | None = None
    agc: Literal["antenna", "common"] = "antenna"
    oversampling: Annotated[float, Field(ge=1, le=16)] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bits == 1 and (stated := sorted(self.changed().keys() & {"backoff", "agc"})):
            raise ValueError(f"{stated[0]} has no effect on one bit, which is a sign at any gain")

    def as_part(self) -> Record:
        """The distortion is found in another way with oversampling, which has its own revision."""
        part = super().as_part()
        return replace(part, revision=part.revision + "b") if self.oversampling > 1 else part

    def at_antennas(self, y: Numbers, scene: Scene) -> Any:
        if scene.grid is None:
            return self._converted(y, scene.power)
        width = y.shape[2]
        samples = to_samples(y, size := math.ceil(width * self.oversampling))
        rows = samples.reshape(len(y), -1, y.shape[3])
        rows, variance = self._converted(rows, np.mean(abs(rows) ** 2, 1, float))
        converted = to_subcarriers(rows.reshape(len(y), -1, size, y.shape[3]), width)
        if size > width:
            # The distortion is not white, so its share within the band has to be measured.
            variance = np.mean(abs(converted - y) ** 2, (1, 2), float)
        return converted, variance

    def _converted(self, samples: Numbers, power: Numbers) -> tuple[Numbers, Numbers]:
        """Samples [draws, count, rx] of this power [draws, rx], and their distortion's."""
        (gains, distortions), half = _gaussian_response(self.bits), 2 ** (self.bits - 1)
        load = _LOADS[distortions.argmin()] if self.backoff is None else 10 ** (self.backoff / 20)
        rms = np.sqrt(power / 2)
        followed = rms if self.agc == "antenna" else np.sqrt(power.mean(1, keepdims=True) / 2)
        gain, distortion = (
            np.exp(np.interp(np.log(load * followed / rms), np.log(_LOADS), np.log(own)))
            for own in (gains, distortions)
        )
        step = np.broadcast_to(load * followed / half, rms.shape)
        parts = np.ascontiguousarray(samples).view(samples.real.dtype)
        inward, outward = (
            own.repeat(2, 1)[:, None].astype(parts.dtype) for own in (1 / step, step / gain)
        )
        levels = np.floor(parts * inward)
        levels.clip(-half, half - 1, levels)
        levels += 0.5
        levels *= outward
        return levels.view(samples.dtype), distortion * power


@cache
def _gaussian_response(bits: int) -> tuple[Numbers, Numbers]:
    """At each load: Bussgang's gain, and the distortion's power over the signal's after that."""
    steps = _LOADS / 2 ** (bits - 1)
    numbers = np.arange(1, 2 ** (bits - 1))
    gains, powers = np.empty((2, len(steps)))
    for i, step in enumerate(steps):
        # The output rises by a step at each threshold ±number·step, and at 0.
        thresholds = numbers * step
        gains[i] = step * (1 + 2 * np.exp(-(thresholds**2) / 2).sum()) / math.sqrt(2 * math.pi)
        powers[i] = step**2 * (1 / 4 + 4 * numbers @ special.ndtr(-thresholds))
    return gains, powers / gains**2 - 1
