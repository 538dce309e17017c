"""A coded link. Its independent unit is a frame, in which each stream sends its own codewords."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mimodet.arrays import Numbers
from mimodet.channels.base import Draws
from mimodet.coding.base import Code
from mimodet.coding.frames import Frame
from mimodet.engine.base import Detector
from mimodet.engine.detection import Response
from mimodet.links.bounds import Bound
from mimodet.links.scores import Scores, score_messages, score_symbols
from mimodet.links.transmission import Transmission
from mimodet.links.uncoded import Link
from mimodet.revisions import Algorithm


@dataclass(frozen=True)
class CodedLink(Link):
    name = "coded"
    revision = 1

    code: Code
    turbo: int = 0

    def __post_init__(self) -> None:
        if self.frame.length % self.vectors_per_channel:
            raise ValueError(
                f"vectors_per_channel is {self.vectors_per_channel}; expected a divisor of "
                f"{self.frame.length}, the vectors in a frame of {self.code}"
            )
        if self.turbo and not self.code.is_soft:
            raise ValueError(f"turbo needs a decoder that returns LLRs, and {self.code} has none")

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.code, self.qam)

    @property
    def code_rate(self) -> float:
        return self.frame.rate

    @property
    def vectors_per_draw(self) -> int:
        return self.frame.length

    @property
    def channels_per_draw(self) -> int:
        return self.frame.length // self.vectors_per_channel

    def adopt(self, detector: Algorithm) -> Algorithm:
        detector = super().adopt(detector)
        if self.turbo and not (isinstance(detector, Detector) and detector.takes_prior):
            raise ValueError(
                f"turbo needs detectors that take priors, as ep does; {detector} cannot"
            )
        return detector

    def messages(self, draws: Draws, *frames: int) -> Numbers:
        shape = self.tx, self.code.words_per_frame, self.code.message_bits
        return draws.words("messages", *frames, *shape) >> 31

    def _run(self, point: float, draws: Draws, detectors: list[Any]) -> list[Scores]:
        messages, each = self.messages(draws), self.channels_per_draw
        indices = self.frame.encode(messages).reshape(-1, self.vectors_per_channel, self.tx)
        channels = replace(draws, start=draws.start * each, count=draws.count * each)
        sent = self.transmit(point, channels, indices)
        return [self._receive(sent, messages, detector) for detector in detectors]

    def _receive(self, sent: Transmission, messages: Numbers, detector: Detector | Bound) -> Scores:
        response, decoded = self._iterate(sent, detector, self.turbo, None)
        scores = score_symbols(sent.indices, response, len(messages))
        return scores.adding(score_messages(messages, decoded, len(messages)))

    def _iterate(
        self, sent: Transmission, detector: Detector | Bound, repeats: int, prior: Numbers | None
    ) -> tuple[Response, Numbers]:
        """The last detection and the messages. Only frames with a failed word are repeated."""
        found, seconds = self._detect(sent, detector, self.code.is_soft, prior)
        llr = found.bits - np.float32(0.5) if found.llr is None else found.llr
        if prior is not None and not getattr(detector, "extrinsic", False):
            llr -= prior
        by_frame = llr.reshape(-1, self.frame.length, *llr.shape[-2:])
        messages, failed, added = self.frame.decode(by_frame, soft=repeats > 0)
        if added is None:
            return Response(found, seconds), messages

        prior, is_open = self.frame.spread(added).reshape(llr.shape), failed.any((1, 2))
        # With a codeword as its prior, a detector would only repeat that.
        found.indices[...] = self.qam.to_indices(prior > 0)
        found.estimate[...] = self.qam.points.take(found.indices)
        if is_open.any():
            again = np.repeat(is_open, self.channels_per_draw)
            later, messages[is_open] = self._iterate(
                sent.select(again), detector, repeats - 1, prior[again]
            )
            for name in ("indices", "estimate", "work", "cut_short"):
                if getattr(found, name) is not None:
                    getattr(found, name)[again] = getattr(later.found, name)
            seconds += later.seconds
        return Response(found, seconds), messages
