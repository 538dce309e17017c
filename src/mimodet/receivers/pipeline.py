"""A slot's way: estimate, detect, decode, and again."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from mimodet.coding.base import Decoded
from mimodet.engine.base import Detector
from mimodet.engine.samples import Sample
from mimodet.modulation.soft import soft_symbols
from mimodet.parts.kinds import part
from mimodet.receivers.base import Outcome, Receiver
from mimodet.receivers.estimate import FullEstimate
from mimodet.receivers.estimators.base import Estimator, completed
from mimodet.receivers.estimators.smooth import NoiseFinder
from mimodet.receivers.pieces import detect_again, detect_slots
from mimodet.receivers.slots import Slots
from mimodet.receivers.turbo import Feedback, Turbo
from mimodet.runtime.ahead import Job
from mimodet.runtime.stages import ESTIMATING, Stage

Passes = Annotated[int, Field(ge=1, le=101)]


@dataclass(frozen=True)
class Pipeline(Receiver):
    """A detector behind an estimator, and with a code a decoder behind that.

    On a grid, this is what a detector's name stands for.

    Options:
        detector: any. For several passes, one that takes priors.
        estimator: of the channel.
        passes: the most that are run. Later ones get the decoder's LLRs as their prior.
    """

    name = "slots"

    detector: Detector = part("auto")
    estimator: Estimator = part("ls")
    passes: Passes = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.passes > 1 and not self.detector.takes_prior:
            raise ValueError(
                f"several passes need a detector that takes priors, such as ep, not {self.detector}"
            )

    @property
    def finds_noise(self) -> bool:  # type: ignore[override]
        return self.estimator.finds_noise

    def _learning_noise(self) -> Receiver:
        if not isinstance(self.estimator, NoiseFinder):
            return super()._learning_noise()
        return replace(self, estimator=replace(self.estimator, noise="coloured"))

    def _jobs(self, sample: Sample) -> list[Job]:
        later = self.detector._jobs(sample._replace(prior=True)) if self.passes > 1 else []
        return self.detector._jobs(sample) + later

    def check(self, slots: Slots) -> None:
        self.estimator.check(slots)
        self.detector.check(*slots._shape[3:], slots.qam)  # type: ignore[call-arg, arg-type]
        multiplex = slots._context.multiplex
        if self.passes > 1 and not (multiplex and multiplex.is_soft):
            raise ValueError(
                "running several passes needs a decoder that returns LLRs, such as the "
                "code tb. Without one, use any detector with the estimator adaptive"
            )

    def _receive(self, slots: Slots, earlier: Decoded | None = None) -> Outcome:
        """Words that were decoded `earlier` are kept."""
        estimator, multiplex = self.estimator, slots._context.multiplex
        with Stage(ESTIMATING):
            estimate = completed(estimator.estimate(slots._lent_to(estimator)), slots, estimator)
        found = detect_slots(self.detector, slots, estimate.seen)
        if multiplex is None:
            return Outcome(found, None, estimate)
        turbo = Turbo(found, multiplex, self.passes, earlier, slots._context.repeats)
        while feedback := turbo.feedback():
            with Stage(ESTIMATING):
                estimate = self._refined(slots, estimate, feedback)
            turbo.add(feedback, detect_again(self.detector, slots, estimate.seen, feedback))
        return Outcome(turbo.found, turbo.decoded, estimate)

    def _refined(self, slots: Slots, estimate: FullEstimate, feedback: Feedback) -> FullEstimate:
        """The decoder's soft symbols serve as pilots, for an estimator that can use them."""
        if type(estimator := self.estimator).refine is Estimator.refine:
            return estimate
        units, (mean, spread) = feedback.units, soft_symbols(slots.qam, feedback.posterior)
        failed, x = slots._select(units), slots.grid.place(mean)
        variance = np.zeros(x.shape, np.float32)
        variance[:, slots.grid.data_mask] = spread
        better = estimator.refine(failed._lent_to(estimator), estimate.select(units), x, variance)
        return estimate.updated(units, completed(better, failed, estimator))
