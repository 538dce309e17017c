"""A transmitter's distortion."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from mimodet.channels.multipath import PerUser
from mimodet.common.arrays import Numbers
from mimodet.impairments.base import Cell, Impairment, Scene


@dataclass(frozen=True)
class EVM(Impairment):
    """White Gaussian distortion on all that a user sends, pilots too. It passes the channel.

    Options:
        db: its power over that of the user's symbols. -25 is an error vector magnitude of 5.6%.
            -25;-18 gives each user its own.
    """

    name = "evm"

    db: PerUser[Annotated[float, Field(ge=-200, le=0)]] = -25.0

    def _check(self, cell: Cell) -> None:
        cell.by_stream("db", self.db)

    def at_users(self, x: Numbers, scene: Scene) -> Any:
        cell = scene._air.cell
        variance = cell.energies * 10 ** (cell.by_stream("db", self.db) / 10)
        distortion = scene.draws.normal("distortion", *x.shape[1:])
        return x + distortion * np.sqrt(variance).astype(np.float32), variance
