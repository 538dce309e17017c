"""The base of the models that are a sum of delayed, moving taps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from mimodet.channels.base import Channel, Draws, Matrices
from mimodet.channels.doppler import LIGHT_SPEED, Speed
from mimodet.channels.groups import in_groups
from mimodet.channels.planar import phasor
from mimodet.channels.slots import SlotChannel
from mimodet.channels.turns import lasting, turn_of
from mimodet.common.arrays import Numbers
from mimodet.common.limits import check_memory
from mimodet.modulation.grid import Grid
from mimodet.parts.specs import as_items
from mimodet.parts.uses import Use

Value = TypeVar("Value")


def _one_or_all(values: tuple[Any, ...]) -> Any:
    return values[0] if len(values) == 1 else values


# An option with one value for all users, or one for each.
PerUser = Annotated[
    tuple[Value, ...] | Value, BeforeValidator(as_items), AfterValidator(_one_or_all)
]

_TIME_ERROR = 2e-5  # Of the polynomial through a slot's moving channel, relative to its size.
_NUMBERS_PER_GROUP = 1 << 18


class Taps(NamedTuple):
    gains: Matrices  # [count, tx, taps, times, rx]
    delays: Numbers  # [count or 1, tx, taps] in seconds


@dataclass(frozen=True)
class Multipath(Channel):
    """One set of taps gives a draw, a series of blocks at one frequency, and a slot.

    Options:
        min_speed: with this, each draw gives a user a random speed from here up to its `speed`.
    """

    _only_with: ClassVar = {
        "speed": (Use.TIME,),
        **dict.fromkeys(("carrier", "min_speed"), (Use.TIME, Use.MOTION)),
        "duration": (Use.BLOCKS, Use.MOTION),
        "delay_spread": (Use.SLOTS,),
    }

    min_speed: PerUser[Speed] | None = field(default=None, kw_only=True)

    if TYPE_CHECKING:  # Fields of each model, in its own order.
        speed: Any = field(init=False)
        carrier: float = field(init=False)
        duration: float = field(init=False)

    @property
    def _offers(self) -> frozenset[Use]:
        return super()._offers | ({Use.MOTION} if self._largest_shift else set())

    def _taps(self, draws: Draws, times: Numbers, is_wide: bool, span: float) -> Taps:
        """At these times, in seconds. Unless the band `is_wide`, taps may be merged.

        Calls with one `span` show one channel, as long as all their times lie within that.
        """
        raise NotImplementedError

    def _delay_spread(self) -> float:
        raise NotImplementedError

    def _group_size(self, draws: Draws, times: int) -> int:
        return _NUMBERS_PER_GROUP // (draws.tx * times * (draws.rx + 400))

    def check(self, rx: int, tx: int) -> None:
        super().check(rx, tx)
        users = self._single_layers(tx)[1]
        for name, value in self.changed().items():
            if isinstance(value, tuple) and len(value) != users:
                each = f"tx = {tx}" if users == tx else f"{users}, one for each user"
                raise ValueError(f"{self.name}: {name} lists {len(value)}; expected 1, or {each}")
        if self.min_speed is not None and np.any(np.greater(self.min_speed, self.speed)):
            raise ValueError(f"{self.name}: min_speed is above speed")

    def check_series(self, length: int) -> None:
        check_memory(f"{self.name} with {length:,} blocks in a series", 16_000 * length)

    def dispersion(self, grid: Grid) -> tuple[float, float]:
        return self._delay_spread(), self._largest_shift

    @property
    def _largest_shift(self) -> float:
        return float(np.max(self.speed)) * self.carrier / LIGHT_SPEED

    def _shifts(self, draws: Draws) -> Numbers:
        """[count, tx] each user's largest Doppler shift, in Hz."""
        speed = np.broadcast_to(self.speed, (draws.count, draws.tx))
        if self.min_speed is not None:
            speed = speed - (speed - np.array(self.min_speed)) * draws.uniform("speed", draws.tx)
        return speed * (self.carrier / LIGHT_SPEED)

    def sample(self, draws: Draws) -> Matrices:
        return Multipath.sample_series(self, draws, 1)[:, 0]

    def sample_series(self, draws: Draws, length: int) -> Matrices:
        times = self.duration * np.arange(length if self._largest_shift else 1)

        def summed(group: Draws) -> Matrices:
            return self._taps(group, times, False, times[-1]).gains.sum(2).transpose(0, 2, 3, 1)

        return self._in_groups(summed, draws, len(times), length)

    def sample_slots(self, draws: Draws, grid: Grid) -> SlotChannel:
        draws, turn = lasting(draws), turn_of(draws)
        nodes, time = _interpolation(grid.symbols, self._largest_shift * grid.symbol_time)
        times, pause = nodes * grid.symbol_time, turn.pause * bool(self._largest_shift)
        span, times = np.ptp(times) + (turn.among - 1) * pause, times + turn.number * pause

        def spectra(group: Draws) -> Matrices:
            gains, delays = self._taps(group, times, True, span)
            turns = turning(delays * grid.spacing, grid.subcarriers)
            H = turns.mT @ gains.reshape(*gains.shape[:3], -1)
            return H.reshape(*H.shape[:3], len(nodes), -1).transpose(0, 3, 2, 4, 1)

        size = len(nodes) * grid.subcarriers
        check_memory("the channel over a slot", 16 * size * draws.rx * draws.tx)
        terms = self._in_groups(spectra, draws, size, len(nodes), grid.subcarriers)
        return self._as_asked(SlotChannel.of(time, terms))

    def _in_groups(
        self, sample: Callable[[Draws], Matrices], draws: Draws, size: int, *shape: int
    ) -> Matrices:
        return in_groups(sample, draws, self._group_size(draws, size), *shape, draws.rx, draws.tx)


