"""A link of slots on which failed transport blocks are sent again, and combined."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from mimodet.channels.base import Draws, Turn
from mimodet.channels.recorded import Recorded
from mimodet.channels.rician import Rician
from mimodet.coding.combining import Repeat
from mimodet.coding.multiplex import Multiplex
from mimodet.coding.transport_block import TransportBlock
from mimodet.common.arrays import Numbers
from mimodet.impairments.base import Air
from mimodet.links.scores import (
    ByStream,
    Scores,
    per_unit,
    score_delivery,
    score_words,
    word_owners,
    wrong_bits,
)
from mimodet.links.slots import SlotLink
from mimodet.parts.revisions import Algorithm
from mimodet.parts.specs import as_items
from mimodet.parts.uses import Use
from mimodet.receivers.base import Outcome

Versions = Annotated[tuple[Annotated[int, Field(ge=0, le=3)], ...], BeforeValidator(as_items)]


@dataclass(frozen=True)
class Harq(Algorithm):
    """Retransmissions of each user's transport block, until its CRC holds.

    A draw follows one process through a run of slots, in which users always have a block to send.

    Options:
        transmissions: of one block, at most.
        interval: in slots, from one transmission of the process to its next.
        versions: the redundancy versions, which repeat if need be. 0 alone is Chase combining.
        length: the slots of a run that count for the throughput. transmissions − 1 more come
            first, so that the count starts among blocks of every age.
    """

    name = "harq"
    _only_with: ClassVar = {"interval": (Use.MOTION,), "versions": (Use.REPEATS,)}

    transmissions: Annotated[int, Field(ge=1, le=32)] = 4
    interval: Annotated[int, Field(ge=1, le=10_000)] = 8
    versions: Versions = (0, 2, 3, 1)
    # It is a multiple of 1 to 4, so a run is exact for blocks that always take as many.
    length: Annotated[int, Field(ge=1, le=1000)] = 12

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.versions[:1] != (0,):
            raise ValueError(f"versions is {self.versions}; expected 0 first, as in 0;2;3;1")

    def __str__(self) -> str:
        """As --harq takes it."""
        options = super().__str__().partition(":")[2].split(",")
        more = [own for own in options if own and not own.startswith("transmissions=")]
        return ",".join([str(self.transmissions), *more])

    @property
    def _offers(self) -> frozenset[Use]:
        return frozenset([Use.SERIES] + [Use.REPEATS] * (self.transmissions > 1))

    @property
    def slots(self) -> int:
        return self.length + self.transmissions - 1


class _Processes:
    """One receiver's state, with a process for each of [draws, words]."""

    def __init__(self, harq: Harq, multiplex: Multiplex, count: int) -> None:
        self._harq, self._multiplex, shape = harq, multiplex, (count, len(multiplex.word_sizes))
        self.messages = np.zeros((count, multiplex.message_bits), np.int8)
        self.repeats = np.full(shape, None)
        self._sent = np.zeros(shape, int)  # Transmissions of the block so far.
        self._ended, self._delivered = np.zeros((2, *shape), int)  # Blocks.
        # Error rates take each process's first blocks, as many as are sure to end within a run. To
        # take all would give more weight to draws whose blocks pass sooner.
        blocks = count, harq.slots // harq.transmissions, shape[1]
        self._wrong, self._taken = np.zeros((2, *blocks), int)

    def refill(self, fresh: Numbers) -> None:
        is_new = np.repeat(self._sent == 0, self._multiplex.word_sizes, 1)
        np.copyto(self.messages, fresh, where=is_new)

    def acknowledge(self, outcome: Outcome, is_counted: bool) -> None:
        """The CRC decides what is sent next, and the true bits what counts as delivered."""
        (found, decoded, _), multiplex, harq = outcome, self._multiplex, self._harq
        assert decoded
        self._sent += 1
        goes_on = decoded.failed & (self._sent < harq.transmissions)
        wrong = wrong_bits(multiplex, self.messages, decoded.bits)
        self._delivered += is_counted & ~goes_on & (wrong == 0)
        unit, word = np.nonzero(~goes_on & (self._ended < self._wrong.shape[1]))
        place = unit, self._ended[unit, word], word
        self._wrong[place], self._taken[place] = wrong[unit, word], self._sent[unit, word]
        self._ended += ~goes_on
        self._sent *= goes_on
        self.repeats = multiplex.buffers(multiplex.llrs_of(found), goes_on, self.repeats)
        for own in zip(*np.nonzero(goes_on), strict=True):
            rv = harq.versions[self._sent[own] % len(harq.versions)]
            self.repeats[own] = Repeat(rv, self.repeats[own])

    def scored(self, scores: Scores, elements: int) -> Scores:
        multiplex, length = self._multiplex, self._harq.length
        scores = score_words(scores, multiplex, self._wrong.reshape(-1, self._wrong.shape[2]))
        more = {"first_block": (self._taken > 1) | (self._wrong > 0), "transmissions": self._taken}
        scores = scores.adding({name: per_unit(own, scores.units) for name, own in more.items()})
        bits = word_owners(multiplex) * multiplex.word_sizes
        lost = ByStream(bits @ (length - self._delivered.T.astype(float)), length * bits.sum(1))
        return score_delivery(scores, lost, length * elements)


@dataclass(frozen=True, kw_only=True)
class HarqLink(SlotLink):
    """Its independent unit is a run of slots. All receivers meet the same channels and noise."""

    harq: Harq

    def __post_init__(self) -> None:
        super().__post_init__()
        codes = [frame.code for frame in self.frames]
        if not codes or not all(isinstance(code, TransportBlock) for code in codes):
            raise ValueError("harq needs the code tb for every user, for its CRC and its versions")
        if any("rv" in code.changed() for code in codes):
            raise ValueError("rv of tb is given, but harq sets it; give harq's versions instead")

    @property
    def revision(self) -> int:  # type: ignore[override]
        """Keeping a run's users changed the counts on these two channels, and on no others."""
        return SlotLink.revision + isinstance(self.channel, Recorded | Rician)

    @property
    def slots_per_draw(self) -> int:
        return self.harq.slots

    @property
    def block(self) -> int:
        """A draw is long, so smaller tasks share out better. They still batch small slots."""
        return max(super().block // 2, 1)

    def _run(self, point: float, draws: Draws, receivers: list[Any]) -> list[Scores]:
        assert self.multiplex
        harq, grid, totals = self.harq, self.grid, list[Scores]()
        states = [_Processes(harq, self.multiplex, draws.count) for _ in receivers]

        def receive(air: Air, fresh: Numbers, number: int) -> Scores:
            own, receiver = states[number], receivers[number]
            own.refill(fresh)
            indices = self.encode(air.turn.anew(draws), own.messages, own.repeats)
            slots = self._arrival(point, air, indices, self._is_impaired(receiver), own.repeats)
            scores, outcome = self._receive(slots, receiver)
            own.acknowledge(outcome, air.turn.number >= harq.slots - harq.length)
            return scores

        for number in range(harq.slots):
            turn = Turn(number, harq.slots, harq.interval * grid.symbols * grid.symbol_time)
            shared = self._air(point, draws, turn), self.messages(turn.anew(draws))
            scores = self._each(draws, receivers, partial(receive, *shared))
            totals = [a + b for a, b in zip(totals, scores, strict=True)] if totals else scores
        pairs = zip(states, totals, strict=True)
        return [own.scored(total, grid.data_mask.size) for own, total in pairs]
