"""What the iterative solvers of the LMMSE system A x = b share. A is HᴴH + σ²I, and b is Hᴴy."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mimodet.engine.base import Detector
from mimodet.engine.estimate import Array, Estimate
from mimodet.engine.rounding import epsilon, least_loading
from mimodet.modulation.constellation import Modulation

Solutions = Iterator[tuple[Array, Array, Array]]


@dataclass(frozen=True)
class IterativeSolver(Detector):
    """Turns a solver's x into a belief. What is left of the residual adds to its variance.

    Options:
        unbiased: divide by LMMSE's gains before slicing, so that the limit is exactly lmmse.
            That takes one factorisation. false slices the iterate itself, as the papers do.
    """

    unbiased: bool = field(default=True, kw_only=True)

    def _solutions(self, A: Array, b: Array, rx: int, noise_var: Array) -> Solutions:
        """Each x that may be the last, its residual b − A x, and whether it is the last."""
        raise NotImplementedError

    def detect(self, y: Array, H: Array, noise_var: Array, qam: Modulation) -> Iterator[Estimate]:
        gram, b = H.conj().T @ H, H.conj().T @ y
        A, power = gram + noise_var * np.eye(len(b)), gram.diagonal().real
        loading = np.maximum(noise_var, least_loading(power))
        per_diagonal = 1 / (power + loading)
        scale, variance = 1, loading * per_diagonal
        if self.unbiased:
            total = 1 / np.linalg.inv(gram + np.diag(loading)).diagonal().real
            gain = np.maximum(total - loading, epsilon(b) * loading)
            scale, variance = total / gain, loading / gain
        for x, residual, is_last in self._solutions(A, b, len(y), noise_var):
            unsolved = np.linalg.norm(residual * per_diagonal) ** 2 / len(b)
            yield Estimate(scale * x, variance + unsolved, done=is_last)
