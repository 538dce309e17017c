"""The base of the link-level models, whose taps come from a table."""

from dataclasses import dataclass, field
from functools import cache
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from mimodet.channels.doppler import Carrier, Duration, Speed
from mimodet.channels.multipath import Multipath, PerUser, delay_moments
from mimodet.common.arrays import Numbers
from mimodet.common.limits import MAX_DELAY
from mimodet.files.taps import Table
from mimodet.parts.kinds import built_in_base
from mimodet.tables import table

_NAMES = Literal["A", "B", "C", "D", "E", "A30", "B100", "C300"]
Profile = Annotated[_NAMES, BeforeValidator(lambda name: str(name).upper())]
Seconds = Annotated[float, Field(ge=0, le=MAX_DELAY)]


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
        if unknown := [model for model in models if not len(_rows(self._family, model))]:
            raise ValueError(f"model is {unknown[0]!r}, which only tdl has; expected A to E")
        if "delay_spread" in self.changed() and all(own.unit for own in self._tables):
            fixed = getattr(self, "taps", None) or models[0]
            raise ValueError(f"delay_spread has no effect on {fixed}, whose delays are fixed")

    @property
    def _family(self) -> str:
        """tdl or cdl, also for a subclass with another name."""
        return built_in_base(type(self)).name

    @property
    def _tables(self) -> list[Table]:
        """One for all users, or one for each."""
        return [_table(self._family, model) for model in np.atleast_1d(self.model).tolist()]

    def _delay_spread(self) -> float:
        delays, power, _ = self._profiles(max(len(self._tables), np.size(self.delay_spread)))
        return float(delay_moments(delays, power)[1].max())

    def _profiles(self, tx: int) -> tuple[Numbers, Numbers, Numbers]:
        """[tx, taps] delays in seconds and powers that sum to 1, and [columns, tx, taps] the rest.

        Tap 0 is the direct path. That and the taps which a profile lacks have no power.
        """
        tables = self._tables * (tx // len(self._tables))
        padded = np.zeros((tx, max(len(own.rows) for own in tables), tables[0].rows.shape[1]))
        padded[..., 1] = -np.inf
        for row, own in zip(padded, tables, strict=True):
            row[: len(own.rows)] = own.rows
        units = np.array([own.unit or 0 for own in tables])
        units = np.where(units > 0, units, self.delay_spread)
        power = 10 ** (padded[..., 1] / 10)
        rest = np.moveaxis(padded[..., 2:], -1, 0)
        return padded[..., 0] * units[:, None], power / power.sum(1, keepdims=True), rest


@cache
def _rows(name: str, model: str) -> Numbers:
    rows = table(name, str)
    return rows[rows[:, 0] == model, 1:].astype(float)


@cache
def _table(name: str, model: str) -> Table:
    rows = _rows(name, model)
    none = np.r_[0, -np.inf, np.zeros(rows.shape[1] - 2)]
    # The empty tap that ends D and E takes random numbers, so their draws depend on it.
    rows = np.vstack([rows, none] if model in ("D", "E") else [none, rows])
    return Table(rows, 1e-9 if model[1:] else None)
