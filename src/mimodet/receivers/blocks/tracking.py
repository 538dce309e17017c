"""Following the channel itself."""

from dataclasses import dataclass

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.base import Detector
from mimodet.engine.detection import Detection
from mimodet.modulation.constellation import Constellation
from mimodet.parts.kinds import part
from mimodet.parts.options import Fraction
from mimodet.parts.uses import Use
from mimodet.receivers.blocks.base import LabelledBlock, Learner, Method


@dataclass(frozen=True)
class Tracking(Method):
    """Re-estimate the channel from pilots and accepted blocks, and detect with any detector.

    The estimate is least squares with forgetting, and its error is added to the noise. It uses
    the pilots' symbols alone, so errors in a given channel estimate do not reach it.

    Options:
        detector: any, as in (ep:iterations=5,damping=0.8).
        forgetting: the weight that a block keeps from one block to the next.
    """

    name = "tracking"
    _ignores = frozenset([Use.GIVEN_H])

    detector: Detector = part("ep")
    forgetting: Fraction = 0.6

    def check(self, rx: int, tx: int, qam: Constellation) -> None:
        self.detector.check(rx, tx, qam)

    def learner(self, rx: int, tx: int, qam: Constellation, noise_var: float, seed: int) -> Learner:
        return _Tracker(self, rx, tx, qam, noise_var, seed)


class _Tracker:
    def __init__(
        self, method: Tracking, rx: int, tx: int, qam: Constellation, noise_var: float, seed: int
    ) -> None:
        self._method, self._qam, self._noise_var, self._seed = method, qam, noise_var, seed
        self._xx, self._xy = np.zeros((tx, tx), complex), np.zeros((tx, rx), complex)
        self._H, self._total_noise = np.zeros((rx, tx), np.complex64), noise_var
        self._kept, self._seen = 1.0, 0

    def detect(self, y: Numbers, soft: bool) -> Detection:
        self._seed += 1
        detector, seed = self._method.detector, self._seed % 2**64
        return detector(y, self._H, self._total_noise, self._qam, soft=soft, seed=seed)

    def learn(self, labelled: LabelledBlock | None) -> None:
        self._kept *= self._method.forgetting
        if labelled is None:
            return
        y, x, tx = labelled.y, labelled.x, len(self._xx)
        # How far the old estimate missed this block takes in the channel's motion too.
        missed = np.mean(np.abs(y - x @ self._H.T) ** 2) if self._seen >= 2 * tx else 0.0
        self._xx = self._kept * self._xx + x.conj().T @ x
        self._xy = self._kept * self._xy + x.conj().T @ y
        self._kept, self._seen = 1.0, self._seen + len(x)
        inverse = np.linalg.inv(
            self._xx + max(self._noise_var, 1e-6 * self._qam.energy) * np.eye(tx)
        )
        self._H = (inverse @ self._xy).T.astype(np.complex64)
        expected = self._noise_var * (1 + self._qam.energy * np.trace(inverse).real)
        self._total_noise = max(float(missed), expected)
