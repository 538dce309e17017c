"""Users of other cells."""

import copy
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from mimodet.channels.base import Channel, Draws
from mimodet.channels.gain import true_gain, with_measured_gain
from mimodet.channels.multipath import PerUser
from mimodet.channels.recorded import Recorded
from mimodet.channels.rician import Rician
from mimodet.channels.slots import SlotChannel
from mimodet.channels.tdl import TDL
from mimodet.channels.traced import Traced
from mimodet.channels.turns import slot_in_turn
from mimodet.common.arrays import Numbers
from mimodet.common.limits import MAX_TX
from mimodet.impairments.base import Cell, Impairment, Scene, gains_of, through
from mimodet.modulation.qam import QAM

Level = Annotated[float, Field(ge=-100, le=100)]

_USUAL_INR = 10.0


@dataclass(frozen=True)
class Interference(Impairment):
    """Users of other cells, who send data on every element, over channels of the link's model.

    On a file of paths, they are users whom the draw does not serve. If there are too few of those,
    as on recorded matrices, their channels come from the model tdl.

    Options:
        users: how many, each with one layer. By default 1, or as many as inr or sir lists.
        inr: their power over the noise's at an antenna, in dB; by default 10. One value is that of
            all together, as the SNR is. 10;3 gives each its own.
        sir: in place of inr: the power of the cell's own users over theirs.
        qam: the order of their constellation, or None for Gaussian symbols.
        channel: a model of their own.
    """

    name = "interference"

    users: Annotated[int, Field(ge=1, le=MAX_TX)] | None = None
    inr: PerUser[Level] | None = None
    sir: PerUser[Level] | None = None
    qam: int | None = 16
    channel: Channel | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inr is not None and self.sir is not None:
            raise ValueError("expected one of inr and sir")
        if (count := self._levels.size) > 1 and self.users not in (None, count):
            name = "inr" if self.sir is None else "sir"
            raise ValueError(f"{name} lists {count}; expected 1, or users = {self.users}")
        if self.qam is not None:
            QAM(self.qam)

    @property
    def _levels(self) -> Numbers:
        """Over the noise, or over the cell's own signal."""
        inr = _USUAL_INR if self.inr is None else self.inr
        return 10 ** (np.atleast_1d(inr if self.sir is None else np.negative(self.sir)) / 10)

    @property
    def _count(self) -> int:
        return self.users or len(self._levels)

    def _lacks_users(self, cell: Cell) -> bool:
        """Whether the link's file has too few users who are not served.

        Recorded matrices have none, since another draw may show the same users a moment later.
        """
        if self.channel is None and isinstance(cell.model, Traced):
            return cell.model._spare_users(len(cell.energies)) < self._count
        return self.channel is None and isinstance(cell.model, Recorded)

    def _model(self, cell: Cell) -> Channel:
        return self.channel or (TDL() if self._lacks_users(cell) else cell.model)

    def _source(self, cell: Cell, served: Draws) -> tuple[Channel, int]:
        """The model, and its streams in a draw. One of a fixed size gives whole further cells."""
        if self.channel or self._lacks_users(cell):
            return self._model(cell), self._count
        if isinstance(cell.model, Traced):
            return cell.model._beside(served), self._count
        model, users = cell.model._single_layers(len(cell.energies))
        if isinstance(model, Rician):
            model = replace(model, angles=None)  # Those are the served users' places.
        try:
            model.check(cell.rx, self._count)
        except ValueError:
            return model, users
        return model, self._count

    def _for_cell(self, cell: Cell) -> "Interference":
        """With the gain of its own model measured."""
        settled = copy.copy(self)
        if self.channel is not None:
            model = with_measured_gain(self.channel, cell.rx, self._count, cell.grid)
            vars(settled)["channel"] = model
        if any(isinstance(model, Recorded | Rician) for model in (cell.model, self.channel)):
            vars(settled)["revision"] = self.revision + 1  # The counts on others have not changed.
        return settled

    def _check(self, cell: Cell) -> None:
        if self.channel is not None:
            self.channel.check(cell.rx, self._count)
            if cell.grid:
                self.channel.check_grid(cell.grid)

    def at_antennas(self, y: Numbers, scene: Scene) -> Any:
        added, variance = scene._air.once(scene.lasting.labels, lambda: self._received(y, scene))
        return y + added, variance

    def _received(self, y: Numbers, scene: Scene) -> tuple[Numbers, Numbers]:
        cell, count = scene._air.cell, self._count
        model, size = self._source(cell, scene._air.draws)
        powers = np.broadcast_to(self._levels * len(self._levels) / count, count)
        powers = powers * (scene.noise_var if self.sir is None else cell.signal)
        amplitudes = np.sqrt(powers / true_gain(self._model(cell), cell.rx, size)).astype(
            np.float32
        )
        x, added, variance = self._symbols(scene.draws, *y.shape[1:-1], count) * amplitudes, 0, 0
        for first in range(0, count, size):
            draws = replace(scene.lasting, labels=(*scene.lasting.labels, first), tx=size)
            own, kept = slice(first, first + size), slice(count - first)
            channel: SlotChannel | Numbers = (
                slot_in_turn(model, draws, scene.grid, scene._air.turn).of_streams(kept)
                if scene.grid
                else model._flat(draws)[..., kept]
            )
            added += through(channel, x[..., own])  # type: ignore[assignment]
            variance += gains_of(channel) @ amplitudes[own] ** 2
        return np.asarray(added, y.dtype), np.asarray(variance)

    def _symbols(self, draws: Draws, *shape: int) -> Numbers:
        if self.qam is None:
            return draws.normal("symbols", *shape)
        return QAM(self.qam).points.astype(np.complex64)[
            draws.integers("symbols", self.qam, *shape)
        ]
