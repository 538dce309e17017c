"""A chunk as plain NumPy arrays, for `estimate(problem)`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from mimodet.algebra.gram import MAX_POWER, MIN_POWER
from mimodet.common.arrays import Numbers, Rows, check_finite
from mimodet.counting.watch import Watch
from mimodet.engine.chunks import Chunk
from mimodet.engine.estimate import Estimate
from mimodet.engine.request import Request
from mimodet.modulation.constellation import Modulation

PRIOR_LIMIT = 1000.0  # Beyond this an LLR is certainty, and would only cost digits.


@dataclass(frozen=True)
class Problem:
    """C channels, each scaled to unit mean gain, with V vectors on each. Arrays are your own."""

    y: Numbers  # [C, V, rx]
    H: Numbers  # [C, 1, rx, tx]
    noise_var: Numbers  # [C, V], above zero
    qam: Modulation
    prior: Numbers | None = None  # [C, V, tx, bits_per_symbol]
    _seed: tuple[int, ...] = field(default=(), repr=False)

    @cached_property
    def gram(self) -> Numbers:
        """HᴴH, `[C, 1, tx, tx]`."""
        return self.H.conj().mT @ self.H

    @cached_property
    def matched(self) -> Numbers:
        """Hᴴy, `[C, V, tx]`."""
        return (self.y.conj() @ self.H[:, 0]).conj()

    @cached_property
    def rng(self) -> np.random.Generator:
        """Fixed by the call's seed."""
        return np.random.default_rng(self._seed)


def watched(problem: Problem, watch: Watch) -> Problem:
    y, H, noise, prior = watch.wrap([problem.y, problem.H, problem.noise_var, problem.prior])
    seen = Problem(y, H, noise, watch.free(problem.qam), prior)
    vars(seen)["rng"] = watch.free(problem.rng)
    return seen


def prior_llrs(request: Request, positions: Numbers) -> Numbers:
    """Of a request that has a prior."""
    llr = cast(Rows, request.prior).take(positions)
    check_finite("prior", llr)
    llr = llr if llr.dtype == request.real_dtype else llr.astype(np.float64)
    return np.ascontiguousarray(llr.clip(-PRIOR_LIMIT, PRIOR_LIMIT), request.real_dtype)


def rescale(H: Numbers, y: Numbers, noise: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Bring any finite H [C, rx, tx], y [C, V, rx] and noise [C, V] within single precision.

    The factors are powers of two, so that the other problems of the chunk lose no bit.
    """
    check_finite("H", H)
    check_finite("y", y)
    H, y = (np.ascontiguousarray(array, np.complex128).view(np.float64) for array in (H, y))
    power = -np.frexp(abs(H).max(axis=(1, 2)))[1][:, None]
    with np.errstate(over="ignore"):
        H, y = np.ldexp(H, power[:, None]), np.ldexp(y, power[:, None]).clip(-1e9, 1e9)
        noise = np.ldexp(noise, 2 * power).clip(max=MAX_POWER)
    return H.view(np.complex128), y.view(np.complex128), noise


def _mean_power(array: Numbers) -> Numbers:
    parts = array.reshape(len(array), -1).view(array.real.dtype)
    return 2 * np.vecdot(parts, parts).astype(np.float64) / parts.shape[1]


def make_problem(request: Request, chunk: Chunk) -> Problem:
    """From a chunk one lane wide."""
    positions, dtype = chunk.positions[..., 0], request.dtype
    H = np.ascontiguousarray(request.H.take(chunk.channels[:, 0]), dtype)
    y = np.ascontiguousarray(request.y.take(positions), dtype)
    noise = np.broadcast_to(request.noise(positions), positions.shape)
    with np.errstate(all="ignore"):
        gain, power = _mean_power(H), _mean_power(y)
        in_range = ((gain > MIN_POWER) & (gain < MAX_POWER) & (power < MAX_POWER * gain)).all()
    if not in_range:
        H, y, noise = rescale(H, y, noise)
        H, y = H.astype(dtype), y.astype(dtype)
        gain = _mean_power(H)
        gain[gain == 0] = 1
    scale = (gain**-0.5).astype(request.real_dtype)[:, None, None]
    for array in (H, y):
        array.view(request.real_dtype)[...] *= scale
    floor = np.finfo(dtype).eps ** 2
    noise = (
        (noise.clip(max=MAX_POWER**2) / gain[:, None])
        .clip(floor, MAX_POWER)
        .astype(request.real_dtype)
    )
    seed = (request.seed, request.placement.first_position + int(positions[0, 0]))
    prior = None if request.prior is None else prior_llrs(request, positions)
    return Problem(y, H[:, None], noise, request.qam, prior, seed)


def one_by_one(estimate: Callable[[Problem], Estimate], request: Request, chunk: Chunk) -> Estimate:
    """The means, with a generator for each vector that its identity fixes. H is not shared."""
    whole, means = make_problem(request, chunk), []
    for row, identity in enumerate(
        cast(Numbers, request.placement.identities)[chunk.positions.ravel()]
    ):
        y, H, noise = (own[row : row + 1] for own in (whole.y, whole.H, whole.noise_var))
        means.append(estimate(Problem(y, H, noise, whole.qam, None, (request.seed, identity))).mean)
    return Estimate(np.concatenate(means))
