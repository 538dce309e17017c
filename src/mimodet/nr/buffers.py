"""What a HARQ process keeps of a transport block between its transmissions.

Only the LLRs of failed transmissions are combined. A block that has passed is certain, so as a
prior it would overrule any other block that was taken for its retransmission.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mimodet.coding.base import LARGEST_LLR
from mimodet.coding.combining import Repeat, Resent, buffer_after
from mimodet.coding.transport_block import TransportBlock
from mimodet.common.arrays import Numbers

# The three were measured from QPSK at a rate of 0.19 to 64-QAM at 0.89, on 2 to 40 resource blocks.
# A message with one other bit has other checksums, and so some 100 to 500 other coded bits.
_OTHER_BITS = 200
# After joint's passes, LLRs are too confident, and would count against the block that was sent.
_TRUST = 0.8
# Such a message reached log odds of up to 23, at 7 dB below the SNR at which it decodes. The block
# that was sent mostly has over 25 at 3 dB below that SNR.
_LOG_ODDS = 25


class Passed(NamedTuple):
    """A block whose CRC holds."""

    code: TransportBlock
    message: Numbers


@dataclass(frozen=True, eq=False)
class SoftBuffer:
    """One received transmission. Its LLRs are summed up only if another one follows."""

    code: TransportBlock
    llr: Numbers | None = None  # [coded_bits] as the detector gave them, or None if the CRC holds
    repeat: Repeat | None = None  # What they were combined with.
    passed: Passed | None = None  # From this transmission or an earlier one.

    @property
    def has_failed(self) -> bool:
        return self.llr is not None

    def for_version(self, rv: int) -> Repeat | None:
        """What the decoder adds to the next transmission."""
        return Repeat(rv, self._summed) if self.has_failed else None

    @cached_property
    def _summed(self) -> Numbers:
        assert self.llr is not None
        return buffer_after(self.code, self.llr, self.repeat)


def after_success(code: TransportBlock, message: Numbers) -> SoftBuffer:
    return SoftBuffer(code, passed=Passed(code, message))


def after_failure(code: TransportBlock, llr: Numbers, earlier: SoftBuffer | None) -> SoftBuffer:
    """A retransmission may yet pass by itself, or prove to be the block that has passed before."""
    if earlier is None:
        return SoftBuffer(code, llr)
    repeat, passed = earlier.for_version(code.rv), earlier.passed
    if repeat and not (alone := code.decode(llr, soft=False)).failed:
        return after_success(code, alone.bits)
    if passed and _was_sent(Resent.of(code, passed.code), passed.message, llr):
        return after_success(*passed)
    return SoftBuffer(code, llr, repeat, passed)


def _was_sent(code: TransportBlock, message: Numbers, llr: Numbers) -> bool:
    """A likelihood ratio test of each code block, against one with a few other parity bits.

    The systematic bits are left out, as a user's successive messages often share most of them.
    """
    agreement = _TRUST * llr.clip(-LARGEST_LLR, LARGEST_LLR) * (2 * code.encode(message) - 1)
    for block, _, coded in code._segments:
        parity = agreement[coded].reshape(-1, block.n)[:, block.lifted_graph.sent >= block.k]
        # Unrelated codewords differ in half of their bits, and short similar ones in about 0.3.
        share = min(_OTHER_BITS / max(parity.shape[1], 1), 0.3)
        log_odds = -np.log(1 - share + share * np.exp(-parity)).sum(1)
        if log_odds.min() < _LOG_ODDS:
            return False
    return True
