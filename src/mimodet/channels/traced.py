"""Channels from a file of paths, as ray tracers and other simulators write them."""

import copy
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from mimodet.channels.base import Channel, Draws, Matrices
from mimodet.channels.doppler import Carrier, Duration, Speed
from mimodet.channels.multipath import Multipath, PerUser, Taps, delay_moments, moving, turning
from mimodet.channels.picking import Places, Silent, picked
from mimodet.channels.planar import Planar
from mimodet.channels.rays import doppler_shifts
from mimodet.channels.recorded import Normalisation
from mimodet.channels.slots import SlotChannel
from mimodet.channels.turns import lasting, turn_of
from mimodet.common.arrays import Numbers
from mimodet.common.limits import check_memory
from mimodet.files.paths import PathSet, load_deepmimo, load_paths
from mimodet.formats.errors import reading
from mimodet.modulation.grid import Grid
from mimodet.parts.revisions import hash_file
from mimodet.parts.uses import Use


@dataclass(frozen=True, kw_only=True)
class Traced(Channel):
    """A draw takes one of the file's draws, and as many of its users as the link has, at random.

    Options:
        file: that holds the paths.
        users: those to choose from, counted from 1, as in 1:4;9. By default all.
        draws: likewise, of the file's draws.
        silent: skip the users whom no path reaches, or keep them.
        normalize: scale the sum of the paths' powers to a mean of 1 over the whole set (mean), the
            users of each draw (draw) or each user (user), or keep the gains as they are (none).
        align: whether each user's first path arrives at 0, as after a timing advance.
    """

    revision = 2

    file: str
    users: Places | None = None
    draws: Places | None = None
    silent: Silent = "skip"
    normalize: Normalisation = "mean"
    align: bool = True
    _hash: str = field(default="", init=False, repr=False)
    # For interferers: the draws of the link's own users, with a user in place of each stream.
    _served: Draws | None = field(default=None, init=False, repr=False)

    if TYPE_CHECKING:
        _paths: PathSet = field(init=False)
        _numbers: Numbers = field(init=False)  # [users] in the file, from 0
        _power: Numbers = field(init=False)  # [draws, users]

    def __post_init__(self) -> None:
        super().__post_init__()
        with reading(self.file) as path:
            vars(self)["_hash"] = hash_file(path)
        gains, delays = self._read()
        draws = picked("draws", self.draws, len(gains))
        users = picked("users", self.users, gains.shape[1])
        if self.silent == "skip":
            users = users[gains[np.ix_(draws, users)].any((0, 2, 3, 4, 5))]
        gains, delays = gains[np.ix_(draws, users)], delays[np.ix_(draws, users)]
        if not gains.any():
            raise ValueError(f"no path reaches any of these users of {self.file}")
        peak = float(abs(gains).max())
        if self.normalize == "none" and not 1e-15 < peak < 1e15:
            raise ValueError(f"the gains reach {peak:.1e}; such a set must be normalized")
        power = (abs(gains / peak) ** 2).sum(4, float).mean((2, 3, 4))
        counted = power[power > 0] if self.silent == "skip" else power
        level = power if self.normalize == "user" else counted.mean()
        scale = 1 if self.normalize == "none" else peak * np.sqrt(np.where(level > 0, level, 1))
        if self.align:
            is_path = PathSet(gains, delays).is_path
            first = delays.min((2, 3, 4), keepdims=True, initial=1.0, where=is_path)
            delays = np.where(is_path, delays - first, 0)
        gains = (gains / np.reshape(scale, (*np.shape(scale), 1, 1, 1, 1))).astype(np.complex64)
        power = (abs(gains) ** 2).sum(4, float).mean((2, 3, 4))
        vars(self).update(_paths=PathSet(gains, delays), _numbers=users, _power=power)
        if self.silent == "keep" and (share := np.mean(power == 0)):
            warnings.warn(
                f"{self.file}: no path reaches {share:.1%} of the users. They are kept, and their "
                "bits can only be guessed",
                stacklevel=3,
            )

    def _read(self) -> PathSet:
        raise NotImplementedError

    @property
    def _held_files(self) -> dict[str, str]:
        return {"file": self._hash}

    @property
    def has_like_users(self) -> bool:
        return False

    @cached_property
    def _gain_as_stored(self) -> float:
        return float(self._power[self._is_open].mean())

    @property
    def _is_open(self) -> Numbers:
        """[draws, users] those that may be chosen"""
        return (self._power > 0) | (self.silent == "keep")

    def check(self, rx: int, tx: int) -> None:
        super().check(rx, tx)
        each, most = self._paths.gains.shape[2], int(self._is_open.sum(1).max())
        if tx % each or tx > each * most:
            raise ValueError(
                f"tx is {tx}, but a draw of {self.file} has up to {most:,} users with {each} "
                f"antenna{'s' * (each > 1)} each"
                + ". Users without a path are left out unless silent=keep"
                * (self.silent == "skip")
            )

    def _spare_users(self, tx: int) -> int:
        """So many are left in every draw of the file that can serve a link of `tx` streams."""
        spare = self._is_open.sum(1) - tx // self._paths.gains.shape[2]
        return int(spare[spare >= 0].min())

    def _beside(self, served: Draws) -> "Traced":
        """The model of the users whom these draws do not take, each with its first antenna."""
        others, (gains, delays) = copy.copy(self), self._paths
        vars(others)["_served"] = replace(served, tx=served.tx // gains.shape[2])
        vars(others)["_paths"] = PathSet(gains[:, :, :1], delays[:, :, :1])
        return others

    def _chosen(self, draws: Draws) -> tuple[Numbers, Numbers, Numbers]:
        """Indices [count, 1] of draws and [count, users] of their users, and [count] a factor."""
        draws, is_open = lasting(draws), self._is_open
        counts, wanted = is_open.sum(1), draws.tx // self._paths.gains.shape[2]
        served = self._served or replace(draws, tx=wanted)
        served = replace(served, start=draws.start, count=draws.count)
        usable = np.flatnonzero(counts >= served.tx)
        rows = usable[served.integers("channel", len(usable))][:, None]
        places = _without_replacement(served, served.tx, counts[rows])
        if self._served:
            taken, places = places, _without_replacement(draws, wanted, counts[rows] - served.tx)
            for place in np.sort(taken).T:
                places += places >= place[:, None]
        users = np.nonzero(is_open)[1][(counts.cumsum() - counts)[rows] + places]
        power = self._power[rows, users].mean(1) if self.normalize == "draw" else np.ones(len(rows))
        return rows, users, (np.where(power > 0, power, 1) ** -0.5).astype(np.float32)

    def _moments(self) -> tuple[float, float]:
        """The median user's mean delay and RMS delay spread."""
        gains, delays = self._paths
        power = (abs(gains[self._power > 0]) ** 2).mean((1, 2, 4), float)
        mean, spread = delay_moments(delays[self._power > 0].mean((1, 2)), power)
        return float(np.median(mean)), float(np.median(spread))

    def _mean_delay(self, grid: Grid) -> float:
        return self._moments()[0]


def _without_replacement(draws: Draws, wanted: int, available: Numbers) -> Numbers:
    """[count, wanted] different numbers below `available` [count, 1], in order if all are taken."""
    # Each choice is among those that are left, and skips the earlier ones.
    places = (draws.uniform("users", wanted) * (available - np.arange(wanted))).astype(int)
    for number in range(wanted - 2, -1, -1):
        places[:, number + 1 :] += places[:, number + 1 :] >= places[:, number, None]
    return np.where(available == wanted, np.arange(wanted), places)


# A sweep builds its model again for each value.
_paths_in = lru_cache(maxsize=2)(lambda _hash, *where: load_paths(*where))
_tables_in = lru_cache(maxsize=2)(lambda _hash, file: load_deepmimo(file))


@dataclass(frozen=True, kw_only=True)
class Paths(Traced):
    """Gains and delays from a file: Sionna's a and tau, or QuaDRiGa's coeff and delay.

    Each of a user's antennas is a stream. Steps in time, if the file has any, are OFDM symbols or
    blocks, from a random start.

    Options:
        variable: the struct or group that holds them, if the file has several.
        axes: a word for each axis of the gains: rx, tx, user, path, time, and any other for draws.
            By default the saving program's layout, whose receiver is the base station.
    """

    name = "paths"

    variable: str | None = None
    axes: str | None = None

    if TYPE_CHECKING:
        _advice: str = field(init=False)

    def _read(self) -> PathSet:
        paths, swapped = _paths_in(self._hash, self.file, self.variable, self.axes)
        vars(self)["_advice"] = f"If the base station is the transmitter, give --axes {swapped}"
        each, rx = paths.gains.shape[2:4]
        if each > rx and self.axes is None:  # Ray tracers and QuaDRiGa mostly make downlinks.
            warnings.warn(
                f"{self.file}: each user has {each} antennas, and the receiver {rx}. "
                + self._advice,
                stacklevel=4,
            )
        return paths

    @property
    def _size(self) -> tuple[int | None, int | None]:
        each, rx = self._paths.gains.shape[2:4]
        return rx, each * int(self._is_open.sum(1).max())

    def check(self, rx: int, tx: int) -> None:
        if rx != self._size[0]:
            raise ValueError(f"rx is {rx}, but the paths have {self._size[0]}. {self._advice}")
        super().check(rx, tx)

    def check_series(self, length: int) -> None:
        if 1 < (steps := self._paths.gains.shape[5]) < length:
            raise ValueError(
                f"the paths have {steps} steps in time, and {length} are needed. If they are "
                "separate channels, call that axis draw in --axes"
            )

    def check_grid(self, grid: Grid) -> None:
        self.check_series(grid.symbols)

    def dispersion(self, grid: Grid) -> tuple[float, float]:
        return self._moments()[1], 0.0

    @property
    def _offers(self) -> frozenset[Use]:
        return frozenset([Use.MOTION] if self._paths.gains.shape[5] > 1 else [])

    def _drawn(self, draws: Draws, length: int, later: int = 0) -> tuple[Numbers, Numbers]:
        """[count, users, antennas, rx, paths, length or 1], and the delays.

        The window lies so many steps `later` than the draw's first, and wraps at the file's end.
        """
        (gains, delays), (rows, users, factor) = self._paths, self._chosen(draws)
        length = min(length, gains.shape[5])
        windows = gains.shape[5] - length + 1
        starts = (lasting(draws).integers("start", windows) + later) % windows
        steps = starts[:, None] + np.arange(length)
        own = gains[rows[..., None], users[..., None], :, :, :, steps[:, None]]
        return np.moveaxis(own, 2, 5) * factor.reshape(-1, 1, 1, 1, 1, 1), delays[rows, users]

    def sample(self, draws: Draws) -> Matrices:
        return Paths.sample_series(self, draws, 1)[:, 0]

    def sample_series(self, draws: Draws, length: int) -> Matrices:
        H = self._drawn(draws, length)[0].sum(4)
        H = H.reshape(draws.count, draws.tx, *H.shape[3:]).transpose(0, 3, 2, 1)
        return np.array(np.broadcast_to(H, (draws.count, length, *H.shape[2:])), order="C")

    def sample_slots(self, draws: Draws, grid: Grid) -> SlotChannel:
        turn = turn_of(draws)
        later = round(turn.number * turn.pause / grid.symbol_time)
        gains, delays = self._drawn(draws, grid.symbols, later)
        numbers = max(delays.size, gains.size // max(gains.shape[4], 1))
        check_memory("the channel over a slot", 24 * numbers * grid.subcarriers)
        H = turning(delays * grid.spacing, grid.subcarriers).mT @ gains
        H = H.reshape(draws.count, draws.tx, *H.shape[3:]).transpose(0, 4, 3, 2, 1)
        return self._as_asked(SlotChannel.of_array(H, grid.symbols, grid.subcarriers))


@dataclass(frozen=True, kw_only=True)
class DeepMIMO(Traced, Multipath, Planar):
    """DeepMIMO's ray-traced paths with their angles, onto a planar array at the base station.

    Elements are isotropic. Each user has one antenna, and moves in a random direction.

    Options:
        bearing: the azimuth that the array faces, in degrees from the scenario's x axis.
        speed: of the users, in m/s. It turns the paths' phases, and leaves the users in place.
        carrier: in Hz. It sets the Doppler shifts alone, as the paths are the scenario's.
        duration: of a block, in seconds.
    """

    name = "deepmimo"
    _only_with: ClassVar = {"sector": (Use.RANDOM_ANGLES,)}

    bearing: Annotated[float, Field(ge=-360, le=360)] = 0.0
    speed: PerUser[Speed] = 0.0
    carrier: Carrier = 3.5e9
    duration: Duration = 1e-3

    def _read(self) -> PathSet:
        paths, angles = _tables_in(self._hash, self.file)
        vars(self)["_angles"] = angles
        return paths

    def _delay_spread(self) -> float:
        return self._moments()[1]

    def _taps(self, draws: Draws, times: Numbers, is_wide: bool, span: float) -> Taps:
        (gains, delays), (_, users, factor) = self._paths, self._chosen(draws)
        angles: Any = np.moveaxis(vars(self)["_angles"][self._numbers[users]], 2, 0)[..., None]
        heading = draws.uniform("heading", draws.tx)
        shifts = doppler_shifts(self._shifts(draws), heading, angles[0], angles[1])
        weights = moving(gains[0, users, 0, 0] * factor[:, None, None, None], shifts, times)
        response = self._respond(draws.rx, weights, angles[2] - self.bearing, angles[3])
        return Taps(response, delays[0, users, 0, 0])
