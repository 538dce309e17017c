"""Cross-polarised pairs at the array, and users with several antennas. TR 38.901 §7.3.2, §7.5."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mimodet.channels.base import Channel, Draws
from mimodet.channels.multipath import PerUser, Taps, moving
from mimodet.channels.planar import Planar, phasor
from mimodet.common.arrays import Numbers

# The vertical and the horizontal part of each field: −45° and +45° at the array, by model 2.
_AT_ARRAY = np.array([[1, -1], [1, 1]], np.float32) / np.float32(2**0.5)


@dataclass(frozen=True)
class Polarised(Planar):
    """A planar array with one polarisation or two.

    Options:
        polarization: single: all antennas are vertical, and each stream is a user of its own.
            dual: rows × columns pairs at −45° and +45°, numbered through all of the first slant
            and then the second. A user's layers then come from its own antennas: a vertical one,
            a horizontal one, and a second such pair half a wavelength away.
        layers: of each user, with dual, as in 2;1. An experiment takes them from its codes.
    """

    polarization: Literal["single", "dual"] = field(default="single", kw_only=True)
    layers: PerUser[Annotated[int, Field(ge=1, le=4)]] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.layers is not None and not self._is_dual:
            raise ValueError("layers needs polarization=dual; without it each stream is a user")

    @property
    def _is_dual(self) -> bool:
        return self.polarization == "dual"

    @property
    def _per_place(self) -> int:
        return 1 + self._is_dual

    @property
    def _antennas(self) -> int:
        """The most that a user has."""
        return int(np.max(self.layers or 1))

    @property
    def has_like_users(self) -> bool:
        return self._antennas == 1 and super().has_like_users

    def _layers(self, tx: int) -> tuple[int, ...]:
        own = self.layers or 1
        layers = own if isinstance(own, tuple) else (own,) * max(tx // own, 1)
        if sum(layers) != tx:
            raise ValueError(f"{self.name}: the layers add up to {sum(layers)}; expected tx = {tx}")
        return layers

    def _for_users(self, layers: tuple[int, ...]) -> Channel:
        if not self._is_dual or max(layers) == 1:
            return self
        if self.layers is not None and self._layers(sum(layers)) != layers:
            raise ValueError(f"{self.name}: layers is {self.layers}, but the codes have {layers}")
        return replace(self, layers=layers if len(set(layers)) > 1 else layers[0])

    def _single_layers(self, tx: int) -> tuple[Channel, int]:
        return replace(self, layers=None), len(self._layers(tx))

    def _of_users(self, draws: Draws) -> Draws:
        """With a user in place of each stream."""
        return replace(draws, tx=len(self._layers(draws.tx)))

    def _coupling(
        self,
        draws: Draws,
        chosen: Numbers | slice,
        xpr: Numbers,
        direct: int | None,
        *at_user: Numbers,
    ) -> Numbers:
        """[..., clusters, rays, 2·antennas]: eq. 7.5-22's factors, over the phase of its θθ term.

        `xpr` [..., clusters, rays] is in dB. The cluster `direct` is a line of sight, eq. 7.5-29.
        """
        shape, count = xpr.shape[-2:], self._antennas
        matrix = phasor(draws.uniform("cross phases", draws.tx, *shape, 2, 2)[chosen])
        leak = 10 ** (-xpr.astype(np.float32) / 20)
        matrix[..., 0, 0] = 1
        matrix[..., 0, 1] *= leak
        matrix[..., 1, 0] *= leak
        if direct is not None:
            matrix[..., direct, :, :, :] = np.diag([1, -1])
        # Each row is one of the user's two fields. So this is [..., antennas, slants].
        factors = matrix[..., :1] * _AT_ARRAY[:, 0] + matrix[..., 1:] * _AT_ARRAY[:, 1]
        if count > 2:
            azimuth, zenith = map(np.radians, at_user)
            facing = 2 * np.pi * draws.uniform("facing", draws.tx)[chosen][..., None, None]
            apart = phasor(0.5 * np.sin(zenith) * np.sin(azimuth - facing))
            factors = np.concatenate([factors, factors * apart[..., None, None]], -2)
        return factors[..., :count, :].reshape(*factors.shape[:-2], 2 * count)

    def _summed(
        self, rx: int, weights: Numbers, shifts: Numbers, times: Numbers, *angles: Numbers
    ) -> Numbers:
        """[..., antennas·times, rx] from [..., rays]. Dual weights have the coupling's axis."""
        if not self._is_dual:
            weights = moving(weights, shifts, times) if times.any() else weights[..., None, :]
            return self._respond(rx, weights, *angles)
        *leading, rays, _ = weights.shape
        weights = weights.swapaxes(-1, -2).reshape(*leading, -1, 1, 2, rays)
        turns = moving(np.ones(1, np.complex64), shifts, times)[..., None, :, None, :]
        rows = (weights * turns).reshape(*leading, -1, rays)
        return self._respond(rx, rows, *angles).reshape(*leading, -1, rx)

    def _by_stream(self, tx: int, gains: Numbers, delays: Numbers) -> Taps:
        """From [count, users, taps, antennas·times, rx] and [count or 1, users, taps]."""
        if self._antennas == 1:
            return Taps(gains, delays)
        users, antennas = np.nonzero(np.c_[list(self._layers(tx))] > np.arange(self._antennas))
        gains = gains.reshape(*gains.shape[:3], self._antennas, -1, gains.shape[-1])
        return Taps(gains[:, users, :, antennas].swapaxes(0, 1), delays[:, users])
