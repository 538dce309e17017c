"""The real multiplications in the steps that detectors share, by counting/rules.py."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mimodet.inference.alphabet import SIZE
from mimodet.modulation.alphabet import Alphabet


class Formula(NamedTuple):
    """A vector also costs what its kernel adds to `batch.spent`."""

    channel: float
    vector: float
    work: float = 0  # For each unit of `Detection.work`.

    def plus(self, channel: float = 0, vector: float = 0, work: float = 0) -> "Formula":
        return Formula(self.channel + channel, self.vector + vector, self.work + work)


@dataclass(frozen=True)
class Steps:
    """At one size. A system of equations is complex and of size tx, or real and of size n."""

    rx: int
    alphabet: Alphabet
    soft: bool

    @property
    def n(self) -> int:
        return len(self.alphabet.layout)

    @property
    def tx(self) -> int:
        return self.n // 2

    @property
    def levels(self) -> int:
        """Of all coordinates together."""
        return int(self.alphabet.layout[:, SIZE].sum())

    @property
    def is_real(self) -> bool:
        """Whether a linear filter needs the real model."""
        return self.alphabet.real_streams > 0

    @property
    def statistics(self) -> Formula:
        """A triangle of HᴴH, and Hᴴy."""
        return Formula(2 * self.rx * self.tx**2, 4 * self.rx * self.tx)

    @property
    def product(self) -> int:
        """Of a tx×tx matrix and a vector, or of solving with a factor."""
        return self.n**2

    @property
    def residual(self) -> int:
        """A candidate's gradient and cost."""
        return self.product + 2 * self.n

    @property
    def posterior(self) -> int:
        """Each coordinate's mean and variance over its levels."""
        return 6 * self.levels + 5 * self.n

    def cholesky(self, is_real: bool = False) -> float:
        n = self.n
        return n**3 / 6 + n**2 / 2 + n / 3 if is_real else n**3 / 12 + 2 * n / 3

    def factor(self, is_real: bool = False) -> float:
        """With the diagonal of the inverse, for which the factor is inverted."""
        return 2 * self.cholesky(is_real) + self.n**2 / (2 if is_real else 4)

    @property
    def eigenvectors(self) -> float:
        return 18 * self.tx**2 * (self.tx + 1)

    def fourier(self, length: int) -> float:
        return 2 * length * math.log2(length)

    @property
    def lmmse(self) -> Formula:
        """After the statistics."""
        return Formula(self.factor(self.is_real) + 2 * self.n, self.product + self.n)
