"""The decoder's side of detecting and decoding in turns."""

from typing import NamedTuple

import numpy as np

from mimodet.coding.base import LARGEST_LLR, Decoded
from mimodet.coding.multiplex import Multiplex
from mimodet.common.arrays import Numbers
from mimodet.engine.detection import Detection


class Feedback(NamedTuple):
    """What the decoder knows of the units, frames or slots, that still have a failed word."""

    units: Numbers  # Their numbers.
    is_open: Numbers  # [units, tx] the streams that are not decoded yet
    prior: Numbers  # [units, length, tx, bits] what the code adds to
    llr: Numbers  # the detector's LLRs

    @property
    def posterior(self) -> Numbers:
        return self.llr.clip(-LARGEST_LLR, LARGEST_LLR) + self.prior


def extrinsic(detector: object, found: Detection, prior: Numbers | None) -> Detection:
    """With the prior taken off its LLRs, unless the detector has done that."""
    if prior is not None and found.llr is not None and not getattr(detector, "extrinsic", False):
        found.llr[...] -= prior
    return found


class Turbo:
    """It decodes a first detection, and then up to `passes` − 1 further ones of what has failed.

    `found` has each stream's last detection. Its decisions are the codeword's once that has served
    as a prior. Words that another receiver has decoded `earlier` are kept.
    """

    def __init__(
        self,
        found: Detection,
        multiplex: Multiplex,
        passes: int,
        earlier: Decoded | None = None,
        repeats: Numbers | None = None,
    ) -> None:
        self.found, self._multiplex, self._left = found, multiplex, passes - 1
        self._llr, self._repeats = multiplex.llrs_of(found), repeats
        self.decoded = multiplex.decode(
            self._llr, soft=passes > 1, earlier=earlier, repeats=repeats
        )

    def feedback(self) -> Feedback | None:
        """None when all is decoded, or no pass is left."""
        if not self._left:
            return None
        prior = np.asarray(self.decoded.llr)
        is_open = self._multiplex.open_streams(self.decoded.failed)
        # With a codeword as its prior, a detector would only repeat that.
        found, is_known = self.found, ~is_open[:, None] & self._multiplex.is_coded
        indices = found.qam.to_indices(prior > 0)
        np.copyto(found.indices.reshape(indices.shape), indices, where=is_known)
        units = np.flatnonzero(is_open.any(1))
        return (
            Feedback(units, is_open[units], prior[units], self._llr[units]) if len(units) else None
        )

    def add(self, feedback: Feedback, later: Detection) -> None:
        """`later` has extrinsic LLRs for the feedback's units. Only their open streams are read."""
        units, self._left = feedback.units, self._left - 1
        for name in ("indices", "estimate", "llr", "work", "cut_short"):
            if (old := getattr(self.found, name)) is not None:
                is_by_stream = name not in ("work", "cut_short")
                old = old.reshape(*self._llr.shape[: 2 + is_by_stream], -1)
                new = getattr(later, name).reshape(len(units), *old.shape[1:])
                chosen = feedback.is_open[:, None, :, None] if is_by_stream else True
                old[units] = np.where(chosen, new, old[units])
        earlier, soft = self.decoded.select(units), self._left > 0
        repeats = None if self._repeats is None else self._repeats[units]
        again = self._multiplex.decode(
            self._llr[units], soft=soft, earlier=earlier, repeats=repeats
        )
        self.decoded.update(units, again)
