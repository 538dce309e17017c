"""Phase-shift keying."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mimodet.modulation.constellation import MOST_POINTS, Constellation, frozen
from mimodet.modulation.qam import Labels, gray
from mimodet.parts.options import Options


@dataclass(frozen=True)
class PSK(Options, Constellation):
    """`order` points on the unit circle, Gray-labelled anticlockwise from the angle `phase`.

    That is MATLAB's `pskmod(x,M,0,'gray')`. 3GPP has no order, so `labels` changes nothing.

    >>> PSK(2).points.real.tolist()
    [1.0, -1.0]
    """

    order: int
    phase: float = field(default=0.0, kw_only=True)  # In radians.
    labels: Labels = field(default="3gpp", kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= self.order <= MOST_POINTS or self.order & (self.order - 1):
            raise ValueError(
                f"PSK order is {self.order}; expected a power of two from 2 to {MOST_POINTS}"
            )

    def __str__(self) -> str:
        return "BPSK" if self.order == 2 else f"{self.order}-PSK"

    @cached_property
    def points(self) -> NDArray[np.complex128]:
        angles = self.phase + 2 * np.pi / self.order * gray(self.order).argsort()
        parts = np.exp(1j * angles).view(float)
        return frozen(np.where(abs(parts) < 1e-15, 0, parts).view(complex))
