"""Cutting a request into chunks of bounded size that fill the lanes and the threads."""

from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.request import Request
from mimodet.lanes.memory import full_width
from mimodet.runtime.threads import thread_count

_BUDGET = 1 << 22  # Bytes.
# With many streams, larger chunks are as fast. For ep at 64×32, the share of the time that holds
# the interpreter lock was 6.2% with 4 MB, 4.0% with 8 MB and 2.4% with this.
LARGE_BUDGET = 1 << 24
_LONGEST_RUN = 256  # Vectors that follow one another on a channel. More would save little.


class Chunk(NamedTuple):
    """Lanes left over at the end repeat a real problem."""

    channels: Numbers  # [groups, width]
    positions: Numbers  # [groups, run, width]

    def one_wide(self) -> "Chunk":
        """The same problems, with a group for each lane."""
        positions = self.positions.swapaxes(1, 2).reshape(-1, self.positions.shape[1], 1)
        return Chunk(self.channels.reshape(-1, 1), positions)

    def renumbered(self) -> "Chunk":
        """For copies of its channels and vectors, which lie in the order of `one_wide`."""
        groups, run, width = self.positions.shape
        positions = np.arange(groups * run * width).reshape(groups, width, run).swapaxes(1, 2)
        return Chunk(np.arange(groups * width).reshape(groups, width), positions.copy())

    def by_channel(self) -> tuple["Chunk", "Chunk"]:
        """The same problems one lane wide, with each channel once, and this chunk for their copies.

        A channel with fewer lanes than another repeats its first vector.
        """
        lanes, (groups, run, width) = self.one_wide(), self.positions.shape
        channels, first, which = np.unique(lanes.channels[:, 0], True, True)
        order = np.argsort(which, kind="stable")
        # Each lane's place among those of its channel.
        rank = np.argsort(order) - np.searchsorted(which[order], which)
        positions = np.repeat(lanes.positions[first, None], rank.max() + 1, 1)
        positions[which, rank] = lanes.positions
        copies = np.arange(positions.size).reshape(positions.shape)[which, rank]
        return (
            Chunk(channels[:, None], positions.reshape(len(channels), -1, 1)),
            Chunk(which.reshape(groups, width), copies.reshape(groups, width, run).mT.copy()),
        )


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
        shares_channel: bool = False,
    ) -> None:
        """Work that is not heavy would not pay for waking a thread.

        With `shares_channel`, all lanes of a group have the same channel.
        """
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
        if shares_channel:
            pieces = _parts(pieces, width) * width
        self._run = _parts(sharing, pieces)
        self._pieces = pieces if shares_channel else _parts(sharing, self._run)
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


def _vector_bytes(request: Request) -> int:
    has_logits = request.soft or request.prior is not None
    numbers = request.rx + request.tx * (6 + has_logits * request.alphabet.most_levels)
    return numbers * request.dtype.itemsize


def numpy_chunking(request: Request) -> Chunking:
    """For code that takes plain arrays."""
    channel_bytes = request.tx * (request.rx + request.tx) * request.dtype.itemsize
    return Chunking(request, 1, channel_bytes, _vector_bytes(request), _BUDGET)


def lane_width(request: Request) -> int:
    """Full lanes, unless matrices are too large for the cache or too few to fill them."""
    is_large = request.tx > 320 or (request.tx >= 96 and request.placement.usual_count <= 4)
    return 1 if is_large else full_width(request.dtype)


def lane_chunking(
    request: Request,
    width: int,
    is_heavy: bool,
    per_channel: int,
    per_vector: int = 0,
    shares_channel: bool = False,
    budget: int = _BUDGET,
) -> Chunking:
    """A channel holds so many complex numbers, and a vector so many beside the usual ones."""
    item = request.dtype.itemsize
    sizes = max(per_channel, 1) * item, _vector_bytes(request) + per_vector * item
    return Chunking(request, width, *sizes, budget, is_heavy, shares_channel)


def repacked(chunk: Chunk, chosen: Numbers) -> Chunk:
    """The vectors that are chosen, [groups, run, width], in lanes of double precision."""
    chosen = chosen.swapaxes(1, 2)
    group, lane = np.nonzero(chosen.any(-1))
    width = min(chosen.shape[1], full_width(np.complex128))
    slots = np.minimum(np.arange(_parts(len(group), width) * width), len(group) - 1)
    groups, lanes = group[slots].reshape(-1, width), lane[slots].reshape(-1, width)
    # On a shared channel, a chosen vector stands in for the others, which keep their answers.
    chosen, positions = chosen[groups, lanes], chunk.positions[groups, :, lanes]
    stand_in = np.take_along_axis(positions, chosen.argmax(-1)[..., None], -1)
    positions = np.where(chosen, positions, stand_in).swapaxes(1, 2)
    return Chunk(chunk.channels[groups, lanes], np.ascontiguousarray(positions))
