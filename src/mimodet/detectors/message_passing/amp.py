"""Approximate message passing."""

from dataclasses import dataclass

import numpy as np

from mimodet.algebra.products import inner, multiply
from mimodet.detectors.message_passing.basis import InBasis
from mimodet.engine.base import Extrinsic, LaneDetector
from mimodet.engine.chunks import Chunk, Chunking
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.loading import load_statistics
from mimodet.engine.problem import Problem, make_problem
from mimodet.engine.request import Request
from mimodet.inference.beliefs import soften_vector, start_from_prior
from mimodet.inference.cavity import rounding_floor
from mimodet.lanes.arrays import as_complex, as_real, fill, real_zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import broadcast, maximum
from mimodet.parts.options import Count, Damping
from mimodet.runtime.compile import kernel
from mimodet.runtime.stopping import check_wanted


@dataclass(frozen=True)
class AMP(LaneDetector, InBasis, Extrinsic):
    """Approximate message passing with the posterior-mean denoiser (LAMA), on the Gram matrix.

    It assumes many independent entries in H, and fails on correlated or small channels. HᴴH is
    the same in any basis, so in beams or svd each row of H gets a variance of its own instead, as
    in generalised AMP.

    Options:
        iterations: each costs one product with HᴴH.
        damping: the weight kept on the old estimate, residual and variance.
    """

    name = "amp"
    _spellings = ("lama",)
    _needs = Needs.STATISTICS | Needs.ESTIMATE

    iterations: Count = 20
    damping: Damping = 0.2

    def _formula(self, steps: Steps) -> Formula:
        each = steps.posterior + 8 * steps.n
        if self.basis == "antennas":
            return steps.statistics.plus(vector=self.iterations * (each + steps.product))
        change, rows = self._changing_basis(steps)
        return change.plus(rows * steps.n, self.iterations * (each + rows * (5 * steps.n + 8)))

    def _chunking(self, request: Request) -> Chunking:
        if self.basis == "antennas":
            return super()._chunking(request)
        return InBasis._chunking(self, request)

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        load_statistics(batch, request, chunk)
        if self.basis == "antennas":
            _pass_messages(batch, self.iterations, self.damping)
        else:
            problem = self._in_basis(make_problem(request, chunk))
            _pass_by_rows(batch, problem, self.iterations, self.damping)


@kernel
def _pass_messages(batch: Batch, iterations: int, damping: float) -> None:
    groups, run, n = batch.mean.shape
    levels = batch.levels
    zero = broadcast(0.0, levels[0])
    gain, product = real_zeros(n, levels), real_zeros(n, levels)
    smooth_x, score = real_zeros(n, levels), real_zeros(n, levels)  # score = Hᴴ·residual/τ
    for group in range(groups):
        gram = batch.gram[group]
        for i in range(n):
            gain[i] = maximum(gram[i // 2, i // 2].real, rounding_floor(zero))
        for vector in range(run):
            at = group, vector
            matched, x, variance = (
                as_real(batch.matched[at]),
                batch.estimate[at],
                batch.variance[at],
            )
            noise, interference = maximum(batch.noise[at], rounding_floor(zero + n)), zero
            start_from_prior(batch, group, vector)
            fill(score, 0.0)
            for iteration in range(iterations):
                new = 1.0 - damping if iteration else 1.0
                interference += new * (inner(gain, variance) * (1 / batch.rx) - interference)
                tau = interference + noise
                multiply(gram, as_complex(x), as_complex(product))
                for i in range(n):
                    onsager = interference * score[i]
                    score[i] += new * ((matched[i] - product[i] + onsager) / tau - score[i])
                    smooth_x[i] = smooth_x[i] + new * (x[i] - smooth_x[i]) if iteration else x[i]
                    batch.mean[group, vector, i] = smooth_x[i] + tau * score[i] / gain[i]
                    batch.precision[group, vector, i] = 2.0 * gain[i] / tau
                soften_vector(batch, group, vector)


@np.errstate(all="ignore")  # The engine deals with an iteration that has diverged.
def _pass_by_rows(batch: Batch, problem: Problem, iterations: int, damping: float) -> None:
    """The same steps with an `interference` for each row, on a batch one lane wide."""
    y, H, eps = problem.y, problem.H[:, 0], np.finfo(problem.y.dtype).eps
    power, conjugate = H.real**2 + H.imag**2, H.conj()
    noise = problem.noise_var[..., None].clip(min=8 * eps * H.shape[2])
    x, mean = (array.values[..., 0].view(y.dtype) for array in (batch.estimate, batch.mean))
    variance, precision = (a.values.reshape(*x.shape, 2) for a in (batch.variance, batch.precision))
    interference, score, smooth_x = np.zeros_like(y.real), np.zeros_like(y), np.zeros_like(x)
    _soften(batch, True)
    for iteration in range(iterations):
        check_wanted()
        new = 1.0 - damping if iteration else 1.0
        interference += new * ((variance[..., 0] + variance[..., 1]) @ power.mT - interference)
        weight = 1 / (interference + noise)
        score += new * ((y - x @ H.mT + interference * score) * weight - score)
        smooth_x += new * (x - smooth_x)
        gain = np.maximum(weight @ power, eps**2)
        mean[...], precision[...] = smooth_x + score @ conjugate / gain, 2 * gain[..., None]
        _soften(batch, False)


@kernel
def _soften(batch: Batch, is_start: bool) -> None:
    for group in range(batch.mean.shape[0]):
        for vector in range(batch.mean.shape[1]):
            if is_start:
                start_from_prior(batch, group, vector)
            else:
                soften_vector(batch, group, vector)
