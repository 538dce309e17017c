"""A receiver that is fed block by block, and the base of the methods that it can follow."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mimodet.coding.base import Bits
from mimodet.coding.frames import Frame
from mimodet.coding.multiplex import Multiplex
from mimodet.common.arrays import Numbers, as_numbers, check_finite
from mimodet.common.limits import check_antennas
from mimodet.engine.detection import Detection
from mimodet.modulation.constellation import Constellation
from mimodet.parts.options import Fraction
from mimodet.parts.revisions import Algorithm


class LabelledBlock(NamedTuple):
    """A block whose symbols are known, or believed."""

    y: Numbers  # [length, rx]
    x: Numbers  # [length, tx] For a stream whose decoding failed, the detector's decisions.
    H: Numbers | None  # [rx, tx] for a pilot block. A data block has none.


class Learner(Protocol):
    def detect(self, y: Numbers, soft: bool) -> Detection: ...

    def learn(self, labelled: LabelledBlock | None) -> None:
        """Called once for every block. None stands for a block that was not accepted."""


@dataclass(frozen=True)
class Method(Algorithm):
    """How a receiver detects and learns.

    Options:
        threshold: a data block is learnt from if its re-encoded bits differ from the detector's
            in less than this share.
    """

    threshold: Fraction = field(default=0.02, kw_only=True, repr=False)

    def check(self, rx: int, tx: int, qam: Constellation) -> None:
        """Raise ValueError for a size or a constellation that this method cannot serve."""

    def learner(self, rx: int, tx: int, qam: Constellation, noise_var: float, seed: int) -> Learner:
        raise NotImplementedError


class DecodedBlock(NamedTuple):
    found: Detection  # The detector's answer, before decoding.
    messages: Bits  # [tx, words, message_bits]
    failed: NDArray[np.bool_]  # [tx, words] where the decoder gave up.
    accepted: bool  # Whether the block passed the confidence test.


class BlockReceiver:
    """Give it pilot blocks, then data blocks, in order. `frame` says what a data block holds."""

    def __init__(
        self, method: Method, frames: Sequence[Frame], noise_var: float, seed: int
    ) -> None:
        """`frames` has one for all streams, or one for each, which differ in their scramblers."""
        self.method, self.frame, self._frames = method, frames[0], list(frames)
        self._noise_var, self._seed = noise_var, seed
        self._learner: Learner | None = None
        self._size, self._scale = (0, 0), 1.0

    def pilot(self, y: ArrayLike, indices: ArrayLike, H: ArrayLike | None = None) -> None:
        """Learn from y `[vectors, rx]` and the sent symbols' indices `[vectors, tx]`.

        H `[rx, tx]` is the channel in this block. By default it is estimated by least squares.
        """
        y, qam = _matrix("y", y), self.frame.qam
        x = _matrix("indices", qam.points[qam.to_indices(qam.to_bits(indices))])
        size = y.shape[1], x.shape[1]
        if len(x) != len(y):
            raise ValueError(f"y has {len(y)} vectors and indices has {len(x)}; expected as many")
        if H is None and len(x) < size[1]:
            raise ValueError(f"estimating H takes at least {size[1]} pilot vectors, not {len(x)}")
        H = np.linalg.lstsq(x, y)[0].T if H is None else _matrix("H", H)
        if H.shape != size or (self._learner and size != self._size):
            expected = self._size if self._learner else size
            raise ValueError(
                f"y, indices and H have {size} and {H.shape}; expected rx, tx = {expected}"
            )
        if self._learner is None:
            check_antennas(*size)
            self.method.check(*size, qam)
            # One factor for all blocks brings any gain within single precision.
            self._size, self._scale = size, 1 / (np.sqrt(np.mean(abs(H) ** 2)) or 1.0)
            self._multiplex = Multiplex(self._frames * (size[1] // len(self._frames)))
            noise_var = self._noise_var * self._scale**2
            self._learner = self.method.learner(*size, qam, noise_var, self._seed)
        self._learner.learn(LabelledBlock(self._scaled(y), x.astype(np.complex64), self._scaled(H)))

    def data(self, y: ArrayLike) -> DecodedBlock:
        """Detect and decode y `[frame.length, rx]`, then learn from it if it can be trusted."""
        if self._learner is None:
            raise ValueError("a data block came first; expected at least one pilot block before it")
        y, frame, expected = _matrix("y", y), self.frame, (self.frame.length, self._size[0])
        if y.shape != expected:
            raise ValueError(f"y has shape {y.shape}; expected {expected}: [frame.length, rx]")
        y = self._scaled(y)
        found = self._learner.detect(y, frame.code.is_soft)
        words = frame.code.words_per_frame
        bits, failed, _ = self._multiplex.decode(self._multiplex.llrs_of(found), soft=False)
        (indices,), failed = self._multiplex.encode(bits), failed.reshape(-1, words)
        trusted = np.asarray(~failed.any(-1))
        distance = np.mean(frame.qam.to_bits(indices) != found.bits)
        accepted = bool(distance < self.method.threshold and trusted.any())
        x = frame.qam.points[np.where(trusted, indices, found.indices)].astype(np.complex64)
        self._learner.learn(LabelledBlock(y, x, None) if accepted else None)
        return DecodedBlock(found, bits.reshape(*failed.shape, -1), failed, accepted)

    def _scaled(self, array: Numbers) -> Numbers:
        parts = np.ascontiguousarray(array * self._scale).view(float)
        return parts.clip(-1e9, 1e9).astype(np.float32).view(np.complex64)


def _matrix(name: str, value: ArrayLike) -> Numbers:
    """A copy, so that a receiver holds no view into its caller's other data."""
    array = as_numbers(name, value)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}; expected one block, as a matrix")
    check_finite(name, array)
    return np.array(array, complex, order="C")
