"""The ways in which the chunks of a request get their beliefs."""

from dataclasses import replace
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers, as_numbers
from mimodet.counting.watch import Watch
from mimodet.engine import ledger
from mimodet.engine.chunks import Chunk, Chunking, numpy_chunking
from mimodet.engine.estimate import check_type
from mimodet.engine.formulas import Formula
from mimodet.engine.precision import beyond_single
from mimodet.engine.problem import Problem, make_problem, one_by_one, watched
from mimodet.engine.request import Request
from mimodet.engine.standard_form import in_standard_form
from mimodet.lanes.batch import Batch, Needs
from mimodet.recording.copies import Copier

DOUBLE = np.dtype(np.complex128)


class Method:
    """`request` is the problem as `fill` expects it, and `needs` the arrays that it uses."""

    may_lack_variance = True

    def __init__(self, detector: Any, request: Request, needs: Needs) -> None:
        self.detector, self.request, self.needs = detector, request, needs

    def chunks(self) -> Chunking:
        return numpy_chunking(self.request)

    def may_block(self) -> bool:
        """Whether a chunk can stay in a kernel for long enough to delay Ctrl-C."""
        return False

    def fill(self, batch: Batch, chunk: Chunk) -> None:
        """Write the beliefs of one chunk."""
        raise NotImplementedError

    def _prepared(self, chunk: Chunk) -> tuple[Request, Chunk]:
        """Where y, H and the noise of a chunk lie, as `detect` is to see them."""
        return self.request, chunk

    def _finish(self, batch: Batch) -> None:
        """What is left to do once `detect` has answered."""

    def doubtful(self, batch: Batch) -> Numbers | None:
        """[groups, run, width] the vectors that `more_exact` must answer again, if any."""
        return None

    def _beyond_single(self, batch: Batch) -> Numbers | None:
        """The vectors whose HᴴH is too ill-conditioned for single precision, if that is in use."""
        is_single = self.request.dtype != DOUBLE and Needs.STATISTICS in self.needs
        return beyond_single(batch) if is_single else None

    def more_exact(self) -> "Method":
        raise NotImplementedError

    def formula(self) -> Formula | None:
        """The multiplications. None if `watch` must count them."""
        return None

    def watch(self, problem: Problem, watch: Watch) -> None:
        """Run the algorithm once more, on arrays that count what is done with them."""
        raise NotImplementedError

    def llr_formula(self) -> Formula:
        """What LLRs add to the work that is watched."""
        return Formula(0, 0)


class Compiled(Method):
    """For our detectors that have a kernel or a PyTorch module."""

    def __init__(self, detector: Any, request: Request, is_standard: bool = False) -> None:
        needs = detector._needs_for(request)
        self.may_lack_variance = Needs.STATISTICS not in needs
        is_changed = Needs.STATISTICS in needs and not is_standard
        super().__init__(detector, in_standard_form(request) if is_changed else request, needs)

    def chunks(self) -> Chunking:
        return self.detector._chunking(self.request)

    def may_block(self) -> bool:
        return self.detector._may_block(self.request)

    def fill(self, batch: Batch, chunk: Chunk) -> None:
        self.detector._fill(batch, self.request, chunk)

    def doubtful(self, batch: Batch) -> Numbers | None:
        return self._beyond_single(batch)

    def more_exact(self) -> Method:
        return Compiled(self.detector, replace(self.request, dtype=DOUBLE), True)

    def formula(self) -> Formula | None:
        return ledger.formula_of(self.detector, self.request)

    def watch(self, problem: Problem, watch: Watch) -> None:
        self.detector._watch(problem, watch)

    def llr_formula(self) -> Formula:
        return self.detector._llr_formula(self.request)


class Batched(Method):
    """For `estimate(problem)`, which gets a whole chunk as NumPy arrays."""

    def __init__(self, detector: Any, request: Request) -> None:
        super().__init__(detector, request, Needs.NOTHING)

    def fill(self, batch: Batch, chunk: Chunk) -> None:
        detector, request = self.detector, self.request
        with ledger.Ledger():  # Detectors that it calls are not the run's own.
            answer = detector.estimate(problem := make_problem(request, chunk))
            if "rng" in vars(problem) and request.placement.identities is not None:
                answer = one_by_one(detector.estimate, request, chunk)
        mean = batch.mean.values[..., 0].view(request.dtype)
        if as_numbers("Estimate.mean", check_type(detector, answer).mean).shape != mean.shape:
            came = np.shape(answer.mean)
            raise ValueError(f"{detector} returned a mean of shape {came}; expected {mean.shape}")
        if answer.llr is not None or answer.done is not False:
            raise ValueError(f"{detector} returned llr or done, which only `detect` may")
        if answer.variance is None and (request.soft or request.prior is not None):
            raise ValueError(f"{detector} returned no variance, which soft=True and priors need")
        variance = np.inf if answer.variance is None else answer.variance
        variance, scale = as_numbers("Estimate.variance", variance).real, request.alphabet.scale
        check_numbers(detector, answer.mean, variance)
        with np.errstate(all="ignore"):
            mean[...] = answer.mean if scale is None else answer.mean / scale
            precision = (1 if request.is_real else 2) / variance
            precision = precision if scale is None else precision * abs(scale) ** 2
            batch.precision.values.reshape(*mean.shape, 2)[...] = precision[..., None]

    def watch(self, problem: Problem, watch: Watch) -> None:
        Copier(watch).instance(self.detector).estimate(watched(problem, watch))


def check_numbers(detector: Any, mean: Numbers, variance: Numbers) -> None:
    if np.isnan(mean).any():
        raise ValueError(f"{detector} returned a mean that contains NaN")
    if not (variance >= 0).all():
        raise ValueError(f"{detector} returned a variance that is negative or NaN")
