"""What an estimator finds."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import Numbers, read_only


class ChannelEstimate:
    """The channel of some slots, and how far it can be trusted.

    `H` broadcasts to `[slots, symbols, subcarriers, rx, tx]`. `variance`, that of the error in an
    entry of H, broadcasts to the same without rx. An estimator that finds the noise itself gives
    it as `noise_var`, which broadcasts to `[slots, symbols, subcarriers]`.
    """

    def __init__(
        self,
        H: ArrayLike | SlotChannel,
        variance: ArrayLike = 0,
        noise_var: ArrayLike | None = None,
    ) -> None:
        self._channel: Any = H
        self.variance: Any = variance
        self.noise_var: Any = noise_var

    @cached_property
    def H(self) -> Numbers:
        """Our own estimators keep a few terms in time, and form all of H only when asked."""
        is_compact = isinstance(self._channel, SlotChannel)
        return self._channel.whole() if is_compact else np.asarray(self._channel)


class Observation(NamedTuple):
    """Slots as a detector is to see them, which may be whitened."""

    y: Numbers  # [slots, symbols, subcarriers, rx]
    channel: SlotChannel
    noise_var: Numbers  # [slots, symbols, subcarriers] with what the estimate's error adds

    def at(self, elements: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """y, H and the noise's variance, for elements that are numbered through all slots."""
        y = self.y.reshape(-1, self.y.shape[-1]).take(elements, 0)
        return y, self.channel.at(elements), self.noise_var.ravel().take(elements)


class Measurement(NamedTuple):
    """What the pilots say of the link."""

    noise_var: Numbers  # [slots]
    power: Numbers  # [slots, tx] of an entry of H
    delay: Numbers  # [slots, tx] in turns per subcarrier
    shift: Numbers  # [slots, tx] in turns per symbol


class FullEstimate(ChannelEstimate):
    """One that is checked, has all its axes, and is ready for a detector."""

    def __init__(
        self,
        channel: SlotChannel,
        variance: Numbers,
        seen: Observation,
        state: Any = None,
        measured: Measurement | None = None,
    ) -> None:
        """`state` is the estimator's own, for `refine`: a list with an entry for each slot."""
        self._found_variance = read_only(variance)
        super().__init__(channel, self._found_variance)
        self.channel, self.seen, self.state, self.measured = channel, seen, state, measured

    def is_changed(self) -> bool:
        """Whether a user's class has set or written to an attribute, which `seen` would miss."""
        has_other_H = "H" in vars(self) and not np.array_equal(self.H, self.channel.whole())
        return (
            has_other_H or self.variance is not self._found_variance or self.noise_var is not None
        )

    def select(self, slots: Numbers) -> "FullEstimate":
        if len(slots) == len(self.variance):
            return self
        y, channel, noise_var = self.seen
        seen = Observation(y[slots], channel.select(slots), noise_var[slots])
        state = self.state and [self.state[slot] for slot in slots]
        return FullEstimate(self.channel.select(slots), self.variance[slots], seen, state)

    def updated(self, slots: Numbers, new: "FullEstimate") -> "FullEstimate":
        """With `new` for these slots. What was measured stays."""
        if len(slots) == len(self.variance):
            return FullEstimate(new.channel, new.variance, new.seen, new.state, self.measured)
        variance, y, noise_var = (np.array(a) for a in (self.variance, *self.seen[::2]))
        variance[slots], y[slots], noise_var[slots] = new.variance, *new.seen[::2]
        seen = Observation(y, self.seen.channel.updated(slots, new.seen.channel), noise_var)
        states = dict(enumerate(self.state or ())) | dict(zip(slots, new.state or (), strict=False))
        state = new.state and [states.get(slot) for slot in range(len(y))]
        return FullEstimate(
            self.channel.updated(slots, new.channel), variance, seen, state, self.measured
        )


def with_errors(noise_var: Numbers, variance: Numbers, energies: Numbers) -> Numbers:
    """The noise, and what errors of this variance [..., tx] add to it at these energies."""
    total = noise_var + (variance[..., 0] if energies[0] == 1 else variance[..., 0] * energies[0])
    for t in range(1, len(energies)):
        total += variance[..., t] if energies[t] == 1 else variance[..., t] * energies[t]
    return total
