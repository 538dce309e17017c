"""The base of all detectors: it checks, scales, chunks and threads, so that they need not."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from mimodet.common.arrays import Numbers, as_numbers
from mimodet.counting.watch import Watch
from mimodet.engine import ledger
from mimodet.engine.chunks import Chunk, Chunking
from mimodet.engine.detection import (
    UNKNOWN_VARIANCE,
    Detection,
    Response,
    in_given_scale,
    new_detection,
    write_answers,
)
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.loading import borrow_batch, load_statistics
from mimodet.engine.noise import warn_if_ambiguous
from mimodet.engine.precision import beyond_single
from mimodet.engine.problem import Estimate, Problem, make_problem, one_by_one, watched
from mimodet.engine.request import Request, make_request
from mimodet.engine.samples import Sample
from mimodet.engine.standard_form import in_standard_form
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.memory import full_width
from mimodet.modulation.constellation import Constellation, Modulation
from mimodet.modulation.qam import square_qam
from mimodet.parts.kinds import is_built_in
from mimodet.parts.revisions import Algorithm
from mimodet.recording.copies import Copier
from mimodet.runtime.ahead import Expecting, Job
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.clock import working_time
from mimodet.runtime.stopping import check_wanted
from mimodet.runtime.threads import run_all

Demapping = Literal["maxlog", "app"]

_FEW_OPERATIONS = 3e6  # They take about a millisecond, which a second thread did not shorten.


class BudgetWarning(UserWarning):
    """A search ran out of its budget, so that some answers may not be the best ones."""


@dataclass(frozen=True)
class Detector(Algorithm):
    """A detector is a frozen dataclass whose fields are its options.

    To write one in NumPy, subclass this and define `estimate`.

    Options:
        demapping: LLRs from the best level of each bit value (maxlog) or from all levels (app).
    """

    takes_prior: ClassVar[bool] = False
    soft_revision: ClassVar[int] = 1  # As `revision`, for a change to the LLRs alone.

    _needs: ClassVar[Needs] = Needs.NOTHING
    _spends_per_channel: ClassVar[bool] = False  # Whether a channel's vectors share `batch.spent`.
    _square_only: ClassVar[bool] = False  # Whether all coordinates must have the same levels.

    demapping: Demapping = field(default="maxlog", kw_only=True, repr=False)

    def __call__(
        self,
        y: ArrayLike,
        H: ArrayLike,
        noise_var: ArrayLike,
        qam: Constellation | Sequence[Constellation],
        *,
        soft: bool = False,
        prior: ArrayLike | None = None,
        seed: int | None = None,
    ) -> Detection:
        """Detect x in y = Hx + n.

        y is `[..., rx]` and H `[..., rx, tx]`; their leading axes broadcast. `noise_var` is the
        variance of one antenna's complex noise: a scalar, `[...]` for one per vector, or
        `[..., rx]`, with as many axes as y, for one per antenna. `qam` is a constellation, or a
        list with one for each stream. `soft` asks for LLRs, and `prior` holds LLRs
        `[..., tx, bits_per_symbol]`. `seed` fixes a random detector.
        """
        request = make_request(y, H, noise_var, qam, soft, prior, seed)
        warn_if_ambiguous(noise_var, request.shape, request.rx)
        found = self.serve(request).found
        if found.cut_short is not None and found.cut_short.any():
            count = f"{found.cut_short.sum():,} of {found.cut_short.size:,}"
            message = f"{self} ran out of its budget on {count} vectors; see `cut_short`"
            warnings.warn(message, BudgetWarning, stacklevel=2)
        return found

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        """Raise ValueError for a size or a constellation that this detector cannot serve."""
        if self._square_only:
            square_qam(self.name, qam)

    def estimate(self, problem: Problem) -> Estimate:
        """The algorithm of a NumPy detector. Several threads may be in it at once."""
        raise ValueError(f"{type(self).__name__} does not define estimate(problem)")

    def multiplications(self, rx: int, tx: int, qam: Modulation) -> tuple[float, float] | None:
        """The real ones per channel and per vector, if you state them. None has them counted."""
        return None

    def _formula(self, steps: Steps) -> Formula | None:
        """None if they are counted by `_watch`."""
        return None

    def _watch(self, problem: Problem, watch: Watch) -> None:
        """Run the algorithm once more, on arrays that count what is done with them."""
        copier = Copier(watch)
        copier.instance(self).estimate(watched(problem, watch, copier))

    def _llr_formula(self, steps: Steps, qam: Modulation) -> Formula:
        """What LLRs add to that."""
        return Formula(0, 0)

    def _parameter_count(self, rx: int, tx: int, qam: Modulation) -> int | None:
        return None

    def serve(self, request: Request) -> Response:
        """What a call does once its arguments are checked. Links come in here."""
        self.check(request.rx, request.tx, request.qam)
        if request.prior is not None and not self.takes_prior:
            raise ValueError(f"prior was given, but {self} cannot use one; ep can")
        found = new_detection(request, self._needs)
        if request.count == 0:
            return Response(found, 0.0)
        needs, scale = self._needs_for(request), request.alphabet.scale
        if Needs.STATISTICS in needs:
            request = in_standard_form(request)
        chunks, book = self._chunking(request), ledger.current.get()
        is_counted = book is not None and (Needs.SPENT in needs or Needs.CANDIDATES in needs)
        spent = np.zeros(request.count, np.float32) if is_counted else None

        def answer(request: Request, chunk: Chunk) -> Chunk | None:
            """Returns what must be done again in double precision."""
            with borrow_batch(request, chunk, needs) as batch:
                self._fill(batch, request, chunk)
                check_wanted()
                extrinsic = isinstance(self, Extrinsic) and self.extrinsic
                write_answers(found, batch, request, chunk, self.demapping == "app", extrinsic)
                if spent is not None:
                    spent[chunk.positions] = batch.spent.values
                is_single = request.dtype.itemsize == 8 and Needs.STATISTICS in needs
                return beyond_single(batch, chunk) if is_single else None

        def detect(number: int) -> float:
            start = working_time()
            if again := answer(request, chunks[number]):
                answer(replace(request, dtype=np.dtype(np.complex128)), again)
            return working_time() - start

        def jobs() -> list[Job]:
            return self._jobs(Sample.of(request))

        with Expecting(jobs), serial_blas() if chunks.width == 1 else nullcontext():
            seconds = sum(run_all(detect, len(chunks), self._may_block(request)))
        if book is not None:
            book.add(self, request, found.work, spent)
        if Needs.STATISTICS not in needs and _is_unknown(found.variance):
            found = replace(found, variance=None)
        return Response(found if scale is None else in_given_scale(found, scale), seconds)

    def _may_block(self, request: Request) -> bool:
        """Whether a chunk can stay in a kernel for long enough to delay Ctrl-C."""
        return False

    def _needs_for(self, request: Request) -> Needs:
        return self._needs

    def _chunking(self, request: Request) -> Chunking:
        item = request.dtype.itemsize
        channel_bytes = request.tx * (request.rx + request.tx) * item
        return Chunking(request, 1, channel_bytes, _vector_bytes(request), 1 << 22)

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        """Write the beliefs of one chunk."""
        with ledger.Ledger():  # Detectors that it calls are not the run's own.
            answer = self.estimate(problem := make_problem(request, chunk))
            if "rng" in vars(problem) and request.placement.identities is not None:
                answer = one_by_one(self.estimate, request, chunk)
        if not isinstance(answer, Estimate):
            raise ValueError(f"{self} returned {type(answer).__name__}; expected an Estimate")
        mean = batch.mean.values[..., 0].view(request.dtype)
        if as_numbers("Estimate.mean", answer.mean).shape != mean.shape:
            came = np.shape(answer.mean)
            raise ValueError(f"{self} returned a mean of shape {came}; expected {mean.shape}")
        if np.isnan(answer.mean).any():
            raise ValueError(f"{self} returned a mean that contains NaN")
        if answer.variance is None and (request.soft or request.prior is not None):
            raise ValueError(f"{self} returned no variance, which soft=True and priors need")
        variance = as_numbers(
            "Estimate.variance", np.inf if answer.variance is None else answer.variance
        )
        if not (variance.real >= 0).all():
            raise ValueError(f"{self} returned a variance that is negative or NaN")
        scale = request.alphabet.scale
        with np.errstate(all="ignore"):
            mean[...] = answer.mean if scale is None else answer.mean / scale
            precision = (1 if request.is_real else 2) / variance.real
            precision = precision if scale is None else precision * abs(scale) ** 2
            batch.precision.values.reshape(*mean.shape, 2)[...] = precision[..., None]
        if Needs.WORK in self._needs:
            batch.work.values[..., 0] = answer.work


def _is_unknown(variance: Numbers | None) -> bool:
    return variance is None or variance.min() > UNKNOWN_VARIANCE / 2


def _vector_bytes(request: Request) -> int:
    has_logits = request.soft or request.prior is not None
    numbers = request.rx + request.tx * (6 + has_logits * request.alphabet.most_levels)
    return numbers * request.dtype.itemsize


@dataclass(frozen=True)
class Extrinsic(Detector):
    """For detectors that take priors.

    Options:
        extrinsic: subtract the prior from the LLRs, as a decoder in a turbo loop needs.
    """

    takes_prior: ClassVar[bool] = True

    extrinsic: bool = field(default=False, kw_only=True, repr=False)


@dataclass(frozen=True)
class LaneDetector(Detector):
    """A detector whose algorithm is a kernel over a Batch."""

    _needs: ClassVar[Needs] = Needs.STATISTICS
    # With one or two streams, loops and calls outweigh the arithmetic. Two registers of lanes then
    # save a quarter, at the price of compiling the kernels once more.
    _doubles_lanes: ClassVar[bool] = False

    def _detect(self, batch: Batch) -> None:
        raise NotImplementedError

    def _jobs(self, sample: Sample) -> list[Job]:
        """The kernels that write the answers do not depend on the detector's own."""
        if not is_built_in(type(self)):
            return []
        idle = _Idle(self._doubles_lanes)
        return [partial(sample.detect, own) for own in (idle, self)]

    def _may_block(self, request: Request) -> bool:
        operations = request.count * request.tx**2 * (request.rx + request.tx)
        return Needs.CANDIDATES in self._needs or operations > 1e7

    def _width(self, request: Request) -> int:
        """Full lanes, unless matrices are too large for the cache or too few to fill them."""
        large = request.tx > 320 or (request.tx >= 96 and request.placement.usual_count <= 4)
        is_double = self._doubles_lanes and request.tx <= 2
        return 1 if large else full_width(request.dtype) * (1 + is_double)

    def _chunking(self, request: Request) -> Chunking:
        channel_bytes = request.tx**2 * request.dtype.itemsize
        operations = request.count * (request.tx + 2) ** 2 * (request.rx + request.tx)
        is_heavy = operations > _FEW_OPERATIONS or Needs.CANDIDATES in self._needs
        sizes = self._width(request), channel_bytes, _vector_bytes(request), 1 << 22
        return Chunking(request, *sizes, is_heavy)

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        load_statistics(batch, request, chunk)
        self._detect(batch)


@dataclass(frozen=True)
class _Idle(LaneDetector, Extrinsic):
    """For compiling what comes after a detector's kernel."""

    is_double: bool = False

    @property
    def _doubles_lanes(self) -> bool:  # type: ignore[override]
        return self.is_double

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        for array in (batch.gram, batch.mean, batch.precision, batch.noise):
            array.values[...] = 1
