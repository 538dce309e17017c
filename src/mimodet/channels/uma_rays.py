"""Steps 4 to 8 of TR 38.901 §7.5: from users' places to the rays at the base station.

One frequency and an isotropic user at rest need neither delays nor angles at the user.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mimodet.channels import uma_tables as tables
from mimodet.channels.base import Draws
from mimodet.channels.planar import Singles
from mimodet.channels.uma_tables import Propagation, Reals


@dataclass(frozen=True)
class Users:
    """Each array is [count, tx]. Lengths are in metres, and angles in degrees."""

    distance: Reals  # Along the ground.
    height: Reals
    floor: NDArray[np.int64]  # 0 is outdoors.
    azimuth: Reals  # With zenith, the direction around which clusters scatter.
    zenith: Reals


@dataclass(frozen=True)
class Rays:
    """`power` and the angles are [users, rays]. Each user's powers sum to about 1."""

    power: Singles
    azimuth: Singles
    zenith: Singles
    shadowing: Reals  # [users], a gain in dB.


def real_normal(draws: Draws, name: str, *shape: int) -> Singles:
    return draws.normal(name, *shape).real * math.sqrt(2)


def trace_rays(draws: Draws, users: Users, chosen: NDArray[np.bool_], table: Propagation) -> Rays:
    """The rays of the `chosen` users, for all of whom `table` holds."""
    # Step 4.
    shadowing, _, azimuth_score, _, zenith_score = _large_scale(draws, users, chosen, table).T
    zenith_mean = tables.zenith_mean(users.distance[chosen], users.height[chosen])
    azimuth_spread = 10 ** (table.azimuth_mean + table.azimuth_deviation * azimuth_score)
    zenith_spread = 10 ** (zenith_mean + tables.ZENITH_DEVIATION * zenith_score)

    # Steps 5 and 6. The delay spread cancels when eq. 7.5-1 is put into eq. 7.5-5.
    shape = (draws.tx, table.clusters)
    power = draws.uniform("delay", *shape)[chosen] ** (table.delay_scaling - 1)
    power *= 10 ** (table.cluster_shadowing / 10 * real_normal(draws, "power", *shape)[chosen])
    power /= power.sum(1, keepdims=True)
    relative = power / power.max(1, keepdims=True)
    power[relative < 10**-2.5] = 0

    # Step 7.
    def scatter(name: str, centre: Reals, spread: Reals, reach: Reals) -> Singles:
        """Eqs. 7.5-11 and 7.5-19."""
        sign = 2 * draws.integers(f"{name} side", 2, *shape)[chosen] - 1
        jitter = real_normal(draws, f"{name} jitter", *shape)[chosen] / 7
        angles = centre[chosen][:, None] + spread[:, None] * (sign * reach + jitter)
        return angles.astype(np.float32)[..., None]

    weakness = -np.log(relative)
    azimuth_reach = 2 / 1.4 * np.sqrt(weakness) / table.azimuth_scaling  # Eq. 7.5-9.
    zenith_reach = weakness / table.zenith_scaling  # Eq. 7.5-14.
    azimuth = scatter("azimuth", users.azimuth, np.minimum(azimuth_spread, 104), azimuth_reach)
    zenith = scatter("zenith", users.zenith, np.minimum(zenith_spread, 52), zenith_reach)
    azimuth = azimuth + table.cluster_azimuth_spread * tables.RAY_OFFSETS  # Eq. 7.5-13.
    width = (3 / 8 * 10**zenith_mean).astype(np.float32)[:, None, None]
    zenith = zenith + width * _coupled_offsets(draws, chosen, power)  # Eq. 7.5-20.
    zenith = abs(zenith - 360 * np.rint(zenith / 360))

    rays = len(tables.RAY_OFFSETS)
    return Rays(
        power=np.repeat((power / rays).astype(np.float32), rays, axis=1),
        azimuth=azimuth.reshape(len(power), -1),
        zenith=zenith.reshape(len(power), -1),
        shadowing=table.shadowing * shadowing,
    )


def _large_scale(
    draws: Draws, users: Users, chosen: NDArray[np.bool_], table: Propagation
) -> Reals:
    """[users, 5] standard normal scores, correlated with each other and between neighbours."""
    lengths = np.array(table.correlation_distances)
    scores = real_normal(draws, "large scale", draws.tx, len(lengths)).astype(np.float64)
    place = users.distance * np.exp(1j * np.radians(users.azimuth))
    apart = abs(place[:, :, None] - place[:, None])
    same_floor = users.floor[:, :, None] == users.floor[:, None]
    for length in np.unique(lengths):
        correlation = np.exp(apart / -length) * same_floor
        correlation += 1e-9 * np.eye(draws.tx)  # Two users may stand on one spot.
        alike = lengths == length
        scores[..., alike] = np.linalg.cholesky(correlation) @ scores[..., alike]
    return scores[chosen] @ np.linalg.cholesky(table.cross_correlation).T


def _coupled_offsets(draws: Draws, chosen: NDArray[np.bool_], power: Reals) -> Singles:
    """Step 8: offsets shuffled within a cluster, or a sub-cluster in the two strongest."""
    keys = draws.words("coupling", draws.tx, power.shape[1], len(tables.RAY_OFFSETS))[chosen] >> 2
    strongest = power >= np.sort(power)[:, -2, None]
    keys[strongest] |= tables.SUB_CLUSTERS.astype(np.uint32) << 30
    # The low bits carry the ray's number, because sorting is faster than argsort.
    numbered = keys >> 5 << 5 | np.arange(keys.shape[-1], dtype=np.uint32)
    return tables.RAY_OFFSETS.take(np.sort(numbered) & 31)
