"""The interface of all receivers of OFDM slots, ours and users'."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mimodet.coding.base import Decoded
from mimodet.coding.multiplex import Multiplex
from mimodet.common.arrays import Numbers, returned
from mimodet.engine.detection import Detection
from mimodet.engine.samples import Sample
from mimodet.modulation.soft import soft_symbols
from mimodet.parts.kinds import defines, is_built_in
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use, offered, without_effect
from mimodet.receivers.estimate import FullEstimate
from mimodet.receivers.estimators.base import completed
from mimodet.receivers.slots import Slots
from mimodet.runtime.ahead import Expecting, Job


class Outcome(NamedTuple):
    found: Detection  # [slots · data elements, tx]
    decoded: Decoded | None = None
    estimate: FullEstimate | None = None

    def words(self, slots: Numbers) -> Decoded | None:
        return self.decoded and self.decoded.select(slots)._replace(llr=None)

    def select(self, slots: Numbers) -> "Outcome":
        """This and the next are for outcomes that have all three fields."""
        assert self.decoded and self.estimate
        rows = {k: v[slots].reshape(-1, *v.shape[2:]) for k, v in self._by_slot().items()}
        return Outcome(
            Detection(self.found.qam, **rows), self.words(slots), self.estimate.select(slots)
        )

    def updated(self, slots: Numbers, new: "Outcome") -> "Outcome":
        """With `new` for these slots. Its arrays change in place."""
        assert self.decoded and self.estimate and new.decoded and new.estimate
        arrays = self._by_slot()
        for name, later in new._by_slot().items():
            if name in arrays:  # Only one of two detectors may report its work.
                arrays[name][slots] = later
        self.decoded.update(slots, new.decoded)
        return self._replace(estimate=self.estimate.updated(slots, new.estimate))

    def _by_slot(self) -> dict[str, Numbers]:
        count = len(self.decoded.bits) if self.decoded else 1
        arrays = {field.name: getattr(self.found, field.name) for field in fields(Detection)[1:]}
        return {k: v.reshape(count, -1, *v.shape[1:]) for k, v in arrays.items() if v is not None}


@dataclass(frozen=True)
class Receiver(Algorithm):
    """To write a receiver of OFDM slots, subclass this and define `receive`."""

    finds_noise: ClassVar[bool] = False  # Whether it works without being told the noise.

    def check(self, slots: Slots) -> None:
        """Raise ValueError for what it cannot serve. `slots` has the sizes, but no slot."""
        if slots.noise_var is None and not self.finds_noise:
            raise ValueError(f"noise_var is missing, and {self} needs it")

    @cached_property
    def _is_all_ours(self) -> bool:
        return all(is_built_in(type(part)) for part in (self, *self._inner().values()))

    @cached_property
    def _in_a_call(self) -> tuple[set[Use], list[str]]:
        """What it uses of a user's own slots, and a sentence on each option without effect."""
        parts = [self, *self._inner().values()]
        uses = offered([Use.SLOTS, Use.LLRS, Use.CALL], parts)
        return uses, list(without_effect((part.name, part, uses) for part in parts))

    def _learning_noise(self) -> "Receiver":
        """One that estimates the noise's covariance."""
        raise ValueError("--learn-noise on slots needs the estimator smooth or adaptive")

    def receive(self, slots: Slots) -> Any:
        """LLRs `[slots, data elements, tx, bits]`, or those and a ChannelEstimate.

        Several threads may be in it at once.
        """
        outcome = self._receive(replace(slots, _context=slots._context._replace(soft=True)))
        llr = np.asarray(outcome.found.llr)
        return llr.reshape(len(slots.y), -1, *llr.shape[1:]), outcome.estimate

    def _receive(self, slots: Slots) -> Outcome:
        """Our own receivers override this, and so pass on what they have decoded."""
        raise ValueError(f"{type(self).__name__} does not define receive(slots)")


def jobs_of(receivers: list[Any], multiplex: Multiplex | None, sample: Sample) -> list[Job]:
    """The decoders come first, as this process will reach them last."""
    parts = [frame.code for frame in multiplex.frames] if multiplex else []
    return [job for part in parts + receivers for job in part._jobs(sample)]


def run_receiver(receiver: Receiver, slots: Slots) -> Outcome:
    """Its answer, checked, and decoded if it has not done that itself."""
    context, multiplex = slots._context, slots._context.multiplex

    def jobs() -> list[Job]:
        return jobs_of(
            [receiver],
            multiplex,
            Sample(slots._shape[3], slots._shape[4], slots.qam, context.soft, context.dtype),
        )

    is_inherited = isinstance(receiver, Receiver) and not defines(type(receiver), "receive")
    receive = receiver._receive if is_inherited else receiver.receive
    with Expecting(jobs):
        outcome = receive(slots._lent_to(receiver))
    if not isinstance(outcome, Outcome):
        outcome = _from_llrs(outcome, slots, receiver)
    if multiplex and outcome.decoded is None:
        llr = multiplex.llrs_of(outcome.found)
        return outcome._replace(decoded=multiplex.decode(llr, soft=False, repeats=context.repeats))
    return outcome


def _from_llrs(answer: Any, slots: Slots, author: Receiver) -> Outcome:
    llr, estimate = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
    qam, shape = slots.qam, (len(slots.y), slots.grid.data_elements, slots._shape[4])
    llr = returned(author, "LLRs", llr, (*shape, qam.bits_per_symbol), "f")
    llr = llr.reshape(-1, *llr.shape[2:])
    mean, variance = soft_symbols(qam, llr)
    found = Detection(qam, qam.to_indices(llr > 0), mean, llr, variance=variance)
    if slots.noise_var is None:  # Nothing detects from this estimate any more.
        slots = replace(slots, noise_var=np.zeros(len(slots.y)))
    return Outcome(found, None, None if estimate is None else completed(estimate, slots, author))
