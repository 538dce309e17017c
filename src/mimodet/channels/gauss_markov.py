"""Rayleigh fading that drifts from block to block."""

import math
from dataclasses import dataclass
from typing import ClassVar

from mimodet.channels.base import Channel, Draws, Matrices
from mimodet.channels.doppler import Carrier, Duration, Speed, wavelengths_per_block
from mimodet.channels.kronecker import Correlation, correlate
from mimodet.parts.uses import Use

_DEFAULT_ALPHA = 0.998
_MOTION = ("speed", "carrier", "duration")


@dataclass(frozen=True)
class GaussMarkov(Channel):
    """Rayleigh block fading in which blocks k apart have the correlation αᵏ.

    H(j) = α·H(j−1) + √(1−α²)·N(j), where H(0) and each N(j) are `kronecker` channels.
    Give either alpha, or speed, carrier and duration for α = J₀(2π f_d T).

    Options:
        alpha: α between neighbouring blocks. Default: 0.998.
        speed: of the users, in m/s.
        carrier: in Hz.
        duration: of a block, in seconds.
        rx: ρ between neighbouring receive antennas.
        tx: ρ between neighbouring streams.

    >>> round(GaussMarkov(speed=30 / 3.6, carrier=5e9, duration=1e-4).correlation, 4)
    0.9981
    """

    name = "gauss-markov"
    _only_with: ClassVar = dict.fromkeys(("alpha", *_MOTION), (Use.SERIES,))

    alpha: Correlation | None = None
    speed: Speed | None = None
    carrier: Carrier | None = None
    duration: Duration | None = None
    rx: Correlation = 0.0
    tx: Correlation = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [name for name in _MOTION if getattr(self, name) is not None]
        missing = [name for name in _MOTION if name not in given]
        advice = "give either alpha, or speed, carrier and duration"
        if given and self.alpha is not None:
            raise ValueError(f"alpha came together with {' and '.join(given)}; {advice}")
        if given and missing:
            raise ValueError(f"{given[0]} came without {' and '.join(missing)}; {advice}")

    @property
    def correlation(self) -> float:
        """α, whichever way it was given."""
        if self.speed is None or self.carrier is None or self.duration is None:
            return _DEFAULT_ALPHA if self.alpha is None else self.alpha
        from scipy.special import j0  # Here, because it is slow to import.

        travelled = wavelengths_per_block(self.speed, self.carrier, self.duration)
        return float(j0(2 * math.pi * travelled))

    def sample(self, draws: Draws) -> Matrices:
        return GaussMarkov.sample_series(self, draws, 1)[:, 0]

    def sample_series(self, draws: Draws, length: int) -> Matrices:
        H = draws.normal("channel", length, draws.rx, draws.tx)
        for axis, neighbours in enumerate((self.correlation, self.rx, self.tx), start=1):
            correlate(H, axis, neighbours)
        return H
