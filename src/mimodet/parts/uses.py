"""What an option needs of a run to have an effect, so that none is ignored in silence.

A class lists such options in `_only_with`. A link says what it offers, and each of its parts may
add to that in `_offers`, or take from it in `_ignores`.
"""

from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Any


class Use(Enum):
    """Each value ends the sentence "It has no effect without ..."."""

    SLOTS = "a grid"
    BLOCKS = "pilot_blocks and data_blocks"
    TIME = "a grid, or pilot_blocks and data_blocks"
    SERIES = "pilot_blocks and data_blocks, or harq"
    REPEATS = "a second transmission"
    MOTION = "a speed"
    TAPS = "a grid or a line of sight: other taps add up to one Rayleigh tap"
    RANDOM_ANGLES = "users at random angles"
    ELEVATION = "users above or below the array"
    LLRS = "a decoder that reads LLRs"
    CALL = "a call of your own: a link takes the prior off by itself"
    PILOTS = "a receiver that reads the pilots"
    GIVEN_H = "a receiver that takes the channel as it is given, as the estimator known does"
    GIVEN_NOISE = "a receiver that takes the noise as it is given"
    STRAIGHT_LINES = "least squares"
    MODEL = "the estimator lmmse"
    IMPAIRED = "a detector or receiver: bounds are spared"
    CSI_ERROR = "csi_error"
    DOUBLE = "vectors or slots: block receivers compute in single precision"
    RULES = "the stopping rules, which vectors, slots or trials replace"
    RARE = "rare"
    LOCAL = "a run on this machine: Dask's workers have their own threads"
    OWN_CLIENT = "a connection of its own, and a client is given"
    DIRECTORY = "out, the run directory"
    OUTPUT = "out, the run directory; pass it to `Results.plot` instead"


def offered(link: Iterable[Use], parts: Iterable[Any]) -> set[Use]:
    parts = list(parts)
    return {*link}.union(*(p._offers for p in parts)).difference(*(p._ignores for p in parts))


def without_effect(cases: Iterable[tuple[str, Any, set[Use]]]) -> Iterator[str]:
    """A sentence on each option that counts in none of its cases: an owner's name, it, and uses."""
    lacking: dict[str, list[Use | None]] = {}
    of_hooks: list[str] = []
    for name, owner, uses in cases:
        of_hooks += owner._check_hooks(uses)
        needs = {
            k: v
            for cls in type(owner).__mro__[::-1]
            for k, v in vars(cls).get("_only_with", {}).items()
        }
        for option in filter(needs.__contains__, owner.changed()):
            missing = next((use for use in needs[option] if use not in uses), None)
            lacking.setdefault(f"{option} of {name}" if name else option, []).append(missing)
    for option, missing_uses in lacking.items():
        if (first := missing_uses[0]) and all(missing_uses):
            yield f"{option} has no effect without {first.value}"
    yield from dict.fromkeys(of_hooks)
