"""What a detector's kernel is given: a chunk of problems in lanes, and room for its answers."""

import enum
from dataclasses import dataclass

from mimodet.lanes.arrays import Array
from mimodet.lanes.bundles import Bundle
from mimodet.lanes.random import Key


class Needs(enum.Flag):
    """The optional arrays of a Batch, as a detector asks for them."""

    NOTHING = 0
    STATISTICS = enum.auto()  # gram, matched, energy and noise
    RANDOMNESS = enum.auto()  # key and position
    CANDIDATES = enum.auto()  # cost and pending; for LLRs also logits
    ESTIMATE = enum.auto()  # apart from mean; with this or CANDIDATES also variance
    WORK = enum.auto()
    CUT_SHORT = enum.auto()
    SPENT = enum.auto()  # or CANDIDATES
    LLR = enum.auto()
    UNSURE = enum.auto()

    def __contains__(self, other: "Needs") -> bool:
        """Flag's own has checks that slow down small calls."""
        return other._value_ & self._value_ == other._value_


@dataclass(frozen=True, eq=False)
class Batch(Bundle):
    """Each lane of a group holds one channel, scaled to unit mean gain, and a run of vectors.

    n = 2·tx counts the coordinates of the real model. An array that a detector has not asked
    for is empty.
    """

    gram: Array  # [groups, size, size] HᴴH, lower triangle; size is tx rounded up to even
    matched: Array  # [groups, run, tx] Hᴴy
    energy: Array  # [groups, run] ‖y‖²
    noise: Array  # [groups, run] the complex noise variance, above zero
    levels: Array  # Those of all coordinates. For one square QAM, the one list that they share.
    layout: Array  # [n, ...] whole numbers, one lane wide: see alphabet.py
    labels: Array  # [n, levels] likewise: the bits of a point's index that each level stands for
    rx: int
    stop: int  # `is_set` once the answers are not wanted any more
    key: Key  # for random numbers
    position: Array  # [groups, run, 2] low and high word of each vector's number

    # The belief in level l of a coordinate: ln p = −precision·(l − mean)²/2 + logits[l].
    mean: Array  # [groups, run, n]
    precision: Array  # [groups, run, n]
    logits: Array  # [groups, run, n, levels] the prior; [groups, run, n, 0] without one

    estimate: Array  # [groups, run, n] the estimate of x; `mean` itself for most detectors
    variance: Array  # [groups, run, n] of its error; empty where that is 1/precision
    work: Array  # [groups, run] iterations, sweeps or nodes spent
    spent: Array  # [groups, run] multiplications whose number depends on the data
    cut_short: Array  # [groups, run] 1 where a budget ended the search
    cost: Array  # [groups, run] ‖y − Hx‖² of the best candidate so far, which `mean` holds
    pending: Array  # [groups, run] 1 where another round is wanted
    llr: Array  # [groups, run, tx·bits] the detector's own, in place of those of the belief
    unsure: Array  # [groups, run] 1 where rounding may have spoilt the answer

    @property
    def width(self) -> int:
        return int(self.mean.values.shape[-1])
