"""A constellation as recorded code sees it. Its tables are stand-ins, so data can index them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mimodet.modulation.constellation import Modulation, PerStream
from mimodet.modulation.posterior import grid_of
from mimodet.modulation.qam import QAM
from mimodet.recording.recorder import Recorder
from mimodet.recording.stand_ins import StandIn
from mimodet.recording.tape import key_of


class SeenModulation:
    def __init__(self, qam: Modulation, recorder: Recorder) -> None:
        self._qam, self._recorder = qam, recorder

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `isinstance`."""
        return type(self._qam)

    def __getattr__(self, name: str) -> Any:
        return self._recorder.wrap(getattr(self._qam, name))

    def __getitem__(self, stream: int) -> "SeenModulation":
        return SeenModulation(self._qam[stream], self._recorder)  # type: ignore[index]

    def __len__(self) -> int:
        return len(self._qam)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator["SeenModulation"]:
        return map(self.__getitem__, range(len(self)))

    def _by_stream(self, method: str, array: StandIn) -> Any:
        assert isinstance(self._qam, PerStream)
        found: dict[int, Any] = {}
        for streams in self._qam.groups.values():
            answers = getattr(self[streams[0]], method)(array[..., streams])
            found |= {stream: answers[..., k] for k, stream in enumerate(streams)}
        return self._recorder.call("stack", np.stack, [found[k] for k in range(len(found))], -1)

    def nearest(self, symbols: Any) -> Any:
        if not isinstance(symbols, StandIn) or self._recorder.is_constant(symbols):
            return self._recorder.wrap(self._qam.nearest(symbols))
        if isinstance(self._qam, PerStream):
            return self._by_stream("nearest", symbols)
        if not isinstance(qam := self._qam, QAM) or (grid := grid_of(qam.points)) is None:
            return np.argmin(abs(symbols[..., None] - qam.points) ** 2, -1)
        # As in QAM's own method, a value between two levels goes to the lower one.
        step, top = qam.levels[1] - qam.levels[0], len(qam.levels) - 1
        pairs = np.stack([symbols.real, symbols.imag], -1)
        below_top = np.clip(np.floor((top + 1) / 2 - pairs * (1 / step)), 0, top)
        numbers = top - np.moveaxis(below_top, -1, 0)
        sliced = np.moveaxis(qam.levels[-1] - below_top * step, -1, 0)
        labels = self._recorder.wrap((grid[0].labels[:, None] | grid[1].labels).ravel())
        indices = labels[(numbers[0] * len(grid[1].levels) + numbers[1]).astype(int)]
        # points[indices] is known already, and then the indices themselves are seldom needed.
        ids = self._recorder.ids
        key = "take", key_of(ids(self._qam.points)), key_of(ids(indices))
        self._recorder.tape.known[key] = ids(sliced[0] + 1j * sliced[1])
        return indices

    def to_symbols(self, indices: Any, dtype: Any = complex) -> Any:
        if isinstance(self._qam, PerStream):
            return self._by_stream("to_symbols", indices)
        return self.points[indices]

    def to_bits(self, indices: Any) -> Any:
        if not isinstance(self._qam, PerStream):
            return self._recorder.wrap(self._qam.to_bits(np.arange(self._qam.order)))[indices]
        widest = max(self._qam.groups, key=lambda qam: qam.order)
        shifts = np.array([widest.order // qam.order for qam in self._qam])
        return SeenModulation(widest, self._recorder).to_bits(indices * shifts)
