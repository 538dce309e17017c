"""The base of all channel models, and the random numbers that they draw from."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import returned
from mimodet.common.limits import check_antennas, check_memory
from mimodet.lanes.random import draw_normal, draw_words, make_key
from mimodet.modulation.grid import Grid
from mimodet.parts.kinds import built_in_base, defines, is_built_in
from mimodet.parts.options import Count, Seed, Whole, convert
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use
from mimodet.runtime.blas_threads import serial_blas

Matrices = NDArray[np.complexfloating[Any, Any]]


@dataclass(frozen=True)
class Draws:
    """Draws `start` to `start + count` of an endless sequence that `labels` fix.

    Each method returns `[count, *shape]`. Different `name`s give independent numbers.
    """

    labels: tuple[int | float | str, ...]
    start: int
    count: int
    rx: int
    tx: int

    def normal(self, name: str, *shape: int) -> NDArray[np.complex64]:
        """CN(0, 1)."""
        return draw_normal(make_key(*self.labels, name), self.start, (self.count, *shape))

    def words(self, name: str, *shape: int) -> NDArray[np.uint32]:
        return draw_words(make_key(*self.labels, name), self.start, (self.count, *shape))

    def uniform(self, name: str, *shape: int) -> NDArray[np.float64]:
        """Strictly between 0 and 1."""
        return (self.words(name, *shape) + 0.5) * 2.0**-32

    def integers(self, name: str, end: int, *shape: int) -> NDArray[np.int64]:
        return (self.words(name, *shape).astype(np.int64) * end) >> 32

    def single(self, number: int) -> "Draws":
        return replace(self, start=self.start + number, count=1)


class Turn(NamedTuple):
    """One of several slots that follow each other on a draw's channel."""

    number: int = 0
    among: int = 1
    pause: float = 0.0  # Seconds from the start of one to that of the next.

    def anew(self, draws: Draws) -> Draws:
        """Numbers that are independent from one slot to the next."""
        return replace(draws, labels=(*draws.labels, "slot", self.number)) if self.number else draws


