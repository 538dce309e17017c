"""A link that runs block by block over a moving channel. Its independent unit is a trial."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mimodet.channels.base import Draws
from mimodet.coding.frames import Frame
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.engine.detection import Detection
from mimodet.links.base import Link
from mimodet.links.scores import Scores, per_unit, score_messages, score_symbols
from mimodet.links.transmission import Transmission
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use
from mimodet.receivers.blocks.base import BlockReceiver, Method
from mimodet.receivers.blocks.registry import as_method
from mimodet.receivers.blocks.stale import Stale
from mimodet.runtime.clock import working_time
from mimodet.runtime.stages import CHANNELS, Stage


@dataclass(frozen=True, kw_only=True)
class BlockLink(Link):
    names = "blocks", "blocks"
    takes = (Method,)

    pilot_blocks: int = 1
    data_blocks: int = 1

    def __post_init__(self) -> None:
        if self.vectors_per_channel != 1:
            raise ValueError("vectors_per_channel is not for block experiments: the code sets it")
        if not (self.multiplex and self.multiplex.is_uniform and self.frame.code.layers == 1):
            raise ValueError(
                "block experiments take one constellation and code for all streams, and no layers"
            )
        if self.impair:
            raise ValueError("impair is for flat links and slots, not for block experiments")
        self.channel.check_series(self.channels_per_draw)

    @property
    def revision(self) -> int:  # type: ignore[override]
        """Keeping the error in H from tracking changed no counts without such an error."""
        return Link.revision + bool(self.csi_error)

    @property
    def frame(self) -> Frame:
        return self.frames[0]

    @property
    def vectors_per_draw(self) -> int:
        return self.data_blocks * self.frame.length

    @property
    def channels_per_draw(self) -> int:
        return self.pilot_blocks + self.data_blocks

    @property
    def block(self) -> int:
        return 1

    @property
    def offers(self) -> set[Use]:
        return super().offers - {Use.DOUBLE} | {Use.BLOCKS, Use.SERIES, Use.TIME}

    def around(self, detector: Any, options: dict[str, Any]) -> Algorithm:
        return as_method(detector)

    def _run(self, point: float, draws: Draws, receivers: list[Any]) -> list[Scores]:
        with Stage(CHANNELS):
            (H,) = self.channel._series(draws, self.channels_per_draw)
        indices, messages = self.data(draws, self.data_blocks)
        shape = self.pilot_blocks, self.frame.length, self.tx
        pilots = draws.integers("pilots", self.qam.order, *shape)[0].astype(np.int32)
        blocks = replace(draws, start=draws.start * len(H), count=len(H))
        sent = self.transmit(point, blocks, np.concatenate([pilots, indices]), H)
        return self._each(
            draws, receivers, lambda n: self._trial(point, sent, messages, receivers[n])
        )

    def _uncounted(self, receiver: Any) -> str:
        is_plain = isinstance(receiver, Stale) and not isinstance(receiver.detector, Unfolded)
        return "" if is_plain else "its learning from block to block"

    def _trial(self, point: float, sent: Transmission, messages: Any, method: Method) -> Scores:
        start, first = working_time(), self.pilot_blocks
        seed = sent.seed + sent.placement.first_position
        # A receiver that estimates the channel itself does not suffer from the given one's error.
        uses_H = Use.GIVEN_H not in method._ignores
        H = sent.known_H if uses_H else sent.H  # It then takes only a scale from H.
        noise_var = self.known_noise_var(point, uses_H=uses_H)
        receiver = BlockReceiver(method, self.frames, noise_var, seed)
        with Stage(id(method)):
            for j in range(first):
                receiver.pilot(sent.y[j], sent.indices[j], H[j, 0])
            blocks = [receiver.data(y) for y in sent.y[first:]]
        seconds = working_time() - start

        indices = np.stack([block.found.indices for block in blocks])
        found = Detection(self.qam, indices, np.stack([block.found.estimate for block in blocks]))
        wrong = indices != sent.indices[first:]
        sums = {f"symbol@{j + 1}": per_unit(errors, 1) for j, errors in enumerate(wrong)}
        sums["accepted"] = per_unit(np.array([block.accepted for block in blocks]), 1)
        scores = score_symbols(sent.indices[first:], found, seconds, 1)
        assert self.multiplex is not None
        decoded = np.stack([block.messages.ravel() for block in blocks])
        return score_messages(scores, self.multiplex, messages, decoded).adding(sums)
