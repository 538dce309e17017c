"""Box-constrained least squares."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.estimate import Array, Denoised
from mimodet.engine.real_model import RealModel
from mimodet.engine.rounding import epsilon
from mimodet.lanes.batch import Needs
from mimodet.modulation.constellation import Modulation, by_stream
from mimodet.parts.options import Count, NonNegative, Positive

_RELAXATION = 1.6


@dataclass(frozen=True)
class Box(CandidateDetector):
    """The least ‖y − Hx‖² with each coordinate between its outermost levels, by over-relaxed ADMM.

    The estimate is that solution. It takes one inverse for each channel.

    Options:
        iterations: the most that are run. Each costs one product with a matrix.
        tolerance: stop once an iteration moves no coordinate further than this.
        penalty: ADMM's ρ for each stream, in units of its ‖h‖². It changes only the convergence.
    """

    name = "box"
    _spellings = ("admm",)
    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.ESTIMATE | Needs.WORK

    iterations: Count = 200
    tolerance: NonNegative = 1e-4
    penalty: Positive = 0.15

    def detect(self, y: Array, H: Array, noise_var: Array, qam: Modulation) -> Iterator[Denoised]:
        model = RealModel(y, H, noise_var, qam)
        points = [np.asarray(stream.points) for stream in by_stream(qam, H.shape[1])]
        axes = [part for own in points for part in (own.real, own.imag)]
        low, high = np.array([(axis.min(), axis.max()) for axis in axes]).T
        rho = self.penalty * np.maximum(model.gram.diagonal(), epsilon(y) ** 2)
        resolvent = np.linalg.inv(model.gram + np.diag(rho))
        z = free = np.zeros(len(rho))  # z is `free` inside the box, and the dual is the rest.
        for iteration in range(1, self.iterations + 1):
            move = resolvent @ (model.matched + rho * (2 * z - free)) - z
            free = free + _RELAXATION * move
            z = np.clip(free, low, high)
            yield Denoised(z, 1, work=iteration, done=abs(move).max() <= self.tolerance, symbols=z)
