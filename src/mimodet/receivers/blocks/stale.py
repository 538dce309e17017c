"""The baselines that stop learning when the pilots end."""

from dataclasses import dataclass

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.common.extras import require
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.engine.base import Detector
from mimodet.engine.detection import Detection
from mimodet.modulation.constellation import Constellation
from mimodet.modulation.qam import square_qam
from mimodet.parts.kinds import part
from mimodet.receivers.blocks.base import LabelledBlock, Learner, Method


@dataclass(frozen=True)
class Stale(Method):
    """A plain detector on the last pilot block's channel. A learned one trains on the pilots.

    Options:
        detector: any. In a block experiment, naming it alone means the same.
    """

    name = "stale"

    detector: Detector = part("lmmse")

    def check(self, rx: int, tx: int, qam: Constellation) -> None:
        if isinstance(self.detector, Unfolded):
            require("torch", "train")
            self.detector.check_trainable(qam)
        if not isinstance(self.detector, Unfolded) or self.detector.weights:
            self.detector.check(rx, tx, qam)

    def learner(self, rx: int, tx: int, qam: Constellation, noise_var: float, seed: int) -> Learner:
        return _Unchanging(self.detector, qam, noise_var, seed)


class _Unchanging:
    def __init__(self, detector: Detector, qam: Constellation, noise_var: float, seed: int) -> None:
        self._untrained, self._qam, self._noise_var, self._seed = detector, qam, noise_var, seed
        self._pilots: list[LabelledBlock] = []
        self._detector: Detector | None = None

    def learn(self, labelled: LabelledBlock | None) -> None:
        if labelled is not None and labelled.H is not None:
            self._pilots, self._detector = [*self._pilots[-63:], labelled], None

    def detect(self, y: Numbers, soft: bool) -> Detection:
        if self._detector is None:
            self._detector = self._trained()
        self._seed += 1
        H = np.asarray(self._pilots[-1].H)
        return self._detector(y, H, self._noise_var, self._qam, soft=soft, seed=self._seed % 2**64)

    def _trained(self) -> Detector:
        if not isinstance(self._untrained, Unfolded):
            return self._untrained
        from mimodet.training.pilots import train_on_pilots

        blocks: list[tuple[Numbers, ...]] = [
            (pilot.y, np.asarray(pilot.H), pilot.x) for pilot in self._pilots
        ]
        qam = square_qam(self._untrained.name, self._qam)
        return train_on_pilots(self._untrained, blocks, self._noise_var, qam, self._seed)
