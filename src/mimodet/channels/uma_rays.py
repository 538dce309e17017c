"""Steps 4 to 8 of TR 38.901 §7.5: from users' places to their clusters and rays."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mimodet.channels import uma_tables as tables
from mimodet.channels.base import Draws
from mimodet.channels.planar import Singles
from mimodet.channels.rays import RAY_OFFSETS, shuffled_offsets
from mimodet.channels.uma_tables import ASA, ASD, DS, SF, ZSA, ZSD, K, Propagation, Reals
from mimodet.common.arrays import Numbers

_AT_ARRAY = 5  # The first large-scale parameters, which are all that one frequency needs at rest.


@dataclass(frozen=True)
class Users:
    """Each array is [count, tx]. Lengths are in metres, and angles in degrees."""

    distance: Reals  # Along the ground.
    height: Reals
    floor: NDArray[np.int64]  # 0 is outdoors.
    azimuth: Reals  # With zenith, the direction from the array.
    zenith: Reals
    offset: Reals  # By which the clusters lie below that.


def real_normal(draws: Draws, name: str, *shape: int) -> Singles:
    return draws.normal(name, *shape).real * math.sqrt(2)


class Clusters:
    """Those of the `chosen` users, for all of whom `table` holds. Each part is drawn on first use.

    Arrays are [users, clusters], or [users, clusters, rays].
    """

    def __init__(
        self, draws: Draws, users: Users, chosen: NDArray[np.bool_], table: Propagation
    ) -> None:
        self._draws, self._users, self._chosen, self.table = draws, users, chosen, table
        self._shape = draws.tx, table.clusters
        self._zenith_mean = table.zenith_mean(users.distance[chosen], users.height[chosen])

        # Steps 5 and 6. The delay spread cancels when eq. 7.5-1 is put into eq. 7.5-5.
        self._earliness = draws.uniform("delay", *self._shape)[chosen]
        power = self._earliness ** (table.delay_scaling - 1)
        power *= 10 ** (table.cluster_shadowing / 10 * self._normal("power"))
        power /= power.sum(1, keepdims=True)
        self._is_first = self._earliness == self._earliness.max(1, keepdims=True)
        self.direct = np.zeros(len(power))  # The direct path's share of the power.
        self._scalings: tuple[Numbers | int, ...] = 1, 1, 1
        if table.has_direct_path:
            self.direct = 1 / (1 + 10 ** (-self._large_scale(K) / 10))
            self._scalings = tables.sight_scalings(self._large_scale(K)[:, None])
        self.power = power * (1 - self.direct[:, None])
        seen = self.power + self.direct[:, None] * self._is_first  # Eq. 7.5-8.
        self._weakness = -np.log(seen / seen.max(1, keepdims=True))
        self.power[power < 10**-2.5 * power.max(1, keepdims=True)] = 0
        self.is_split = self.power >= np.sort(self.power)[:, -2, None]

    @property
    def shadowing(self) -> Reals:
        """[users], a gain in dB."""
        return self._large_scale(SF)

    @property
    def delays(self) -> Reals:
        """Eqs. 7.5-1 to 7.5-4."""
        spread = 10 ** self._large_scale(DS)[:, None] * self.table.delay_scaling / self._scalings[0]
        return spread * np.log(self._earliness.max(1, keepdims=True) / self._earliness)

    def at_array(self) -> tuple[Numbers, Numbers]:
        """The rays' azimuths and zeniths."""
        azimuth, zenith = self._users.azimuth, self._users.zenith + self._users.offset
        width = (3 / 8 * 10**self._zenith_mean).astype(np.float32)[:, None, None]  # Eq. 7.5-20.
        zenith = self._zeniths("zenith", zenith, ZSD) + width * self._offsets("coupling")
        azimuth = (
            self._azimuths("azimuth", azimuth, ASD) + self.table.cluster_spreads[1] * RAY_OFFSETS
        )
        return azimuth, abs(zenith - 360 * np.rint(zenith / 360))

    def at_user(self) -> tuple[Singles, Singles]:
        users, (_, _, across, up) = self._users, self.table.cluster_spreads
        zenith = np.where(users.floor > 0, 90, 180 - users.zenith)
        return (
            self._azimuths("user azimuth", users.azimuth + 180, ASA)
            + across * self._offsets("user coupling"),
            self._zeniths("user zenith", zenith, ZSA) + up * self._offsets("user zenith coupling"),
        )

    def _normal(self, name: str) -> Singles:
        return real_normal(self._draws, name, *self._shape)[self._chosen]

    def _offsets(self, name: str) -> Singles:
        words = self._draws.words(name, *self._shape, len(RAY_OFFSETS))
        return shuffled_offsets(words[self._chosen], self.is_split)

    def _azimuths(self, name: str, centre: Reals, spread: int) -> Singles:
        reach = 2 / 1.4 * np.sqrt(self._weakness) / self.table.azimuth_scaling  # Eq. 7.5-9.
        width = np.minimum(10 ** self._large_scale(spread), 104)
        return self._scatter(name, centre, width, reach / self._scalings[1])

    def _zeniths(self, name: str, centre: Reals, spread: int) -> Singles:
        reach = self._weakness / self.table.zenith_scaling  # Eq. 7.5-14.
        width = np.minimum(10 ** self._large_scale(spread), 52)
        return self._scatter(name, centre, width, reach / self._scalings[2])

    def _scatter(self, name: str, centre: Reals, width: Reals, reach: Reals) -> Singles:
        """Eqs. 7.5-11 and 7.5-19. With a direct path, the first cluster lies in its direction."""
        sign = 2 * self._draws.integers(f"{name} side", 2, *self._shape)[self._chosen] - 1
        away = sign * reach + self._normal(f"{name} jitter") / 7
        if self.table.has_direct_path:
            away -= (away * self._is_first).sum(1, keepdims=True)
        return (centre[self._chosen][:, None] + width[:, None] * away).astype(np.float32)[..., None]

    def _large_scale(self, which: int) -> Reals:
        """Step 4. [users]"""
        scores = self._first_scores if which < _AT_ARRAY else self._all_scores
        mean = self._zenith_mean if which == ZSD else self.table.means[which]
        return mean + self.table.deviations[which] * (
            scores @ self._mixing[which, : scores.shape[1]]
        )

    @cached_property
    def _mixing(self) -> Numbers:
        correlation = np.eye(len(tables.PARAMETERS))
        for i, row in enumerate(self.table.cross_correlation, 1):
            correlation[i, :i] = row
        return np.linalg.cholesky(correlation)

    @cached_property
    def _first_scores(self) -> Reals:
        return self._scores("large scale", self.table.correlation_distances[:_AT_ARRAY])

    @cached_property
    def _all_scores(self) -> Reals:
        more = self._scores("more large scale", self.table.correlation_distances[_AT_ARRAY:])
        return np.c_[self._first_scores, more]

    def _scores(self, name: str, distances: tuple[float, ...]) -> Reals:
        """Standard normal, and correlated between neighbours on one floor."""
        draws, users, lengths = self._draws, self._users, np.array(distances)
        scores = real_normal(draws, name, draws.tx, len(lengths)).astype(np.float64)
        place = users.distance * np.exp(1j * np.radians(users.azimuth))
        apart = abs(place[:, :, None] - place[:, None])
        same_floor = users.floor[:, :, None] == users.floor[:, None]
        for length in np.unique(lengths):
            correlation = np.exp(apart / -length) * same_floor
            correlation += 1e-9 * np.eye(draws.tx)  # Two users may stand on one spot.
            alike = lengths == length
            scores[..., alike] = np.linalg.cholesky(correlation) @ scores[..., alike]
        return scores[self._chosen]
