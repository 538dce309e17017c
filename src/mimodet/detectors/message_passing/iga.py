"""The information geometry approach."""

from dataclasses import dataclass

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors.message_passing.basis import InBasis
from mimodet.engine.base import Extrinsic
from mimodet.engine.chunks import Chunk, Chunking
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.loading import lane_tables
from mimodet.engine.problem import make_problem
from mimodet.engine.request import Request
from mimodet.inference.alphabet import moments
from mimodet.inference.beliefs import measure_variance
from mimodet.lanes.arrays import Array, fill, zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import any_lane, broadcast, epsilon, fma, maximum, sum_lanes
from mimodet.lanes.memory import LaneArray, across_lanes
from mimodet.lanes.simd import Lanes
from mimodet.parts.options import Count, Damping, NonNegative
from mimodet.runtime.compile import inline, kernel
from mimodet.runtime.stopping import is_set


@dataclass(frozen=True)
class IGA(InBasis, Extrinsic):
    """Information geometry: each antenna projects its part of the posterior onto marginals.

    Yang, Chen, Gao, Slock and Xia, "Signal Detection for Ultra-Massive MIMO: An Information
    Geometry Approach", 2024. As printed it needs neither HᴴH nor a factorisation, but it has an
    error floor on correlated antennas: see `basis`.

    Options:
        iterations: the most that are run.
        damping: the weight kept on the old messages, which is 1 − α in eq. 72.
        tolerance: stop once no posterior mean moves further than this. 0 runs all iterations.
    """

    name = "iga"
    _needs = Needs.ESTIMATE | Needs.WORK
    _square_only = True

    iterations: Count = 30
    damping: Damping = 0.4
    tolerance: NonNegative = 1e-3

    def _formula(self, steps: Steps) -> Formula:
        change, rows = self._changing_basis(steps)
        messages = 2 * rows * (steps.posterior + 10 * steps.n)
        return change.plus(work=messages + steps.posterior)

    def _may_block(self, request: Request) -> bool:
        return True

    def _chunking(self, request: Request) -> Chunking:
        # A vector takes no such memory, but it is as much work as a channel.
        size = request.tx * max(request.rx, request.alphabet.most_levels) * request.dtype.itemsize
        return Chunking(request, 1, size, size, 1 << 20)

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        """The lanes hold the coordinates of one problem: 16 problems would not fit the cache."""
        problem = self._in_basis(make_problem(request, chunk))
        real, n = request.real_dtype, 2 * request.tx
        H = problem.H[:, 0]
        rows = np.stack([H.conj(), 1j * H.conj()], axis=2).reshape(len(H), -1, request.tx)
        G = across_lanes(rows.view(real))  # The real model, eq. 6.
        prior = across_lanes(batch.logits.values[..., 0], axis=2)
        width = G.values.shape[-1]
        out = LaneArray((3, *problem.noise_var.shape, G.shape[2]), real, width)
        options = self.iterations, 1 - self.damping, self.tolerance
        levels, y = lane_tables(request.alphabet, real, width)["levels"], problem.y.view(real)
        work = batch.work.values[..., 0]
        _project(G, y, problem.noise_var, levels, prior, *options, out, work, batch.stop)
        for array, values in zip(
            (batch.mean, batch.precision, batch.estimate), out.values, strict=True
        ):
            array.values[..., 0] = values.reshape(*problem.noise_var.shape, -1)[..., :n]
        measure_variance(batch)


# A message ξ (eq. 70) is linear·s − precision·s²/2 for the symbol s, whatever the QAM order.
_LINEAR, _PRECISION = 0, 1


@inline
def _marginal(linear: Lanes, precision: Lanes, levels: Array, prior: Array) -> tuple[Lanes, Lanes]:
    precision = maximum(precision, 1e-12)
    return moments(linear / precision, precision, levels, prior)  # eq. 62


@kernel
def _project(
    G: Array,
    y: Numbers,
    noise_var: Numbers,
    levels: Array,
    priors: Array,
    iterations: int,
    alpha: float,
    tolerance: float,
    out: Array,
    work: Numbers,
    stop: int,
) -> None:
    """Eq. 72 is linear, so θₙ is θ₀ less antenna n's own message, if that is kept damped."""
    channels, rows, blocks = G.shape
    messages, theta, total = (
        zeros((rows, blocks, 2), G),
        zeros((blocks, 2), G),
        zeros((blocks, 2), G),
    )
    means, variances, zero = zeros(blocks, G), zeros(blocks, G), broadcast(0.0, levels[0])
    for channel in range(channels):
        for vector in range(y.shape[1]):
            prior, estimate = priors[channel, vector], out[2, channel, vector]
            noise = max(noise_var[channel, vector] / 2, 4 * epsilon(zero) * rows)
            fill(messages, 0.0)
            fill(theta, 0.0)
            fill(estimate, np.inf)
            for iteration in range(iterations):
                fill(total, 0.0)
                for n in range(rows):
                    g, own, expected, spreading = G[channel, n], messages[n], zero, zero
                    for k in range(blocks):
                        linear = theta[k, _LINEAR] - own[k, _LINEAR]
                        precision = theta[k, _PRECISION] - own[k, _PRECISION]
                        mean, variance = _marginal(linear, precision, levels, prior[k])
                        means[k], variances[k] = g[k] * mean, g[k] * g[k] * variance
                        expected, spreading = expected + means[k], spreading + variances[k]
                    residual = y[channel, vector, n] - sum_lanes(expected)
                    spreading = sum_lanes(spreading)
                    for k in range(blocks):
                        # Eqs. 63b and 67, each as the total less the stream's own term.
                        weight = alpha * g[k] / (maximum(spreading - variances[k], 0.0) + noise)
                        for part, factor in ((_LINEAR, residual + means[k]), (_PRECISION, g[k])):
                            own[k, part] = fma(weight, factor, (1.0 - alpha) * own[k, part])
                            total[k, part] += own[k, part]
                moving = False
                for k in range(blocks):
                    theta[k, _LINEAR] = linear = total[k, _LINEAR]
                    theta[k, _PRECISION] = precision = maximum(total[k, _PRECISION], 1e-12)
                    mean = _marginal(linear, precision, levels, prior[k])[0]
                    moving |= any_lane(abs(mean - estimate[k]) >= tolerance)
                    out[0, channel, vector, k] = linear / precision
                    out[1, channel, vector, k], estimate[k] = precision, mean
                work[channel, vector] = iteration + 1
                if not moving or is_set(stop):
                    break