@dataclass(frozen=True)
class Channel(Algorithm):
    """To write a model, subclass this and define `sample`, and for delays `sample_slots`."""

    def __init_subclass__(cls, **options: Any) -> None:
        """The slots of a built-in model would bypass a subclass's `sample` or `sample_series`."""
        super().__init_subclass__(**options)
        is_flat = defines(cls, "sample") or defines(cls, "sample_series")
        has_slots = cls.sample_slots is not Channel.sample_slots
        if is_flat and has_slots and not defines(cls, "sample_slots"):
            cls.sample_slots = Channel.sample_slots  # type: ignore[method-assign]

    def draw(self, count: int, rx: int, tx: int, *, seed: int = 0) -> Matrices:
        """Independent channels, `[count, rx, tx]`."""
        return self._flat(self._draws(count, rx, tx, seed))

    def draw_series(self, count: int, length: int, rx: int, tx: int, *, seed: int = 0) -> Matrices:
        """Independent series of one channel per block, `[count, length, rx, tx]`.

        A model with no notion of time stays constant over a series.
        """
        length = convert("length", length, Count)
        self.check_series(length)
        return self._series(self._draws(count, rx, tx, seed, length), length)

    def draw_slots(self, count: int, grid: Grid, rx: int, tx: int, *, seed: int = 0) -> Matrices:
        """Independent OFDM slots, `[count, symbols, subcarriers, rx, tx]`.

        A model without delays and motion is constant over a slot.
        """
        if not isinstance(grid, Grid):
            raise ValueError(f"grid is {type(grid).__name__}; expected a mimodet.Grid")
        self.check_grid(grid)
        draws = self._draws(count, rx, tx, seed, grid.symbols * grid.subcarriers)
        if draws.count == 0:
            return np.empty((0, grid.symbols, grid.subcarriers, draws.rx, draws.tx), np.complex64)
        with serial_blas():
            return self._over_slots(draws, grid).whole()

    def check(self, rx: int, tx: int) -> None:
        """Raise ValueError for a size that this model cannot serve."""

    def check_series(self, length: int) -> None:
        """Raise ValueError for a number of blocks that this model cannot serve."""

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError for a grid that this model cannot serve."""

    def dispersion(self, grid: Grid) -> tuple[float, float]:
        """The worst user's typical RMS delay spread in seconds, and largest Doppler shift in Hz."""
        return 0.0, 0.0

    def _mean_delay(self, grid: Grid) -> float:
        """Of the user who is furthest off, in seconds. Models start their paths at zero."""
        return 0.0

    @property
    def has_like_users(self) -> bool:
        """Whether all users have the same statistics. An option may list a value for each."""
        return not any(isinstance(value, tuple) for value in self.changed().values())

    def mean_gain(self, rx: int, tx: int) -> float:
        """The mean of |H[i, j]|² that the SNR is counted against."""
        return 1.0

    def sample(self, draws: Draws) -> Matrices:
        """The model itself: `[draws.count, draws.rx, draws.tx]`."""
        raise ValueError(f"{type(self).__name__} does not define sample(draws)")

    def sample_series(self, draws: Draws, length: int) -> Matrices:
        """`[draws.count, length, draws.rx, draws.tx]`. Models that move override this."""
        return np.repeat(self._checked(self.sample(draws), draws)[:, None], length, axis=1)

    def sample_slots(self, draws: Draws, grid: Grid) -> Matrices | SlotChannel:
        """`[draws.count, symbols or 1, subcarriers or 1, rx, tx]`, for delays or motion."""
        return self._flat(draws)[:, None, None]

    @property
    def _size(self) -> tuple[int | None, int | None]:
        """The rx and tx that a file brings."""
        return None, None

    def _for_users(self, layers: tuple[int, ...]) -> "Channel":
        """On a link whose users have so many layers each."""
        return self

    def _single_layers(self, tx: int) -> tuple["Channel", int]:
        """The model with one layer for each of its users, and how many share `tx` streams now."""
        return self, tx

    def _check_hooks(self, uses: set[Use]) -> list[str]:
        """A subclass of a built-in model may define other methods than those that a link calls."""
        cls, base = type(self), built_in_base(type(self))
        hooks = [hook for hook in ("sample", "sample_series", "sample_slots") if defines(cls, hook)]
        if not hooks or base is Channel:
            return []
        lacks = f"{cls.__name__} defines {hooks[0]} but not"
        if Use.SLOTS in uses:
            if "sample_slots" not in hooks and base.sample_slots is not Channel.sample_slots:
                return [f"{lacks} sample_slots, so it is constant over a slot, unlike {base.name}"]
        elif hooks == ["sample_slots"]:
            return [f"{lacks} sample, so without a grid it is plain {base.name}"]
        stands_still = not self._moves and base.sample_series is not Channel.sample_series
        if Use.SERIES in uses and stands_still:
            return [f"{lacks} sample_series, so it does not move as {base.name} does"]
        return []

    @property
    def _moves(self) -> bool:
        """The series of a built-in model would bypass a subclass's `sample`."""
        cls = type(self)
        if defines(cls, "sample"):
            return defines(cls, "sample_series")
        return cls.sample_series is not Channel.sample_series

    def _flat(self, draws: Draws) -> Matrices:
        if defines(type(self), "sample_series") and not defines(type(self), "sample"):
            return self._series(draws, 1)[:, 0]
        return self._checked(self.sample(draws), draws)

    def _series(self, draws: Draws, length: int) -> Matrices:
        sample_series = (type(self) if self._moves else Channel).sample_series
        return self._checked(sample_series(self, draws, length), draws, length)

    def _over_slots(self, draws: Draws, grid: Grid) -> SlotChannel:
        H, extent = self.sample_slots(draws, grid), (grid.symbols, grid.subcarriers)
        if isinstance(H, SlotChannel):
            return H
        stated = np.shape(H)[1:3] if np.ndim(H) == 5 else extent
        short = (1 if size == 1 else whole for size, whole in zip(stated, extent, strict=True))
        return SlotChannel.of_array(self._checked(H, draws, *short), *extent)

    def _in_turn(self, draws: Draws, grid: Grid, turn: Turn) -> SlotChannel:
        """A flat model that moves takes a step of its series. Others are drawn anew."""
        is_flat = type(self).sample_slots is Channel.sample_slots
        if turn.among == 1 or not (is_flat and self._moves):
            return self._over_slots(turn.anew(draws), grid)
        H = self._series(draws, turn.among)[:, turn.number, None, None]
        return SlotChannel.of_array(H, grid.symbols, grid.subcarriers)

    def _as_asked(self, H: SlotChannel) -> Any:
        """A user's `sample_slots` gets an array from `super()`. A link keeps the compact form."""
        return H.whole() if defines(type(self), "sample_slots") else H

    def _checked(self, H: Matrices, draws: Draws, *axes: int) -> Matrices:
        if is_built_in(type(self)):
            return H
        dtype = "F" if getattr(H, "dtype", None) == np.complex64 else "D"
        return returned(self, "H", H, (draws.count, *axes, draws.rx, draws.tx), dtype)

    def _draws(self, count: int, rx: int, tx: int, seed: int, length: int = 1) -> Draws:
        rx, tx = convert("rx", rx, Count), convert("tx", tx, Count)
        count = convert("count", count, Whole)
        check_antennas(rx, tx)
        self.check(rx, tx)
        check_memory(f"{count * length:,} channels of {rx}×{tx}", 8 * count * length * rx * tx)
        return Draws((convert("seed", seed, Seed),), 0, count, rx, tx)
