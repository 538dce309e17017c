"""Cutting a request into chunks of bounded size that fill the lanes and the threads."""

from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.request import Request
from mimodet.runtime.threads import thread_count

_LONGEST_RUN = 256  # Vectors that follow one another on a channel. More would save little.


class Chunk(NamedTuple):
    """Lanes left over at the end repeat a real problem."""

    channels: Numbers  # [groups, width]
    positions: Numbers  # [groups, run, width]


def _parts(total: int, size: int) -> int:
    return -(-total // size)


class Chunking:
    """Chunks of about `budget` bytes, given the bytes that a channel and a vector take."""

    def __init__(
        self,
        request: Request,
        width: int,
        channel_bytes: int,
        vector_bytes: int,
        budget: int,
        is_heavy: bool = True,
    ) -> None:
        """Work that is not heavy would not pay for waking a thread."""
        self._request, self.width = request, width
        channels, sharing = request.channels, request.sharing
        # A lane's result is the same in any company. BLAS makes no such promise, so its
        # chunks must not depend on the thread count.
        threads = 4 if width == 1 else thread_count() if request.count > width and is_heavy else 1

        longest = max(budget, 4 * width * channel_bytes) // (width * vector_bytes)
        pieces = _parts(sharing, max(1, min(longest, _LONGEST_RUN * (1 if width > 1 else 16))))
        groups = _parts(_parts(channels * pieces, width), threads) * threads
        # Spread a few channels' vectors over all lanes and threads.
        most = sharing if width > 1 else sharing // 64
        pieces = max(pieces, min(most, groups * width // channels))
        self._run = _parts(sharing, pieces)
        self._pieces = _parts(sharing, self._run)
        self._groups = _parts(channels * self._pieces, width)

        fitting = max(1, budget // (width * (channel_bytes + self._run * vector_bytes)))
        self._step = _parts(self._groups, _parts(_parts(self._groups, fitting), threads) * threads)

    def __len__(self) -> int:
        return _parts(self._groups, self._step)

    def __getitem__(self, number: int) -> Chunk:
        request, width = self._request, self.width
        first, end = number * self._step, min((number + 1) * self._step, self._groups)
        slots = np.arange(first * width, end * width).reshape(-1, width)
        last = request.channels * self._pieces - 1
        if end * width > last:
            slots[-1, last % width :] = last
        if request.sharing == 1:
            return Chunk(slots, slots[:, None])
        channels, piece = np.divmod(slots, self._pieces)
        # Neighbouring lanes take neighbouring vectors. Far apart, they would share a cache set.
        within, between = (self._pieces, 1) if width > 1 else (1, self._run)
        vectors = piece[:, None] * between + np.arange(self._run)[:, None] * within
        if self._pieces * self._run > request.sharing:
            vectors = np.minimum(vectors, request.sharing - 1)
        return Chunk(channels, request.positions(channels[:, None], vectors))
