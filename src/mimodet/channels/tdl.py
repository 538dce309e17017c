"""The tapped delay lines of 3GPP TR 38.901 §7.7.2 and TS 38.101-4 Annex B."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from mimodet.channels.base import Draws
from mimodet.channels.kronecker import Correlation, correlate
from mimodet.channels.multipath import Taps, moving
from mimodet.channels.planar import phasor
from mimodet.channels.profiles import DelayLine
from mimodet.common.arrays import Numbers
from mimodet.files.taps import Table, read_taps
from mimodet.formats.errors import as_path
from mimodet.parts.revisions import hash_file
from mimodet.parts.uses import Use

_DIRECT_SHIFT = 0.7  # Of the largest Doppler shift, as §7.7.2 says.
_MOST_WAVES = 1024


@dataclass(frozen=True)
class TDL(DelayLine):
    """3GPP tapped delay line with Doppler.

    Each entry of H fades as a link of its own. Its taps are Gaussian, with the correlation
    J₀(2π f_d t) in time.

    Options:
        rx: ρ between neighbouring receive antennas, as in kronecker.
        tx: ρ between neighbouring streams.
        taps: in place of model, a file with a table of your own: the columns delay_ns and power_db.
    """

    name = "tdl"
    revision = 3
    _only_with: ClassVar = dict.fromkeys(("model", "taps"), (Use.TAPS,))

    rx: Correlation = 0.0
    tx: Correlation = 0.0
    taps: str | None = field(default=None, kw_only=True)
    _hash: str = field(default="", init=False, repr=False)

    @cached_property
    def _tables(self) -> list[Table]:
        if self.taps is None:
            return super()._tables
        if "model" in self.changed():
            raise ValueError("expected one of model and taps")
        table = read_taps(self.taps)
        vars(self)["_hash"] = hash_file(as_path(self.taps))
        return [table]

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._tables

    @property
    def _offers(self) -> frozenset[Use]:
        has_direct_path = any(table.rows[0, 1] > -np.inf for table in self._tables)
        return super()._offers | ({Use.TAPS} if has_direct_path else set())

    @property
    def _held_files(self) -> dict[str, str]:
        return {"taps": self._hash} if self.taps else {}

    def _group_size(self, draws: Draws, times: int) -> int:
        return (1 << 17) // (draws.tx * times * (draws.rx + 8))

    def _taps(self, draws: Draws, times: Numbers, is_wide: bool, span: float) -> Taps:
        delays, power, _ = self._profiles(draws.tx)
        if not is_wide:  # A sum of Gaussian taps is one such tap.
            delays, power = delays[:, :2], np.c_[power[:, 0], power[:, 1:].sum(1)]
        # Waves from evenly spaced angles are a quadrature of J₀'s integral, exact for this span.
        angle = 2 * math.pi * self._largest_shift * span
        waves = min(math.ceil(angle / 2 + 3 * angle ** (1 / 3)) + 1, _MOST_WAVES)
        cosines, shifts = np.polynomial.chebyshev.chebpts1(waves), self._shifts(draws)[..., None]
        fading = draws.normal("channel", draws.tx, power.shape[1] - 1, waves, draws.rx)
        scattered = moving(np.full(waves, waves**-0.5, np.complex64), shifts * cosines, times)
        direct = moving(phasor(self._direct_phases(draws)), shifts * _DIRECT_SHIFT, times)
        faded: Numbers = scattered[:, :, None] @ fading
        correlate(faded, 4, self.rx)
        correlate(faded, 1, self.tx)
        gains = np.concatenate([direct[:, :, None], faded], 2)
        return Taps(gains * np.sqrt(power).astype(np.float32)[..., None, None], delays[None])

    def _direct_phases(self, draws: Draws) -> Numbers:
        """[count, tx, rx] in turns. Mixing the paths, as the fading is mixed, would make them fade.

        So the phase takes Gaussian steps Δ from one antenna to the next, with E[exp(jΔ)] = ρ.
        """
        turns = draws.uniform("phase", draws.tx, draws.rx)
        for axis, neighbours in ((2, self.rx), (1, self.tx)):
            if neighbours:
                turns = turns.take([0], axis)
                shape = (1, draws.rx) if axis == 2 else (draws.tx, 1)
                steps: Numbers = draws.normal(f"phase steps {axis}", *shape).real
                steps = (
                    steps * math.sqrt(-math.log(abs(neighbours))) / math.pi + (neighbours < 0) / 2
                )
                turns = turns + steps.cumsum(axis)
        return turns % 1
