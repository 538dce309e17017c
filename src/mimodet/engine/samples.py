"""The smallest calls that need a detector's kernels, as jobs for runtime/ahead.py."""

from typing import Any, NamedTuple

import numpy as np

from mimodet.engine.request import Request
from mimodet.modulation.constellation import Modulation


class Sample(NamedTuple):
    """What decides which kernels a call needs."""

    rx: int
    tx: int
    qam: Modulation
    soft: bool
    dtype: Any
    prior: bool = False
    vectors: int = 8  # Very few large problems take another path.

    @classmethod
    def of(cls, request: Request) -> "Sample":
        sizes, count = (request.rx, request.tx), min(request.placement.usual_count, 8)
        return cls(
            *sizes, request.qam, request.soft, request.dtype, request.prior is not None, count
        )

    def detect(self, detector: Any) -> None:
        """On noise alone, so that no stage is skipped as needless."""
        rx, tx, count = self.rx, self.tx, 1 if self.tx > 320 else self.vectors
        values = np.random.default_rng(0).normal(size=(count, rx, tx + 1, 2)).view(complex)[..., 0]
        y, H = values[..., 0].astype(self.dtype), values[..., 1:].astype(self.dtype)
        prior = np.zeros((count, tx, self.qam.bits_per_symbol)) if self.prior else None
        detector(y, H, 1.0 * tx, self.qam, soft=self.soft, prior=prior)
