"""A unitary change of the antennas' basis.

It leaves the posterior as it is. But message passing takes the rows of H to be independent, and on
correlated channels the antennas are far from that, while beams and singular vectors come close.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mimodet.channels.planar import usual_rows
from mimodet.common.arrays import Numbers, Rows
from mimodet.engine.base import Detector
from mimodet.engine.chunks import Chunk
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.problem import Problem, make_problem
from mimodet.engine.request import Request
from mimodet.modulation.constellation import Modulation
from mimodet.parts.options import Count


@dataclass(frozen=True)
class InBasis(Detector):
    """For detectors that pass messages to and from each row of H.

    Options:
        basis: antennas as they are; beams, their DFT over the array; or svd, the left singular
            vectors of H, which leave at most tx rows. Use svd on correlated channels.
        rows: of the array, for beams. Antennas are numbered down each column, and 1 is a line.
            By default they stand as in uma: 4×16 for 64 antennas and 16×64 for 1024.
    """

    basis: Literal["antennas", "beams", "svd"] = field(default="antennas", kw_only=True)
    rows: Count | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rows and self.basis != "beams":
            raise ValueError(f"rows is for basis=beams, but basis is {self.basis}")

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        super().check(rx, tx, qam)
        if self.rows and rx % self.rows:
            raise ValueError(f"{self.name}: rows is {self.rows}, which does not divide rx = {rx}")

    def _changing_basis(self, steps: Steps) -> tuple[Formula, int]:
        """Its multiplications, and the rows that are left."""
        if self.basis == "svd":
            turning = steps.eigenvectors + steps.product / 2, steps.product + steps.n
            return steps.statistics.plus(*turning), min(steps.rx, steps.tx)
        each = steps.fourier(steps.rx) * (self.basis == "beams")
        return Formula(steps.tx * each, each), steps.rx

    def _llr_formula(self, request: Request) -> Formula:
        """For a recorded detector, whose own count starts in the new basis."""
        return self._changing_basis(Steps(request.rx, request.alphabet, request.soft))[0]

    def _seen(self, request: Request) -> Request:
        return replace(request, rx=min(request.rx, request.tx)) if self.basis == "svd" else request

    def _prepared(self, request: Request, chunk: Chunk) -> tuple[Request, Chunk]:
        if self.basis == "antennas":
            return request, chunk
        merged, copied = chunk.by_channel()
        problem = self._in_basis(make_problem(request, merged))
        y, H, noise = Rows(problem.y, 1), Rows(problem.H, 2), Rows(problem.noise_var, 0)
        return replace(self._seen(request), y=y, H=H, noise_var=noise), copied

    def _in_basis(self, problem: Problem) -> Problem:
        y, H = problem.y, problem.H[:, 0]
        if self.basis == "beams":
            # A real problem comes with its antennas in pairs, which `rows` need not divide.
            rows = math.gcd(self.rows or usual_rows(H.shape[1]), H.shape[1])
            y, H = _beams(y.mT, rows).mT, _beams(H, rows)
        elif self.basis == "svd":
            y, H = _singular_rows(y, H)
        y, H = (np.ascontiguousarray(array, problem.y.dtype) for array in (y, H))
        return replace(problem, y=y, H=H[:, None])


def _beams(array: Numbers, rows: int) -> Numbers:
    """The antennas are the middle one of three axes."""
    from scipy import fft  # Late, since every use of a detector would wait for it.

    planar = array.reshape(len(array), -1, rows, array.shape[2])
    return fft.fft2(planar, axes=(1, 2), norm="ortho").reshape(array.shape)


def _singular_rows(y: Numbers, H: Numbers) -> tuple[Numbers, Numbers]:
    """Uᴴy and ΣVᴴ for H = UΣVᴴ. HᴴH in double precision gives them faster than an SVD does."""
    H, kept = np.ascontiguousarray(H, complex), min(H.shape[1:])
    parts = H.view(float).mT @ H.view(float)  # NumPy sees that this is symmetric, and does half.
    real, imag = parts[:, ::2].view(complex), parts[:, 1::2].view(complex)
    powers, V = np.linalg.eigh(real - 1j * imag)
    powers, V = powers[:, None, -kept:], V[..., -kept:]
    is_there = powers > 1e-14 * powers[..., -1:]  # The others are rounding, and their rows zero.
    values = np.sqrt(np.where(is_there, powers, 1))
    return (y.conj() @ H @ V).conj() * (is_there / values), (V.conj() * (is_there * values)).mT
