"""The urban macro cell of 3GPP TR 38.901, without line of sight, at one frequency."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mimodet.channels import uma_tables as tables
from mimodet.channels.base import Draws, Matrices
from mimodet.channels.doppler import Carrier
from mimodet.channels.groups import in_groups
from mimodet.channels.planar import Planar, phasor
from mimodet.channels.uma_rays import Users, real_normal, trace_rays
from mimodet.channels.uma_tables import Reals
from mimodet.options import Fraction

Distance = Annotated[float, Field(ge=1, le=5000)]

_USERS_PER_GROUP = 256


@dataclass(frozen=True)
class UMa(Planar):
    """3GPP urban macro cell without line of sight: a planar array, and users in a sector.

    This is TR 38.901 §7.5 at one frequency, and every draw places new users. The layout is that
    of "Signal Detection for Ultra-Massive MIMO: An Information Geometry Approach".

    Options:
        pattern: of each element: directional (65° wide, Table 7.3-1) or omni.
        carrier: in Hz, from 0.5e9 to 100e9.
        radius: of the sector, in metres.
        min_distance: of a user from the foot of the mast, in metres.
        height: of the array, in metres.
        indoor: the probability that a user is in a building, on one of up to eight floors.
        power_control: slow gives each user a mean gain of 1 and keeps the fading; fast gives
            each column of H the squared norm rx; none keeps path loss, shadowing and the
            pattern's gain, scaled to a mean of 1 over the users of a draw.
        release: of the standard's tables, 16 or 19. Release 19 has narrower angular spreads.

    >>> UMa().shape(1024)
    (16, 64)
    """

    name = "uma"

    pattern: Literal["directional", "omni"] = "directional"
    carrier: Carrier = 4.8e9
    radius: Distance = 200.0
    min_distance: Distance = 35.0
    height: Annotated[float, Field(ge=10, le=150)] = 25.0
    indoor: Fraction = 0.0
    power_control: Literal["slow", "fast", "none"] = "slow"
    release: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.5e9 <= self.carrier <= 100e9:
            raise ValueError(f"carrier is {self.carrier:g} Hz; the model covers 0.5e9 to 100e9")
        if self.radius < self.min_distance:
            raise ValueError(f"radius is {self.radius:g}, below min_distance {self.min_distance:g}")
        if self.release not in (16, 19):
            raise ValueError(f"release is {self.release}; expected 16 or 19")

    def sample(self, draws: Draws) -> Matrices:
        return in_groups(self._drop, draws, _USERS_PER_GROUP // draws.tx, draws.rx, draws.tx)

    def _drop(self, draws: Draws) -> Matrices:
        users = self._place(draws)
        H = np.empty((draws.count, draws.tx, draws.rx), np.complex64)
        mean_gain, shadowing = np.empty((2, draws.count, draws.tx))
        for chosen, table in (
            (users.floor == 0, tables.outdoor(self.release, self.carrier)),
            (users.floor > 0, tables.indoor(self.release)),
        ):
            if not chosen.any():
                continue
            rays = trace_rays(draws, users, chosen, table)
            power = rays.power
            if self.pattern == "directional":
                power = power * tables.element_gain(rays.azimuth, rays.zenith)
            # Steps 10 and 11. Between vertical antennas, eq. 7.5-22 keeps only its θθ term.
            turns = draws.uniform("phase", draws.tx, power.shape[1])[chosen]
            weights = np.sqrt(power) * phasor(turns)
            H[chosen] = self._respond(draws.rx, weights, rays.azimuth, rays.zenith)
            mean_gain[chosen], shadowing[chosen] = power.sum(1), rays.shadowing

        if self.power_control == "slow":
            scale = 1 / mean_gain
        elif self.power_control == "fast":
            scale = 1 / np.mean(abs(H) ** 2, axis=2)
        else:
            scale = 10 ** ((shadowing - self._loss(draws, users)) / 10)  # Step 12.
            scale /= np.mean(scale * mean_gain, axis=1, keepdims=True)
        H *= np.sqrt(scale).astype(np.float32)[..., None]
        return H.mT

    def _place(self, draws: Draws) -> Users:
        """Step 1: evenly over the sector's area, and indoors in buildings of 4 to 8 floors."""
        area = draws.uniform("distance", draws.tx) * (self.radius**2 - self.min_distance**2)
        distance = np.sqrt(self.min_distance**2 + area)
        floors = 4 + draws.integers("floors", 5, draws.tx)
        floor = np.ceil(floors * draws.uniform("floor", draws.tx)).astype(np.int64)
        floor *= draws.uniform("indoor", draws.tx) < self.indoor
        height = 1.5 + 3.0 * np.maximum(floor - 1, 0)
        zenith = np.degrees(np.arctan2(distance, height - self.height))
        zenith += tables.zenith_offset(distance, height, self.carrier)
        return Users(distance, height, floor, self._bearings(draws), zenith)

    def _loss(self, draws: Draws, users: Users) -> Reals:
        """Step 3, in dB."""
        direct_distance = np.hypot(users.distance, self.height - users.height)
        wall = real_normal(draws, "wall", draws.tx).astype(np.float64)
        building = tables.building_loss(draws.uniform("depth", draws.tx), wall, self.carrier)
        return tables.path_loss(direct_distance, users.height) + building * (users.floor > 0)
