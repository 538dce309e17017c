"""The usual task: counting the errors in a bundle of consecutive blocks of draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mimodet.links.base import Link
from mimodet.results.blocks import Blocks, joined
from mimodet.results.counts import GROUPS
from mimodet.runtime.clock import working_time
from mimodet.runtime.stopping import check_wanted

# Joining blocks saves calls in Python. Four at once took 0.7 of the time at 4×4 and 0.9 at 16×8,
# and eight gained nothing more. The H of all cores should stay in the last level of the cache.
_MOST_JOINED = 4
_SHARED_CACHE, _CACHE_PER_CORE = 1 << 23, 1 << 21  # Bytes of H.


class Counted(NamedTuple):
    blocks: list[Blocks]
    pace: float  # Seconds for a draw, with all receivers of the task.


@dataclass(frozen=True)
class Counting:
    point: float
    start: int
    stop: int
    cores: int  # That run such tasks at once.

    def __call__(self, link: Link, receivers: list[Any]) -> list[Counted]:
        began, size, by_call = working_time().wall, link.block, []
        start, most = self.start, self._most_joined(link, receivers)
        while start < self.stop:
            check_wanted()
            # Dividing a cost by a power of two is exact.
            fitting = min(most, (self.stop - start) // size) if start % size == 0 else 1
            count = 1 << max(fitting.bit_length() - 1, 0)
            stop = min((start // size + count) * size, self.stop)
            scores = link.run(self.point, start, stop, receivers)
            by_call.append([Blocks.of(each, start, count) for each in scores])
            start = stop
        pace = (working_time().wall - began) / (self.stop - self.start)
        return [Counted(joined(blocks), pace) for blocks in zip(*by_call, strict=True)]

    def _most_joined(self, link: Link, receivers: list[Any]) -> int:
        if link.block % GROUPS or not link.can_join_blocks(receivers):
            return 1
        each = link.block * link.rx * max(link.tx, link.vectors_per_draw) * link.dtype.itemsize
        return min(max(_SHARED_CACHE // self.cores, _CACHE_PER_CORE) // each, _MOST_JOINED)
