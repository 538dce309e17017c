"""Channels that the user brings, from a file or an array."""

import hashlib
import reprlib
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mimodet.channels.base import Channel, Draws, Matrices
from mimodet.channels.picking import Silent
from mimodet.channels.slots import SlotChannel
from mimodet.channels.turns import lasting
from mimodet.modulation.grid import Grid
from mimodet.parts.revisions import Record

Normalisation = Literal["mean", "draw", "user", "none"]

_AVERAGED_AXES = {"mean": (0, 1, 2, 3, 4), "draw": (1, 2, 3, 4), "user": (1, 2, 3)}


@dataclass(frozen=True, eq=False)
class Recorded(Channel):
    """Draws at random, with replacement, from `matrices` [draws, rx, tx].

    A series is a window of consecutive matrices with a random start. Recorded slots are
    [draws, symbols, subcarriers, rx, tx], where an axis of size 1 stands for a constant channel.

    Options:
        normalize: scale to unit mean gain over the whole set (mean), each matrix or slot
            (draw) or each of its columns (user), or keep the gains as they are (none).
        silent: skip the users whom no path reaches, whose columns are zero, or keep them. A user
            who is always silent loses its column. Otherwise the draws with such a column go.
    """

    name = "recorded"
    __eq__, __hash__ = object.__eq__, object.__hash__

    matrices: Any
    normalize: Normalisation = "mean"
    silent: Silent = "skip"
    _lost_users: int = field(default=0, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        H = np.asarray(self.matrices)
        if H.dtype.kind not in "iufc" or H.ndim not in (2, 3, 5) or H.size == 0:
            raise ValueError(
                f"channel is {H.dtype} {H.shape}; expected numbers [draws, rx, tx], or slots "
                "[draws, symbols, subcarriers, rx, tx]"
            )
        if not np.isfinite(H).all():
            raise ValueError("channel contains NaN or infinity; expected finite numbers")
        if not H.any():
            raise ValueError("channel is all zeros; expected some gain")
        extent = H.shape[1:3] if H.ndim == 5 else (1, 1)
        H = H.astype(np.result_type(H.dtype, "F"), order="C").reshape(-1, *extent, *H.shape[-2:])
        H = self._without_silent_users(H)
        if self.normalize != "none":
            axes = _AVERAGED_AXES[self.normalize]
            _divide(H, abs(H).max(axes, keepdims=True))  # First, so that squares stay in range.
            _divide(H, np.sqrt(np.mean(abs(H) ** 2, axes, np.float64, keepdims=True)))
        elif not 1e-15 < abs(H).max() < 1e15:
            raise ValueError(
                f"channel gains reach {abs(H).max():.1e}; such a set must be normalized"
            )
        object.__setattr__(self, "matrices", H[:, 0, 0] if extent == (1, 1) else H)

    def _without_silent_users(self, H: Matrices) -> Matrices:
        """Ray tracers write zeros for a user whom no path reaches."""
        is_silent = np.logical_not(H.any(axis=(1, 2, 3)))  # [draws, tx]
        if not is_silent.any():
            return H
        users = (np.flatnonzero(is_silent.any(axis=0)) + 1).tolist()
        cause = (
            f"the channel is all zeros for the users {reprlib.repr(users)} (counted from 1) in "
            f"{is_silent.any(axis=1).sum():,} of {len(H):,} draws"
        )
        if self.silent == "keep":
            warnings.warn(
                f"{cause}. Their bits can only be guessed, so the bit error rate cannot fall below "
                f"{is_silent.mean() / 2:.2g}",
                stacklevel=4,
            )
            return H
        columns = ~is_silent.all(axis=0)
        draws = ~is_silent[:, columns].any(axis=1)
        if not draws.any():
            raise ValueError(f"{cause}; pick fewer users, or keep them with --pick silent=keep")
        warnings.warn(
            f"{cause}. Without them, {draws.sum():,} draws of {columns.sum():,} users are left",
            stacklevel=4,
        )
        vars(self)["_lost_users"] = int((~columns).sum())
        return np.ascontiguousarray(H[draws][..., columns])

    def __str__(self) -> str:
        return str(self.as_part())

    def as_part(self) -> Record:
        options = {"draws": str(len(self.matrices)), "sha256": self._digest}
        return Record(self.name, str(self.revision), options, list(options))

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.matrices).hexdigest()

    @cached_property
    def _gain_as_stored(self) -> float:
        return float(np.mean(abs(self.matrices) ** 2, dtype=float))

    def check(self, rx: int, tx: int) -> None:
        if (rx, tx) != self.matrices.shape[-2:]:
            held = "×".join(map(str, self.matrices.shape[-2:]))
            if self._lost_users:
                held += " without the users whom no path reaches (--pick silent=keep keeps them)"
            raise ValueError(f"the channels are {held}, but rx and tx say {rx}×{tx}")

    @property
    def _size(self) -> tuple[int | None, int | None]:
        return self.matrices.shape[-2:]

    @property
    def _each(self) -> Matrices:
        return self.matrices.reshape(-1, *self.matrices.shape[-2:])

    @property
    def _slots(self) -> Matrices:
        return self.matrices if self.matrices.ndim == 5 else self.matrices[:, None, None]

    @property
    def has_like_users(self) -> bool:
        return False

    def check_series(self, length: int) -> None:
        if length > len(self._each):
            raise ValueError(
                f"a series of {length:,} blocks takes {length:,} consecutive channels, "
                f"but the set holds {len(self._each):,}"
            )

    def check_grid(self, grid: Grid) -> None:
        for name, held in zip(("symbols", "subcarriers"), self._slots.shape[1:3], strict=True):
            if held not in (1, getattr(grid, name)):
                raise ValueError(
                    f"the recorded slots have {held} {name}, but the grid has "
                    f"{getattr(grid, name)}; set the grid's {name}={held}"
                )
        if self.matrices.ndim == 3:
            warnings.warn(
                "the recorded channels have no symbol or subcarrier axis, so each is held over a "
                "whole slot. If the file has such axes, name them with --axes",
                stacklevel=2,
            )

    def dispersion(self, grid: Grid) -> tuple[float, float]:
        """From the correlation between neighbours, which is 1 − 2π²·(RMS spread · step)²."""
        spreads = [
            ((1 - abs(self._likeness(axis)).min()).clip(0) / 2) ** 0.5 / np.pi / step
            for axis, step in ((2, grid.spacing), (1, grid.symbol_time))
        ]
        return float(spreads[0]), float(spreads[1]) * 2**0.5

    def _mean_delay(self, grid: Grid) -> float:
        return float(max(-np.angle(self._likeness(2)) / (2 * np.pi * grid.spacing), key=abs))

    def _likeness(self, axis: int) -> Matrices:
        """[tx] each user's correlation between neighbours along this axis of the slots."""
        sample = self._slots[:: -(-self.matrices.size // (1 << 22))]
        H = np.moveaxis(sample, axis, 0).astype(complex)
        first, second = (part.reshape(-1, H.shape[-1]) for part in (H[:-1], H[1:]))
        scale = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
        products = np.vecdot(first.T, second.T)
        return np.divide(products, scale, np.ones_like(products), where=scale > 0)

    def sample(self, draws: Draws) -> Matrices:
        return Recorded.sample_series(self, draws, 1)[:, 0]

    def sample_series(self, draws: Draws, length: int) -> Matrices:
        self.check_series(length)
        starts = lasting(draws).integers("channel", len(self._each) - length + 1)
        return self._each.take(starts[:, None] + np.arange(length), axis=0)

    def sample_slots(self, draws: Draws, grid: Grid) -> SlotChannel:
        drawn = self._slots[lasting(draws).integers("channel", len(self._slots))]
        return self._as_asked(SlotChannel.of_array(drawn, grid.symbols, grid.subcarriers))


def _divide(H: Matrices, scale: Any) -> None:
    for part in (H.real, H.imag):
        part /= np.where(scale > 0, scale, 1)
