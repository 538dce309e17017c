"""The urban macro cell of 3GPP TR 38.901."""

from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from mimodet.channels import uma_tables as tables
from mimodet.channels.base import Draws
from mimodet.channels.doppler import Carrier, Duration, Speed
from mimodet.channels.multipath import Multipath, PerUser, Taps
from mimodet.channels.planar import phasor
from mimodet.channels.polarised import Polarised
from mimodet.channels.rays import SUB_CLUSTERS, doppler_shifts
from mimodet.channels.uma_rays import Clusters, Users, real_normal
from mimodet.channels.uma_tables import Reals
from mimodet.common.arrays import Numbers
from mimodet.parts.options import Fraction

Distance = Annotated[float, Field(ge=1, le=5000)]

_USERS_PER_GROUP = 256
_MOST_TAPS = 25  # 20 clusters, two more for each of the two strongest, and the direct path.


class _Rays(NamedTuple):
    """Each is [users, taps, rays]. With two polarisations, the weights have one more axis."""

    weights: Numbers
    azimuth: Numbers
    zenith: Numbers
    shifts: Numbers


@dataclass(frozen=True)
class UMa(Multipath, Polarised):
    """3GPP urban macro cell: a planar array, and users in a sector.

    This is TR 38.901 §7.5, and every draw places new users. The layout is that of "Signal
    Detection for Ultra-Massive MIMO: An Information Geometry Approach".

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
        los: whether outdoor users have a line of sight: false, true, or random as in Table 7.4.2-1.
        speed: of the users, in m/s, each along the ground in a random direction. 1;30 gives each
            its own.
        duration: of a block, in seconds.

    >>> UMa().shape(1024)
    (16, 64)
    """

    name = "uma"
    _only_with: ClassVar = {"carrier": ()}

    pattern: Literal["directional", "omni"] = "directional"
    carrier: Carrier = 4.8e9
    radius: Distance = 200.0
    min_distance: Distance = 35.0
    height: Annotated[float, Field(ge=10, le=150)] = 25.0
    indoor: Fraction = 0.0
    power_control: Literal["slow", "fast", "none"] = "slow"
    release: int = 16
    los: bool | Literal["random"] = field(default=False, kw_only=True)
    speed: PerUser[Speed] = field(default=0.0, kw_only=True)
    duration: Duration = field(default=1e-3, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.5e9 <= self.carrier <= 100e9:
            raise ValueError(f"carrier is {self.carrier:g} Hz; the model covers 0.5e9 to 100e9")
        if self.radius < self.min_distance:
            raise ValueError(f"radius is {self.radius:g}, below min_distance {self.min_distance:g}")
        if self.release not in (16, 19):
            raise ValueError(f"release is {self.release}; expected 16 or 19")

    def _delay_spread(self) -> float:
        table = tables.in_sight if self.los is True else tables.outdoor
        return 10 ** table(self.release, self.carrier).means[tables.DS]

    def _group_size(self, draws: Draws, times: int) -> int:
        return _USERS_PER_GROUP // (draws.tx * -(-times // 48))

    def _taps(self, draws: Draws, times: Numbers, is_wide: bool, span: float) -> Taps:
        tx, draws = draws.tx, self._of_users(draws)
        users, in_sight = self._place(draws)
        shape = draws.count, draws.tx, _MOST_TAPS if is_wide else 1
        gains, delays = (
            np.zeros((*shape, self._antennas * len(times), draws.rx), np.complex64),
            np.zeros(shape),
        )
        mean_gain, shadowing = np.empty((2, draws.count, draws.tx))
        for chosen, table in (
            ((users.floor == 0) & ~in_sight, tables.outdoor(self.release, self.carrier)),
            (in_sight, tables.in_sight(self.release, self.carrier)),
            (users.floor > 0, tables.indoor(self.release)),
        ):
            if not chosen.any():
                continue
            clusters = Clusters(draws, users, chosen, table)
            rays = self._rays(draws, users, chosen, clusters, bool(times.any()))
            power = (abs(rays.weights) ** 2).sum((1, 2))
            mean_gain[chosen] = power.mean(1) if self._is_dual else power
            shadowing[chosen] = clusters.shadowing
            if is_wide:
                rays, own = _split_strongest(rays, clusters)
                delays[chosen, : own.shape[1]] = own
            else:
                rays = _Rays(*(part.reshape(len(part), 1, -1, *part.shape[3:]) for part in rays))
            own = self._summed(
                draws.rx, rays.weights, rays.shifts, times, rays.azimuth, rays.zenith
            )
            gains[chosen, : own.shape[1]] = own

        if self.power_control == "slow":
            scale = 1 / mean_gain
        elif self.power_control == "fast":
            scale = 1 / np.mean(abs(gains) ** 2, axis=(3, 4)).sum(2)
        else:
            scale = 10 ** ((shadowing - self._loss(draws, users, in_sight)) / 10)  # Step 12.
            scale /= np.mean(scale * mean_gain, axis=1, keepdims=True)
        gains *= np.sqrt(scale).astype(np.float32)[..., None, None, None]
        return self._by_stream(tx, gains, delays)

    def _rays(
        self, draws: Draws, users: Users, chosen: Numbers, clusters: Clusters, is_moving: bool
    ) -> _Rays:
        """Steps 9 to 11. Between vertical antennas, eq. 7.5-22 keeps only its θθ term."""
        angles, count = (
            [
                *clusters.at_array(),
                *(clusters.at_user() if is_moving or self._antennas > 2 else ()),
            ],
            len(SUB_CLUSTERS),
        )
        power = np.repeat((clusters.power / count).astype(np.float32)[..., None], count, 2)
        if clusters.table.has_direct_path:  # It is the one ray of a last cluster.
            direct = users.azimuth, users.zenith, users.azimuth + 180, 180 - users.zenith
            angles = [
                _with_cluster(a, d[chosen][:, None]) for a, d in zip(angles, direct, strict=False)
            ]
            power = _with_cluster(power, clusters.direct[:, None] * np.eye(1, count))
        if self.pattern == "directional":
            power = power * tables.element_gain(angles[0], angles[1])
        weights = np.sqrt(power) * phasor(
            draws.uniform("phase", draws.tx, *power.shape[1:])[chosen]
        )
        shifts = np.zeros(power.shape, np.float32)
        if is_moving:
            heading = draws.uniform("heading", draws.tx)[chosen]
            shifts = doppler_shifts(self._shifts(draws)[chosen], heading, angles[2], angles[3])
        if self._is_dual:
            mean, deviation = clusters.table.xpr
            xpr = mean + deviation * real_normal(draws, "xpr", draws.tx, *power.shape[1:])[chosen]
            last = -1 if clusters.table.has_direct_path else None
            weights = weights[..., None] * self._coupling(draws, chosen, xpr, last, *angles[2:])
        return _Rays(weights, angles[0], angles[1], shifts)

    def _place(self, draws: Draws) -> tuple[Users, Numbers]:
        """Steps 1 and 2: evenly over the sector, and indoors in buildings of 4 to 8 floors."""
        area = draws.uniform("distance", draws.tx) * (self.radius**2 - self.min_distance**2)
        distance = np.sqrt(self.min_distance**2 + area)
        floors = 4 + draws.integers("floors", 5, draws.tx)
        floor = np.ceil(floors * draws.uniform("floor", draws.tx)).astype(np.int64)
        floor *= draws.uniform("indoor", draws.tx) < self.indoor
        height = 1.5 + 3.0 * np.maximum(floor - 1, 0)
        chance = tables.sight_probability(distance) if self.los == "random" else float(self.los)
        in_sight = (draws.uniform("sight", draws.tx) < chance) & (floor == 0)
        zenith = np.degrees(np.arctan2(distance, height - self.height))
        offset = tables.zenith_offset(distance, height, self.carrier) * ~in_sight
        return Users(distance, height, floor, self._bearings(draws), zenith, offset), in_sight

    def _loss(self, draws: Draws, users: Users, in_sight: Numbers) -> Reals:
        """Step 3, in dB."""
        direct_distance = np.hypot(users.distance, self.height - users.height)
        wall = real_normal(draws, "wall", draws.tx).astype(np.float64)
        building = tables.building_loss(draws.uniform("depth", draws.tx), wall, self.carrier)
        hidden = tables.path_loss(direct_distance, users.height) + building * (users.floor > 0)
        return np.where(
            in_sight, tables.sight_loss(direct_distance, self.height, self.carrier), hidden
        )


def _with_cluster(values: Numbers, last: Numbers) -> Numbers:
    more = np.broadcast_to(last, values[:, 0].shape).astype(values.dtype)
    return np.concatenate([values, more[:, None]], 1)


def _split_strongest(rays: _Rays, clusters: Clusters) -> tuple[_Rays, Numbers]:
    """Eq. 7.5-26: each of the two strongest clusters becomes three taps. Also gives the delays."""
    users, count = rays.weights.shape[:2]
    strongest = np.argsort(clusters.power)[:, -2:]
    source = np.c_[np.tile(np.arange(count), (users, 1)), strongest, strongest]
    part = np.r_[np.zeros(count, int), 1, 1, 2, 2]
    taken = _Rays(*(values[np.c_[:users], source] for values in rays))
    is_split = (source[..., None] == strongest[:, None]).any(-1)
    taken.weights[is_split[..., None] & (part[:, None] != SUB_CLUSTERS)] = 0
    delays = np.take_along_axis(np.c_[clusters.delays, np.zeros(users)], source, 1)
    return taken, delays + clusters.table.cluster_spreads[0] * tables.SUB_CLUSTER_DELAYS[part]
