"""Channels that the user brings, from a file or an array."""

import hashlib
import reprlib
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mimodet.channels.base import Channel, Draws, Matrices
from mimodet.revisions import Part

Normalisation = Literal["mean", "draw", "user", "none"]

_AVERAGED_AXES = {"mean": (0, 1, 2), "draw": (1, 2), "user": (1,)}


@dataclass(frozen=True, eq=False)
class Recorded(Channel):
    """Draws at random, with replacement, from `matrices` [draws, rx, tx].

    A series is a window of consecutive matrices with a random start.

    Options:
        normalize: scale to unit mean gain over the whole set (mean), each matrix (draw) or
            each column (user), or keep the gains as they are (none).
    """

    name = "recorded"
    __eq__, __hash__ = object.__eq__, object.__hash__

    matrices: Any
    normalize: Normalisation = "mean"

    def __post_init__(self) -> None:
        super().__post_init__()
        H = np.asarray(self.matrices)
        if H.dtype.kind not in "iufc" or H.ndim not in (2, 3) or H.size == 0:
            raise ValueError(f"channel is {H.dtype} {H.shape}; expected numbers [draws, rx, tx]")
        if not np.isfinite(H).all():
            raise ValueError("channel contains NaN or infinity; expected finite numbers")
        if not H.any():
            raise ValueError("channel is all zeros; expected some gain")
        H = H.astype(np.result_type(H.dtype, np.complex64), order="C").reshape(-1, *H.shape[-2:])
        _warn_of_silent_users(H)
        if self.normalize != "none":
            axes = _AVERAGED_AXES[self.normalize]
            _divide(H, abs(H).max(axes, keepdims=True))  # First, so that squares stay in range.
            _divide(H, np.sqrt(np.mean(abs(H) ** 2, axes, np.float64, keepdims=True)))
        elif not 1e-15 < abs(H).max() < 1e15:
            raise ValueError(
                f"channel gains reach {abs(H).max():.1e}; such a set must be normalized"
            )
        object.__setattr__(self, "matrices", H)

    def __str__(self) -> str:
        return str(self.as_part())

    def as_part(self) -> Part:
        options = {"draws": str(len(self.matrices)), "sha256": self._digest}
        return Part(self.name, str(self.revision), options, list(options))

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.matrices).hexdigest()

    def check(self, rx: int, tx: int) -> None:
        if (rx, tx) != self.matrices.shape[1:]:
            held = "×".join(map(str, self.matrices.shape[1:]))
            raise ValueError(f"the channels are {held}, but rx and tx say {rx}×{tx}")

    def check_series(self, length: int) -> None:
        if length > len(self.matrices):
            raise ValueError(
                f"a series of {length:,} blocks takes {length:,} consecutive channels, "
                f"but the set holds {len(self.matrices):,}"
            )

    def sample(self, draws: Draws) -> Matrices:
        return self.sample_series(draws, 1)[:, 0]

    def sample_series(self, draws: Draws, length: int) -> Matrices:
        self.check_series(length)
        starts = draws.integers("channel", len(self.matrices) - length + 1)
        return self.matrices.take(starts[:, None] + np.arange(length), axis=0)


def _warn_of_silent_users(H: Matrices) -> None:
    """Ray tracers write zeros for a user whom no path reaches."""
    silent = np.logical_not(H.any(axis=1))
    if silent.any():
        users = (np.flatnonzero(silent.any(axis=0)) + 1).tolist()
        warnings.warn(
            f"the channel is all zeros for the users {reprlib.repr(users)} (counted from 1) in "
            f"{silent.any(axis=1).sum():,} of {len(H):,} draws. Their bits can only be guessed, so "
            f"the bit error rate cannot fall below {silent.mean() / 2:.2g}",
            stacklevel=4,
        )


def _divide(H: Matrices, scale: Any) -> None:
    for part in (H.real, H.imag):
        part /= np.where(scale > 0, scale, 1)
