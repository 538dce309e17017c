"""The urban macro-cell constants of 3GPP TR 38.901, versions 16.1 and 19.2.

The standard describes the downlink, so its angles of departure are those at the base station.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mimodet.channels.doppler import LIGHT_SPEED

Reals = NDArray[np.float64]

SUB_CLUSTER_DELAYS = np.array([0, 1.28, 2.56])  # In cluster delay spreads, Table 7.5-5.
PARAMETERS = SF, DS, ASD, ASA, ZSD, ZSA, K = range(7)  # The large-scale ones, in our order.


@dataclass(frozen=True)
class Propagation:
    """A column of Table 7.5-6. Spreads are lg of seconds or degrees. SF and K are in dB."""

    means: tuple[float, ...]  # That of ZSD is for a user at the mast: see `zenith_mean`.
    deviations: tuple[float, ...]
    correlation_distances: tuple[float, ...]  # Metres.
    cross_correlation: tuple[
        tuple[float, ...], ...
    ]  # Each row up to the diagonal, from the second.
    cluster_spreads: tuple[float, float, float, float]  # DS in seconds, then ASD, ASA and ZSA.
    xpr: tuple[float, float]  # The cross-polarisation ratio's mean and deviation, in dB.
    clusters: int
    delay_scaling: float
    cluster_shadowing: float  # dB.
    azimuth_scaling: float  # Table 7.5-2.
    zenith_scaling: float  # Table 7.5-4.

    @property
    def has_direct_path(self) -> bool:
        return self.deviations[K] > 0

    def zenith_mean(self, distance: Reals, height: Reals) -> Reals:
        """The mean of lg ZSD for a user at this ground distance and height, Table 7.5-7."""
        return np.maximum(-0.5, self.means[ZSD] - 2.1e-3 * distance - 0.01 * (height - 1.5))


def outdoor(release: int, carrier: float) -> Propagation:
    """The NLOS column."""
    f = _log_frequency(carrier)
    if release == 16:
        means = -6.28 - 0.204 * f, 1.5 - 0.1144 * f, 2.08 - 0.27 * f, 0.9, 1.512 - 0.3236 * f
        deviations = 0.39, 0.28, 0.11, 0.49, 0.16
    else:
        means = -6.47 - 0.134 * f, 1.09, 2.04 - 0.25 * f, 0.9, 1.445 - 0.2856 * f
        deviations = 0.39, 0.44, 0.17 - 0.03 * f, 0.49, 0.17
    return Propagation(
        means=(0, *means, 0),
        deviations=(6, *deviations, 0),
        correlation_distances=(50, 40, 50, 50, 50, 50, 1),
        cross_correlation=(
            (-0.4,),
            (-0.6, 0.4),
            (0.0, 0.6, 0.4),
            (0.0, -0.5, 0.5, 0.0),
            (-0.4, 0.0, -0.1, 0.0, 0.0),
        ),
        cluster_spreads=(_cluster_delay_spread(f), 2 if release == 16 else 1.8, 15, 7),
        xpr=(7, 3),
        clusters=20,
        delay_scaling=2.3,
        cluster_shadowing=3.0,
        azimuth_scaling=1.289,
        zenith_scaling=1.178,
    )


def in_sight(release: int, carrier: float) -> Propagation:
    """The LOS column."""
    f = _log_frequency(carrier)
    if release == 16:
        means = -6.955 - 0.0963 * f, 1.06 + 0.1114 * f, 1.81, 0.75, 0.95
        deviations = 0.66, 0.28, 0.2, 0.4, 0.16
    else:
        means = -7.067 - 0.0794 * f, 0.92, 1.76, 0.75, 0.96
        deviations = 0.57 + 0.026 * f, 0.31, 0.19, 0.4, 0.15
    return Propagation(
        means=(0, *means, 9),
        deviations=(4, *deviations, 3.5),
        correlation_distances=(37, 30, 18, 15, 15, 15, 12),
        cross_correlation=(
            (-0.4,),
            (-0.5, 0.4),
            (-0.5, 0.8, 0.0),
            (0.0, -0.2, 0.5, -0.3),
            (-0.8, 0.0, 0.0, 0.4, 0.0),
            (0.0, -0.4, 0.0, -0.2, 0.0, 0.0),
        ),
        cluster_spreads=(_cluster_delay_spread(f), 5 if release == 16 else 3.58, 11, 7),
        xpr=(8, 4),
        clusters=12,
        delay_scaling=2.5,
        cluster_shadowing=3.0,
        azimuth_scaling=1.146,
        zenith_scaling=1.104,
    )


def indoor(release: int) -> Propagation:
    """The O2I column."""
    old = release == 16
    return Propagation(
        means=(0, -6.62, 1.25 if old else 0.58, 1.76, 0.9, 1.01, 0),
        deviations=(7, 0.32, 0.42 if old else 0.7, 0.16, 0.49, 0.43, 0),
        correlation_distances=(7, 10, 11, 17, 25, 25, 1),
        cross_correlation=(
            (-0.5,),
            (0.2, 0.4),
            (0.0, 0.4, 0.0),
            (0.0, -0.6, -0.2, 0.0),
            (0.0, -0.2, 0.0, 0.5, 0.5),
        ),
        cluster_spreads=(11e-9, 5 if old else 1.8, 8, 3),
        xpr=(9, 5),
        clusters=12,
        delay_scaling=2.2,
        cluster_shadowing=4.0,
        azimuth_scaling=1.146,
        zenith_scaling=1.104,
    )


def _cluster_delay_spread(log_frequency: float) -> float:
    return 1e-9 * max(0.25, 6.5622 - 3.4084 * log_frequency)


def sight_scalings(k: Reals) -> tuple[NDArray[np.floating], ...]:
    """For K in dB, those of delays, azimuths and zeniths: eqs. 7.5-3, 7.5-10 and 7.5-15."""
    return (
        np.polyval((0.000017, 0.0002, -0.0433, 0.7705), k),
        np.polyval((0.0001, -0.002, -0.028, 1.1035), k),
        np.polyval((0.0002, -0.0077, 0.0339, 1.3086), k),
    )


def sight_probability(distance: Reals) -> Reals:
    """Table 7.4.2-1, for a user on the ground."""
    near = np.minimum(18 / distance, 1)
    return near + np.exp(-distance / 63) * (1 - near)


def zenith_offset(distance: Reals, height: Reals, carrier: float) -> Reals:
    """Degrees by which clusters lie below the direct path, Table 7.5-7."""
    frequency = _log_frequency(carrier)
    slope, intercept = 0.208 * frequency - 0.782, 2.03 - 0.13 * frequency
    exponent = slope * np.log10(np.maximum(25, distance)) + intercept - 0.07 * (height - 1.5)
    return 7.66 * frequency - 5.96 - 10**exponent


def path_loss(direct_distance: Reals, height: Reals) -> Reals:
    """Table 7.4.1-1 in dB, without the carrier's term, which all users share.

    The line-of-sight loss is a floor that binds only near the mast, so its far slope is left out.
    """
    decades = np.log10(direct_distance)
    return np.maximum(28 + 22 * decades, 13.54 + 39.08 * decades - 0.6 * (height - 1.5))


def sight_loss(direct_distance: Reals, mast: float, carrier: float) -> Reals:
    """As `path_loss`, for a user on the ground with a line of sight."""
    breakpoint = math.hypot(4 * (mast - 1) * 0.5 * carrier / LIGHT_SPEED, mast - 1.5)
    beyond = np.maximum(direct_distance / breakpoint, 1)
    return 28 + 22 * np.log10(direct_distance) + 18 * np.log10(beyond)


def building_loss(uniform: Reals, normal: Reals, carrier: float) -> Reals:
    """In dB: Table 7.4.3-3 below 6 GHz, and the low-loss model of Table 7.4.3-2 from there on."""
    if carrier < 6e9:
        return 20 + 0.5 * 25 * uniform
    glass, concrete = 2 + 0.2e-9 * carrier, 5 + 4e-9 * carrier
    wall = 5 - 10 * math.log10(0.3 * 10 ** (-glass / 10) + 0.7 * 10 ** (-concrete / 10))
    depth = 25 * (1 - np.sqrt(uniform))  # Distributed as the smaller of two uniform depths.
    return wall + 0.5 * depth + 4.4 * normal


def element_gain(azimuth: NDArray[np.float32], zenith: NDArray[np.float32]) -> NDArray[np.float32]:
    """The power pattern of Table 7.3-1 relative to its peak, for angles in degrees."""
    azimuth = azimuth - 360 * np.rint(azimuth / 360)
    loss = np.minimum(12 / 65**2 * (azimuth**2 + (zenith - 90) ** 2), 30)
    return np.exp(loss * (-math.log(10) / 10))


def _log_frequency(carrier: float) -> float:
    """The notes to Tables 7.5-6 and 7.5-7 put 6 GHz in place of any lower carrier."""
    return math.log10(max(carrier / 1e9, 6))
