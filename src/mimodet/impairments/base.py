"""The base of all impairments, ours and users'."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from mimodet.channels.base import Channel, Draws, Turn
from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import Numbers
from mimodet.modulation.grid import Grid
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use

Value = TypeVar("Value")


class Cell(NamedTuple):
    """What is known of a link before anything is drawn."""

    rx: int
    layers: tuple[int, ...]  # Of each user.
    energies: Numbers  # [tx] of each stream's symbols
    signal: float  # The mean power of all users at an antenna, as the SNR counts it.
    model: Channel
    grid: Grid | None

    def by_stream(self, name: str, values: Any) -> Numbers:
        """[..., tx] from one value for all users, or from one for each along the last axis."""
        if np.ndim(values) and (count := np.shape(values)[-1]) != len(self.layers):
            raise ValueError(
                f"{name} lists {count}; expected 1, or {len(self.layers)} for the users"
            )
        return np.repeat(values + np.zeros(len(self.layers)), self.layers, -1)


@dataclass(frozen=True, eq=False)
class Air:
    """All that some draws' signals meet, whatever is sent."""

    cell: Cell
    draws: Draws
    channel: SlotChannel | Numbers  # With the users' powers. A flat one is [draws, rx, tx].
    noise: Numbers
    noise_var: float
    turn: Turn = field(default_factory=Turn)
    _kept: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, make: Callable[[], Value]) -> Value:
        """With retransmissions, each receiver is sent another signal through the same air."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @cached_property
    def gains(self) -> Numbers:
        """[draws, rx, tx] the mean of |H|²"""
        return gains_of(self.channel)


def through(channel: SlotChannel | Numbers, x: Numbers) -> Numbers:
    return channel.apply(x) if isinstance(channel, SlotChannel) else x @ channel.mT


def gains_of(channel: SlotChannel | Numbers) -> Numbers:
    return channel.gains() if isinstance(channel, SlotChannel) else abs(channel) ** 2


@dataclass(frozen=True, eq=False)
class Scene:
    """What an impairment may know. Its arrays have `draws.count` entries along their first axis."""

    draws: Draws  # Its own random numbers, which are new in every slot.
    lasting: Draws  # Those that stay from one retransmission to the next.
    grid: Grid | None  # None on a flat link.
    time: float  # Seconds from a draw's first slot to this one.
    noise_var: float  # Of the thermal noise.
    _air: Air = field(repr=False)
    _added: Any = field(repr=False)  # [draws, rx] what the impairments before have added

    @property
    def power(self) -> Numbers:
        """`[draws, rx]`: what each antenna receives on average over this draw's channel."""
        return self._air.gains @ self._air.cell.energies + self.noise_var + self._added


@dataclass(frozen=True)
class Impairment(Algorithm):
    """To write an impairment, subclass this and define `at_users` or `at_antennas`.

    Options:
        told: whether the noise_var that receivers get includes the mean power that it adds.
    """

    _only_with: ClassVar = {"told": (Use.GIVEN_NOISE,)}
    _is_last: ClassVar[bool] = False  # Whether it acts after the others, wherever it is listed.

    told: bool = field(default=True, kw_only=True, repr=False)

    def at_users(self, x: Numbers, scene: Scene) -> Any:
        """From x `[draws, vectors, tx]`, or on a grid `[draws, symbols, subcarriers, tx]`.

        Returns what is sent instead, or that and the variance `[draws, tx]` of its distortion.
        """
        return x

    def at_antennas(self, y: Numbers, scene: Scene) -> Any:
        """Likewise for y, with rx in place of tx. The noise is in it already."""
        return y

    def _check(self, cell: Cell) -> None:
        """Raise ValueError if it cannot serve this link."""
        cls = type(self)
        if cls.at_users is Impairment.at_users and cls.at_antennas is Impairment.at_antennas:
            raise ValueError(f"{cls.__name__} defines neither at_users nor at_antennas")
