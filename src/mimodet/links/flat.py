"""A link of flat channels. Its independent unit is a channel draw, or with a code a frame."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mimodet.channels.base import Draws
from mimodet.channels.rayleigh import Rayleigh
from mimodet.channels.recorded import Recorded
from mimodet.common.arrays import Numbers
from mimodet.engine.base import Detector, LaneDetector
from mimodet.impairments.base import Air
from mimodet.impairments.chain import send
from mimodet.lanes.batch import Needs
from mimodet.links.base import Link
from mimodet.links.bounds import Bound, LargeSystem
from mimodet.links.limit import error_rates
from mimodet.links.scores import PerUnit, Scores, score_messages, score_symbols
from mimodet.links.transmission import Transmission
from mimodet.modulation.qam import square_qam
from mimodet.parts.kinds import is_built_in
from mimodet.receivers.turbo import Turbo, extrinsic
from mimodet.runtime.stages import CHANNELS, Stage

_VARYING_COST = Needs.WORK | Needs.SPENT | Needs.CANDIDATES


@dataclass(frozen=True, kw_only=True)
class FlatLink(Link):
    names = "uncoded", "coded"
    takes = Detector, Bound

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.vectors_per_draw % self.vectors_per_channel:
            raise ValueError(
                f"vectors_per_channel is {self.vectors_per_channel}; expected a divisor of "
                f"{self.vectors_per_draw}, the vectors in a frame"
            )

    def check(self, receiver: Detector) -> None:
        receiver.check(self.rx, self.tx, self.qam)
        if self.turbo and not receiver.takes_prior:
            raise ValueError(
                f"turbo needs detectors that take priors, as ep does; {receiver} cannot"
            )

    def can_join_blocks(self, receivers: list[Any]) -> bool:
        """Lanes promise that. BLAS, which most channel models call, and users' code do not."""
        is_plain = type(self.channel) in (Rayleigh, Recorded) and not (self.code or self.impair)
        return is_plain and all(
            isinstance(receiver, LaneDetector)
            and is_built_in(type(receiver))
            and not receiver._needs & _VARYING_COST
            for receiver in receivers
        )

    def _run(self, point: float, draws: Draws, receivers: list[Any]) -> list[Scores]:
        (indices, messages), each = self.data(draws), self.channels_per_draw
        channels = replace(draws, start=draws.start * each, count=draws.count * each)
        indices = indices.reshape(-1, self.vectors_per_channel, self.tx)
        with Stage(CHANNELS):
            H = self.channel._flat(channels)
        sent = self.transmit(point, channels, indices, H)
        impaired = self._impaired(point, channels, sent) if self.impair else sent

        def receive(number: int) -> Scores:
            own = impaired if self._is_impaired(receivers[number]) else sent
            return self._receive(own, messages, receivers[number])

        return self._each(draws, receivers, receive)

    def _impaired(self, point: float, draws: Draws, sent: Transmission) -> Transmission:
        air = Air(self.cell, draws, sent.H[:, 0], sent.noise, sent.noise_var)
        y, _, told = send(sent.x, air, self.impair or ())
        return replace(sent, y=y, known_noise_var=self.known_noise_var(point, told[:, None]))

    def _receive(self, sent: Transmission, messages: Numbers | None, detector: Detector) -> Scores:
        if isinstance(detector, LargeSystem):
            rates = error_rates(
                self.rx, self.tx, square_qam(detector.name, self.qam), sent.noise_var
            )
            each = {name: PerUnit(np.full(len(sent.y), rate), 1) for name, rate in rates.items()}
            return Scores(len(sent.y), 0.0, each, is_exact=True)
        with Stage(id(detector)):
            found, seconds = detector.serve(sent.request(self.is_soft))
        if self.multiplex is None or messages is None:
            return score_symbols(sent.indices, found, seconds, len(sent.y))
        turbo, each = Turbo(found, self.multiplex, 1 + self.turbo), self.channels_per_draw
        while feedback := turbo.feedback():
            again = sent.select((feedback.units[:, None] * each + np.arange(each)).ravel())
            prior = feedback.prior.reshape(*again.indices.shape, -1)
            with Stage(id(detector)):
                later = detector.serve(again.request(True, prior))
            turbo.add(feedback, extrinsic(detector, later.found, prior))
            seconds += later.seconds
        scores = score_symbols(sent.indices, turbo.found, seconds, len(messages))
        return score_messages(scores, self.multiplex, messages, turbo.decoded.bits)
