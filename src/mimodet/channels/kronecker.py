"""Rayleigh fading with correlation at either end."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mimodet.channels.base import Channel, Draws, Matrices
from mimodet.runtime.compile import kernel

Correlation = Annotated[float, Field(ge=-1, le=1)]


@dataclass(frozen=True)
class Kronecker(Channel):
    """Rayleigh fading in which antennas k places apart have the correlation ρᵏ.

    Options:
        rx: ρ between neighbouring receive antennas.
        tx: ρ between neighbouring streams.
    """

    name = "kronecker"

    rx: Correlation = 0.5
    tx: Correlation = 0.5

    def sample(self, draws: Draws) -> Matrices:
        H = draws.normal("channel", draws.rx, draws.tx)
        correlate(H, 1, self.rx)
        correlate(H, 2, self.tx)
        return H


def correlate(white: NDArray[np.complex64], axis: int, neighbours: float) -> None:
    """Give independent CN(0, 1) numbers exponential correlation along one axis, in place."""
    if neighbours and white.size:
        parts = white.reshape(math.prod(white.shape[:axis]), white.shape[axis], -1).view(np.float32)
        _autoregress(parts, np.float32(neighbours), np.float32(math.sqrt(1 - neighbours**2)))


@kernel
def _autoregress(parts: NDArray[np.float32], old: np.float32, new: np.float32) -> None:
    """The same as multiplying by the correlation matrix's Cholesky factor, in linear time."""
    for i in range(parts.shape[0]):
        for k in range(1, parts.shape[1]):
            for j in range(parts.shape[2]):
                parts[i, k, j] = old * parts[i, k - 1, j] + new * parts[i, k, j]