def _interpolation(symbols: int, turns_per_symbol: float) -> tuple[Numbers, Numbers]:
    """Chebyshev's nodes within the slot, and the weights that give each symbol from them."""
    reach, count = math.pi * turns_per_symbol * (symbols - 1) / 2, 1
    while count < symbols and 2 * reach**count / math.factorial(count) > _TIME_ERROR:
        count += 1
        if count > 30:
            count = symbols
    if count == symbols:
        return np.arange(symbols), np.eye(symbols)
    nodes, vander = np.polynomial.chebyshev.chebpts1(count), np.polynomial.chebyshev.chebvander
    weights = vander(np.linspace(-1, 1, symbols), count - 1) @ np.linalg.inv(
        vander(nodes, count - 1)
    )
    return (nodes + 1) * (symbols - 1) / 2, weights


def delay_moments(delays: Numbers, power: Numbers) -> tuple[Numbers, Numbers]:
    """The mean delay and the RMS delay spread of the profiles along the last axis."""
    mean = np.average(delays, -1, power)
    return mean, np.sqrt(np.average((delays - mean[..., None]) ** 2, -1, power))


def turning(delays: Numbers, subcarriers: int) -> Matrices:
    """exp(−2πj·delay·f) for f about zero, along a new last axis: a coarse times a fine step."""
    step = math.isqrt(subcarriers) + 1
    steps: tuple[Numbers, ...] = np.arange(0, subcarriers, step) - subcarriers // 2, np.arange(step)
    coarse, fine = (phasor(-delays[..., None] * f % 1) for f in steps)
    return (coarse[..., None] * fine[..., None, :]).reshape(*delays.shape, coarse.shape[-1] * step)[
        ..., :subcarriers
    ]


def moving(weights: Matrices, shifts: Numbers, times: Numbers) -> Matrices:
    """Rays [..., rays] with these Doppler shifts, as [..., times, rays]."""
    return weights[..., None, :] * phasor(shifts[..., None, :] * times[:, None] % 1)
