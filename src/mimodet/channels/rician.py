"""Rayleigh fading beside a line of sight."""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from mimodet.channels.base import Draws, Matrices
from mimodet.channels.planar import Planar, phasor
from mimodet.parts.options import NonNegative
from mimodet.parts.specs import as_items
from mimodet.parts.uses import Use

Angles = Annotated[tuple[Annotated[float, Field(ge=-360, le=360)], ...], BeforeValidator(as_items)]


@dataclass(frozen=True)
class Rician(Planar):
    """A plane wave from each user's angle, with a random phase, plus independent Rayleigh fading.

    Unless rows or columns is given, the array is one row. Users are level with it.

    Options:
        k: the K factor: the power of the line of sight over that of the fading, not in dB.
        angles: each user's, in degrees from broadside, as in -30;0;45. By default every draw
            places them at random in the sector.
    """

    name = "rician"
    _only_with: ClassVar = {"sector": (Use.RANDOM_ANGLES,), "row_spacing": (Use.ELEVATION,)}

    k: NonNegative = 10.0
    angles: Angles | None = None

    @property
    def _offers(self) -> frozenset[Use]:
        return frozenset([] if self.angles else [Use.RANDOM_ANGLES])

    def check(self, rx: int, tx: int) -> None:
        super().check(rx, tx)
        if self.angles is not None and len(self.angles) != tx:
            raise ValueError(f"rician: angles lists {len(self.angles)}; expected {tx}, as tx is")

    def shape(self, rx: int) -> tuple[int, int]:
        return super().shape(rx) if self.rows or self.columns else (1, rx)

    def sample(self, draws: Draws) -> Matrices:
        count, rx, tx = draws.count, draws.rx, draws.tx
        bearings = self._bearings(draws) if self.angles is None else np.tile(self.angles, count)
        azimuth = bearings.astype(np.float32).reshape(-1, 1)
        weights = phasor(draws.uniform("phase", tx)).reshape(-1, 1, 1) * math.sqrt(self.k)
        direct = self._respond(rx, weights, azimuth, np.full_like(azimuth, 90))
        H = draws.normal("channel", rx, tx) + direct.reshape(count, tx, rx).mT
        return H * (1 + self.k) ** -0.5
