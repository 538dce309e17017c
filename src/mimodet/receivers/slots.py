"""All that a receiver of OFDM slots may know, as one value."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mimodet.channels.base import Channel
from mimodet.channels.slots import SlotChannel
from mimodet.coding.multiplex import Multiplex
from mimodet.common.arrays import Numbers, read_only
from mimodet.modulation.constellation import Modulation, by_stream
from mimodet.modulation.grid import Grid
from mimodet.parts.kinds import is_built_in


class Truth(NamedTuple):
    """For the estimator known, and for bounds."""

    channel: SlotChannel
    variance: Any = 0.0  # Of its error, if it is the user's own estimate.
    indices: Numbers | None = None  # [slots, data elements, tx] that were sent
    noise_var: float = 0.0


class Context(NamedTuple):
    """What only mimodet's own parts read."""

    multiplex: Multiplex | None = None
    soft: bool = True  # Whether anyone reads the LLRs.
    seed: int = 0
    first_slot: int = 0  # In a longer run, so that random detectors answer alike in any batch.
    dtype: Any = np.complex64  # For detectors to compute in.
    truth: Truth | None = None
    model: Channel | None = None  # For the estimator lmmse, with the next two.
    gains: tuple[float, ...] | None = None  # Of each stream on the model's, if y has its scale.
    weights: Numbers | None = None  # [slots, rx] by which the antennas' noise was made equal
    repeats: Numbers | None = None  # [slots, words] for the decoder, of blocks that are sent again


@dataclass(frozen=True, eq=False)
class Slots:
    """Some received slots. The noise is the same at all antennas."""

    y: Numbers  # [slots, symbols, subcarriers, rx] complex64
    grid: Grid
    noise_var: Numbers | None  # [slots], or None for a class that `finds_noise`
    qam: Modulation
    _context: Context = field(default=Context(), repr=False)

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of H."""
        return *self.y.shape, self.grid.pilot_array.shape[2]

    @property
    def _energies(self) -> Numbers:
        """[tx] of each stream's data."""
        return _energies(self.qam, self.grid.pilot_array.shape[2])

    def _select(self, slots: Numbers) -> "Slots":
        if len(slots) == len(self.y):
            return self
        truth, weights = self._context.truth, self._context.weights
        context = self._context._replace(
            first_slot=self._context.first_slot + int(slots[0]),
            truth=truth and Truth(truth.channel.select(slots), _rows(truth.variance, slots)),
            weights=_rows(weights, slots),
            repeats=_rows(self._context.repeats, slots),
        )
        return Slots(self.y[slots], self.grid, _rows(self.noise_var, slots), self.qam, context)

    def _lent_to(self, part: object) -> "Slots":
        """Other receivers get the same slots, so a user's class gets a copy."""
        if is_built_in(type(part)):
            return self
        noise_var = None if self.noise_var is None else self.noise_var.copy()
        return replace(self, y=self.y.copy(), noise_var=noise_var)


@lru_cache(maxsize=64)
def _energies(qam: Modulation, tx: int) -> Numbers:
    return read_only(np.array([own.energy for own in by_stream(qam, tx)], np.float32))


def _rows(values: Any, slots: Numbers) -> Any:
    return values[slots] if np.ndim(values) else values
