"""The base of the channel estimators, and the one that is told the truth."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import Numbers, returned
from mimodet.common.limits import check_memory
from mimodet.modulation.grid import Grid, pilot_terms
from mimodet.parts.kinds import is_built_in
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use
from mimodet.receivers.estimate import ChannelEstimate, FullEstimate, Observation, with_errors
from mimodet.receivers.slots import Slots


@dataclass(frozen=True)
class Estimator(Algorithm):
    """To write a channel estimator, subclass this and define `estimate`."""

    finds_noise: ClassVar[bool] = False  # Whether it works without being told the noise.

    def check(self, slots: Slots) -> None:
        """Raise ValueError for what it cannot serve. `slots` has the sizes, but no slot."""
        if slots.noise_var is None and not self.finds_noise:
            raise ValueError(
                "noise_var is missing; give it, or use the estimator smooth or adaptive"
            )
        size = 8 * self._terms(slots.grid) * math.prod(slots._shape[2:])
        check_memory(f"one slot's channel, as {self.name or self} estimates it,", size)

    def estimate(self, slots: Slots) -> ChannelEstimate:
        """From the pilots. Several threads may be in it at once."""
        raise ValueError(f"{type(self).__name__} does not define estimate(slots)")

    def refine(
        self, slots: Slots, last: ChannelEstimate, x: Numbers, variance: Numbers
    ) -> ChannelEstimate:
        """Before a further pass of joint, learn from the data too.

        x `[slots, symbols, subcarriers, tx]` holds the pilots, and the data's means as the decoder
        sees them. `variance` has the same shape.
        """
        return last

    def _terms(self, grid: Grid) -> int:
        """How many arrays the size of one symbol's H it holds for a slot, at the least.

        Ours raise ValueError here for pilots that cannot separate the streams.
        """
        return pilot_terms(grid).shape[1] if is_built_in(type(self)) else 1


def completed(answer: Any, slots: Slots, author: object) -> FullEstimate:
    """What an estimator or a receiver returned, once it is checked."""
    if not isinstance(answer, ChannelEstimate):
        came = f"{type(author).__name__} returned {type(answer).__name__}"
        raise ValueError(f"{came}; expected a mimodet.ChannelEstimate")
    if isinstance(answer, FullEstimate):
        if not answer.is_changed():
            return answer
        if answer.noise_var is None and slots.noise_var is None and answer.measured:
            answer.noise_var = answer.measured.noise_var[:, None, None]
    # Once a user's class has read H, it may have changed or replaced it.
    shape, channel, variance = slots._shape, vars(answer).get("H", answer._channel), answer.variance
    noise_var = None if slots.noise_var is None else slots.noise_var[:, None, None]
    if not isinstance(channel, SlotChannel):
        channel = SlotChannel.of_array(returned(author, "H", channel, shape, "F", 2), *shape[1:3])
    if not is_built_in(type(author)):
        variance = returned(author, "variance", variance, (*shape[:3], shape[4]), "f", 0, least=0)
    if answer.noise_var is not None:
        noise_var = returned(author, "noise_var", answer.noise_var, shape[:3], "f", 0, least=0)
    if noise_var is None:
        raise ValueError(f"{type(author).__name__} returned no noise_var, and none is given")
    variance = np.asarray(variance, np.float32) * np.ones(shape[4], np.float32)
    noise_var = np.broadcast_to(
        with_errors(noise_var.astype("f"), variance, slots._energies), shape[:3]
    )
    seen = Observation(slots.y, channel, np.ascontiguousarray(noise_var))
    return FullEstimate(channel, np.broadcast_to(variance, (*shape[:3], shape[4])), seen)


@dataclass(frozen=True)
class Known(Estimator):
    """The true channel, or the H that `receive_slots` is given."""

    name = "known"
    _spellings = ("true", "perfect", "ideal")
    _offers, _ignores = frozenset([Use.GIVEN_H]), frozenset([Use.PILOTS])

    def estimate(self, slots: Slots) -> ChannelEstimate:
        if (truth := slots._context.truth) is None:
            raise ValueError("the estimator known needs the true channel, H")
        return ChannelEstimate(truth.channel, truth.variance)

    def _terms(self, grid: Grid) -> int:
        return 1
