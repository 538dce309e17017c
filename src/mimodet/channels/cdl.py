"""The clustered delay lines of 3GPP TR 38.901 §7.7.1."""

from dataclasses import dataclass

import numpy as np

from mimodet.channels.base import Draws
from mimodet.channels.multipath import Taps
from mimodet.channels.planar import phasor
from mimodet.channels.polarised import Polarised
from mimodet.channels.profiles import DelayLine
from mimodet.channels.rays import RAY_OFFSETS, doppler_shifts, shuffled_offsets
from mimodet.common.arrays import Numbers

# The spreads within a cluster, in degrees: ASD, ZSD, ASA and ZSA.
_SPREADS = {
    "A": (5, 3, 11, 3),
    "B": (10, 3, 22, 7),
    "C": (2, 3, 15, 7),
    "D": (5, 3, 8, 3),
    "E": (5, 3, 11, 7),
}
_XPR = {"A": 10, "B": 8, "C": 7, "D": 11, "E": 8}  # In dB.


@dataclass(frozen=True)
class CDL(DelayLine, Polarised):
    """3GPP clustered delay line with Doppler, at a planar array.

    Each user has the profile's clusters, turned to a random bearing in the sector, and moves
    along the ground in a random direction. Elements are isotropic.
    """

    name = "cdl"

    def _taps(self, draws: Draws, times: Numbers, is_wide: bool, span: float) -> Taps:
        """The tables describe the downlink, so their angles of departure are those at the array."""
        tx, draws = draws.tx, self._of_users(draws)
        delays, power, centres = self._profiles(draws.tx)
        models = np.broadcast_to(self.model, draws.tx)
        shape = *power.shape, len(RAY_OFFSETS)
        spreads = np.array([_SPREADS[model] for model in models]).T
        spreads = spreads[..., None] * (np.arange(shape[1]) > 0)  # The direct path has none.
        azimuth, zenith, *at_user = (
            (
                centre[..., None]
                + spread[..., None] * shuffled_offsets(draws.words(f"coupling {i}", *shape))
            )
            for i, (centre, spread) in enumerate(zip(centres, spreads, strict=True))
        )
        azimuth += self._bearings(draws)[..., None, None]
        share = np.full(shape[1:], 1 / shape[2])
        share[0] = np.arange(shape[2]) == 0
        weights = np.sqrt(power[..., None] * share).astype("f") * phasor(
            draws.uniform("phase", *shape)
        )
        shifts = doppler_shifts(self._shifts(draws), draws.uniform("heading", draws.tx), *at_user)
        if self._is_dual:
            xpr = np.broadcast_to(np.array([_XPR[own] for own in models])[:, None, None], shape)
            # Half of a ray's power reaches each slant, and half of what it has crossed over.
            mean_gain = (1 + (1 - power[:, 0]) * 10 ** (-xpr[:, 0, 0] / 10)) / 2
            weights = (weights / np.sqrt(mean_gain).astype("f")[:, None, None])[..., None]
            weights = weights * self._coupling(draws, slice(None), xpr, 0, *at_user)
        gains = self._summed(draws.rx, weights, shifts, times, azimuth, zenith)
        return self._by_stream(tx, gains, delays[None])
