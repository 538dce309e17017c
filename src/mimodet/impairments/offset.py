"""Each user's offsets in frequency and in time."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mimodet.channels.base import Draws
from mimodet.channels.multipath import PerUser
from mimodet.channels.planar import phasor
from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import Numbers, equal_ones
from mimodet.common.limits import MAX_DELAY
from mimodet.impairments.base import Cell, Impairment
from mimodet.impairments.waveform import to_samples, to_subcarriers
from mimodet.modulation.grid import Grid


@dataclass(frozen=True)
class Offset(Impairment):
    """Users whose oscillator and clock are off. Each may have its own values, as in 300;-200.

    A frequency offset turns a user's samples in time, so its subcarriers leak into each other. A
    timing offset turns its channel over the subcarriers, as within the cyclic prefix.

    Options:
        frequency: in Hz.
        timing: in seconds. It is positive if the user is late.
        random: each draw gives each user offsets that are uniform between minus and plus these.
    """

    name = "offset"

    frequency: PerUser[Annotated[float, Field(ge=-1e8, le=1e8)]] = 0.0
    timing: PerUser[Annotated[float, Field(ge=-MAX_DELAY, le=MAX_DELAY)]] = 0.0
    random: bool = False

    def _check(self, cell: Cell) -> None:
        if cell.grid is None:
            raise ValueError("a flat link has no symbols or subcarriers to turn; give a grid")
        if (most := abs(self._stated(cell)[0]).max()) > cell.grid.spacing / 2:
            raise ValueError(
                f"frequency is {most:g} Hz; expected at most half the spacing of "
                f"{cell.grid.spacing:g} Hz, beyond which a user is on other subcarriers"
            )

    def _stated(self, cell: Cell) -> Numbers:
        """[2, tx] in Hz and in seconds"""
        return np.array([cell.by_stream(n, getattr(self, n)) for n in ("frequency", "timing")])

    def _drawn(self, draws: Draws, cell: Cell) -> Numbers:
        """[draws, 2, tx]"""
        shares = 2 * draws.uniform("offsets", 2, len(cell.layers)) - 1
        return self._stated(cell) * cell.by_stream("", shares if self.random else 1 + 0 * shares)


class Shifted(NamedTuple):
    """A channel under offsets."""

    delayed: SlotChannel  # With the timing offsets alone.
    turn: Numbers  # [slots, symbols, tx] by the frequency offsets, at each symbol's middle
    shifts: Numbers  # [slots, tx] in subcarriers

    @classmethod
    def of(cls, channel: SlotChannel, offsets: Numbers, grid: Grid, start: float) -> "Shifted":
        """`offsets` is [slots, 2, tx], and the slots begin `start` seconds after their phase 0."""
        (frequency, timing), width = offsets.swapaxes(0, 1), grid.subcarriers
        if timing.any():
            turns = (np.c_[:width] - width // 2) * grid.spacing * timing[:, None]
            channel = channel._replace(terms=channel.terms * phasor(-turns % 1)[:, None, :, None])
        times = start + grid.symbol_time * np.c_[: grid.symbols]
        return cls(channel, phasor(times * frequency[:, None] % 1), frequency / grid.spacing)

    @property
    def _size(self) -> int:
        """Of the FFT: a power of two with guard bands, which is 5G's for its usual carriers."""
        return 1 << max(int(self.delayed.terms.shape[2] / 0.85).bit_length(), 6)

    @property
    def kept(self) -> Numbers:
        """[slots, tx] the amplitude that stays on its own subcarrier: Dirichlet's kernel."""
        return np.sinc(self.shifts) / np.sinc(self.shifts / self._size)

    @property
    def channel(self) -> SlotChannel:
        """From each element to itself, which is what an estimator should find."""
        return self.delayed._replace(turn=self.turn * self.kept[:, None].astype(np.float32))

    def apply(self, x: Numbers) -> Numbers:
        """Streams with one offset pass the channel together, and are then turned in time."""
        if not self.shifts.any():
            return self.delayed.apply(x)
        size, x = self._size, x * self.turn[:, :, None]
        places = (np.c_[:size] - (size - 1) / 2) / size
        samples = np.zeros((*x.shape[:2], size, self.delayed.terms.shape[3]), np.complex64)
        for streams in equal_ones(own.tobytes() for own in self.shifts.T):
            own = to_samples(self.delayed.of_streams(streams).apply(x[..., streams]), size)
            own *= phasor(self.shifts[:, streams[0], None, None, None] * places)
            samples += own
        return to_subcarriers(samples, x.shape[2])
