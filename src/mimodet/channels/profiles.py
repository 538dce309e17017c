"""The base of the link-level models, whose taps come from a table."""

from dataclasses import dataclass, field
from functools import cache
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from mimodet.arrays import Numbers
from mimodet.channels.doppler import Carrier, Duration, Speed
from mimodet.channels.multipath import Multipath, PerUser
from mimodet.tables import table

_NAMES = Literal["A", "B", "C", "D", "E", "A30", "B100", "C300"]
Profile = Annotated[_NAMES, BeforeValidator(lambda name: str(name).upper())]
Seconds = Annotated[float, Field(ge=0, le=1e-3)]


@dataclass(frozen=True)
class DelayLine(Multipath):
    """Of the options model, speed, min_speed and delay_spread, each user may have its own: B;C.

    Options:
        model: the profile. A, B and C have no line of sight; D and E have one. tdl also has A30,
            B100 and C300, whose delay spreads are fixed, at so many ns.
        speed: of the users, in m/s.
        carrier: in Hz.
        duration: of a block, in seconds.
        delay_spread: RMS, in seconds. It has an effect only on slots.
    """

    revision = 2

    model: PerUser[Profile] = "A"
    speed: PerUser[Speed] = 1.0
    carrier: Carrier = 3.5e9
    duration: Duration = 1e-3
    delay_spread: PerUser[Seconds] = field(default=100e-9, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        models = np.atleast_1d(self.model).tolist()
        if unknown := [model for model in models if not len(_rows(self.name, model))]:
            raise ValueError(f"model is {unknown[0]!r}, which only tdl has; expected A to E")
        if "delay_spread" in self.changed() and all(model[1:] for model in models):
            raise ValueError(f"delay_spread has no effect on {models[0]}, whose delays are fixed")

    def _delay_spread(self) -> float:
        spreads = np.broadcast(np.array(self.model), np.array(self.delay_spread))
        return max(int(model[1:]) * 1e-9 if model[1:] else spread for model, spread in spreads)

    def _profiles(self, tx: int) -> tuple[Numbers, Numbers, Numbers]:
        """[tx, taps] delays in seconds and powers that sum to 1, and [columns, tx, taps] the rest.

        Tap 0 is the direct path. That and the taps which a profile lacks have no power.
        """
        models = np.broadcast_to(self.model, tx).tolist()
        rows = [_rows(self.name, model) for model in models]
        padded = np.zeros((tx, 1 + max(map(len, rows)), rows[0].shape[1]))
        padded[..., 1] = -np.inf
        for own, model, given in zip(padded, models, rows, strict=True):
            first = int(model not in ("D", "E"))
            own[first : first + len(given)] = given
        units = np.where([len(model) > 1 for model in models], 1e-9, self.delay_spread)
        power = 10 ** (padded[..., 1] / 10)
        rest = np.moveaxis(padded[..., 2:], -1, 0)
        return padded[..., 0] * units[:, None], power / power.sum(1, keepdims=True), rest


@cache
def _rows(name: str, model: str) -> Numbers:
    rows = table(name, str)
    return rows[rows[:, 0] == model, 1:].astype(float)
