"""The receiver that spends more on a slot only as long as its blocks fail."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors.linear.lmmse import LMMSE
from mimodet.engine.base import Detector
from mimodet.engine.detection import no_effort
from mimodet.engine.samples import Sample
from mimodet.parts.kinds import part
from mimodet.parts.options import convert
from mimodet.parts.revisions import Record
from mimodet.parts.specs import parse, with_commas, write
from mimodet.parts.uses import Use
from mimodet.receivers.base import Outcome, Receiver
from mimodet.receivers.estimators.adaptive import Adaptive
from mimodet.receivers.estimators.base import Estimator
from mimodet.receivers.estimators.least_squares import LeastSquares
from mimodet.receivers.estimators.smooth import Noise, NoiseFinder, Smooth
from mimodet.receivers.pieces import detect_slots
from mimodet.receivers.pipeline import Passes, Pipeline
from mimodet.receivers.slots import Slots
from mimodet.runtime.ahead import Job

_LAST = Pipeline(LMMSE(), LeastSquares())


@dataclass(frozen=True)
class Joint(Receiver):
    """Estimation, detection and decoding in a loop, told no statistics and with no training.

    It starts with lmmse behind smooth. Slots with a failed block go on to the loop, whose first
    pass estimates the channel from the pilots. Later ones use the decoder's soft symbols as pilots
    on every element, and its LLRs as the detector's prior. What still fails gets lmmse behind ls.

    Options:
        detector: of the loop: any that takes priors, as in (ep:iterations=5,damping=0.8). Its
            demapping is app, unless its spec says otherwise.
        estimator: of the loop, by default adaptive. If one is named, the loop runs alone.
        passes: the most that the loop runs. A single one also runs alone.
        noise: given; or white, to estimate its variance; or coloured, to estimate its covariance,
            as interference from other cells needs. The loop then runs behind smooth first.
    """

    name = "joint"
    revision = Adaptive.revision + LeastSquares.revision + LMMSE.revision + LMMSE.soft_revision

    detector: Detector = part("auto")
    estimator: Estimator | None = None
    passes: Passes = 4
    noise: Noise = "given"

    def __post_init__(self) -> None:
        given: Any = self.detector
        if isinstance(given, str) and "demapping" not in parse(with_commas(given))[1]:
            detector = replace(convert("detector", given, Detector), demapping="app")
            object.__setattr__(self, "detector", detector)
        super().__post_init__()
        _ = self._loop

    def __str__(self) -> str:
        options = self.changed()
        if self.detector.demapping != "app":
            options["detector"] = write(
                self.detector.name, self.detector.changed() | {"demapping": "maxlog"}
            )
        return write(self.name, options)

    @cached_property
    def _loop(self) -> Pipeline:
        estimator = self.estimator or Adaptive()
        if self.noise != "given":
            if not isinstance(estimator, NoiseFinder):
                raise ValueError(f"noise={self.noise} needs the estimator adaptive or smooth")
            if estimator.noise not in ("given", self.noise):
                warnings.warn(f"noise={self.noise} of joint overrules {estimator}", stacklevel=3)
            estimator = replace(estimator, noise=self.noise)
        return Pipeline(self.detector, estimator, self.passes)

    @cached_property
    def _loops(self) -> list[Pipeline]:
        """smooth whitens each few resource blocks by themselves, and adaptive a whole band at once.

        So an interferer whose beam changes over the band leaks into adaptive, which then learns its
        channel from the soft symbols. On TDL-C300 at an INR of 10 dB, the LLRs of failed blocks
        carry 1.4 bits a symbol behind smooth, and mislead a decoder behind adaptive.
        """
        first = [replace(self._loop, estimator=Smooth(self.noise))]
        return first * (self.noise == "coloured") + [self._loop]

    def as_part(self) -> Record:
        """The loop behind smooth is a revision of coloured noise alone."""
        part, has_two = super().as_part(), self._cheap and len(self._loops) > 1
        return replace(part, revision=part.revision + "b") if has_two else part

    @cached_property
    def _cheap(self) -> Pipeline | None:
        return None if self.estimator or self.passes == 1 else Pipeline(LMMSE(), Smooth(self.noise))

    @property
    def _ignores(self) -> frozenset[Use]:
        return self._loop.estimator._ignores

    @property
    def finds_noise(self) -> bool:  # type: ignore[override]
        return self._loop.finds_noise

    def _learning_noise(self) -> Receiver:
        return replace(self, noise="coloured")

    def _jobs(self, sample: Sample) -> list[Job]:
        return (self._cheap._jobs(sample) if self._cheap else []) + self._loop._jobs(sample)

    def check(self, slots: Slots) -> None:
        self._loop.check(slots)

    def _receive(self, slots: Slots) -> Outcome:
        if self._cheap is None:
            return self._iterated(self._loop, slots, None)
        outcome, (first, *others) = self._cheap._receive(slots), self._loops
        estimate = outcome.found.estimate
        effort = no_effort(estimate.shape[:-1], estimate.real.dtype, self.detector._needs)
        outcome = outcome._replace(found=replace(outcome.found, **effort))
        if len(units := _failing(outcome)) == len(slots.y):
            earlier = outcome.words(units)
            del outcome  # Nothing else of it is kept, and its channel is large.
            outcome = self._iterated(first, slots, earlier)
        elif len(units):
            later = self._iterated(first, slots._select(units), outcome.words(units))
            outcome = outcome.updated(units, later)
        # These count only where they decode more. So a retransmission meets the first loop's LLRs.
        for loop in *others, _LAST:
            if not len(units := _failing(outcome)):
                break
            assert outcome.estimate and outcome.estimate.measured and outcome.decoded
            failed, earlier = slots._select(units), outcome.words(units)
            if failed.noise_var is None or self.noise != "given":
                failed = replace(failed, noise_var=outcome.estimate.measured.noise_var[units])
            last = self._iterated(loop, failed, earlier)
            assert last.decoded and earlier
            is_better = last.decoded.failed.sum(1) < earlier.failed.sum(1)
            if is_better.any():
                outcome = outcome.updated(units[is_better], last.select(np.flatnonzero(is_better)))
        return outcome

    def _iterated(self, loop: Pipeline, slots: Slots, earlier: Any) -> Outcome:
        """A prior draws estimates to the points. lmmse's, on the last channel, measure the link."""
        outcome = loop._receive(slots, earlier)
        if loop.passes == 1 or outcome.estimate is None:
            return outcome
        hard = replace(slots, _context=slots._context._replace(soft=False))
        linear = detect_slots(LMMSE(), hard, outcome.estimate.seen)
        return outcome._replace(
            found=replace(outcome.found, estimate=linear.estimate, variance=linear.variance)
        )


def _failing(outcome: Outcome) -> Numbers:
    assert outcome.decoded is not None
    return np.flatnonzero(outcome.decoded.failed.any(1))
