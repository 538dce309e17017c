"""The base of all detectors: it checks, scales, chunks and threads, so that they need not."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from mimodet.common.arrays import Numbers
from mimodet.common.tracebacks import UsersFramesOnly
from mimodet.engine.checks import checked_method
from mimodet.engine.chunks import (
    LARGE_BUDGET,
    Chunk,
    Chunking,
    lane_chunking,
    lane_width,
    numpy_chunking,
    repacked,
)
from mimodet.engine.detection import Detection, Response, finished, new_detection, write_answers
from mimodet.engine.estimate import Estimate
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.ledger import Served, counted
from mimodet.engine.loading import borrow_batch, load_statistics
from mimodet.engine.methods import Batched, Compiled, Method
from mimodet.engine.noise import warn_if_ambiguous
from mimodet.engine.plain import named_extras
from mimodet.engine.problem import Problem
from mimodet.engine.replaying import BuiltInReplay
from mimodet.engine.request import Request, make_request
from mimodet.engine.samples import Sample
from mimodet.lanes.batch import Batch, Needs
from mimodet.modulation.constellation import Constellation, Modulation
from mimodet.modulation.qam import square_qam
from mimodet.parts.kinds import is_built_in
from mimodet.parts.revisions import Algorithm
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

    To write one, subclass this and define `detect(self, y, H, noise_var, qam)` for one vector, in
    NumPy. Code that takes a whole batch goes in `estimate(self, problem)` instead.

    Options:
        demapping: LLRs from the best level of each bit value (maxlog) or from all levels (app).
        extrinsic: subtract the prior from the LLRs, as a decoder in a turbo loop needs.
    """

    detect: ClassVar[Callable[..., Any]]
    takes_prior: ClassVar[bool] = False
    soft_revision: ClassVar[int] = 1  # As `revision`, for a change to the LLRs alone.

    # How it answers a request. The class that last defined one of the `_HOOKS` decides.
    _usual_method: ClassVar[Callable[[Any, Request], Method]] = Batched
    _needs: ClassVar[Needs] = Needs.NOTHING
    _spends_per_channel: ClassVar[bool] = False  # Whether a channel's vectors share `batch.spent`.
    _square_only: ClassVar[bool] = False  # Whether all coordinates must have the same levels.

    demapping: Demapping = field(default="maxlog", kw_only=True, repr=False)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        author = next(base for base in cls.__mro__ if vars(base).keys() & _HOOKS)
        if {"detect", "estimate"} <= vars(author).keys():
            raise ValueError(f"{author.__name__} defines both detect and estimate; expected one")
        if "detect" not in vars(author):
            cls._usual_method = staticmethod(Batched if "estimate" in vars(author) else Compiled)
            return
        method = BuiltInReplay.of if is_built_in(author) else checked_method
        cls._usual_method = staticmethod(method)
        cls.takes_prior = "prior" in named_extras(cls)
        if cls.takes_prior and not issubclass(cls, Extrinsic):  # It gets that option.
            cls.__bases__ = (*(base for base in cls.__bases__ if base is not Detector), Extrinsic)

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
        with UsersFramesOnly(), Expecting(lambda: self._jobs(Sample.of(request))):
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
        """The algorithm for a whole batch. Several threads may be in it at once."""
        raise ValueError(
            f"{type(self).__name__} has no detect(y, H, noise_var, qam) or estimate(problem) to "
            "run or to inherit. To build on one of ours, call it, as in mimodet.detector('ep')(...)"
        )

    def multiplications(self, rx: int, tx: int, qam: Modulation) -> tuple[float, float] | None:
        """The real ones per channel and per vector, if you state them. None has them counted."""
        return None

    @counted
    def serve(self, request: Request) -> Served:
        """What a call does once its arguments are checked. Links come in here."""
        self.check(request.rx, request.tx, request.qam)
        if request.prior is not None and not self.takes_prior:
            raise ValueError(f"prior was given, but {self} cannot use one; ep can")
        if request.count == 0:
            return Served(Response(new_detection(request, self._needs), 0.0))
        method = self._method(request)
        found = new_detection(request, method.needs)
        is_counted = Needs.SPENT in method.needs or Needs.CANDIDATES in method.needs
        spent = np.zeros(request.count, np.float32) if is_counted else None
        chunks = method.chunks()
        with serial_blas() if chunks.width == 1 else nullcontext():
            answer = partial(self._answer, method, chunks, found, spent)
            seconds = sum(run_all(answer, len(chunks), method.may_block()))
        found = finished(found, request.alphabet.scale, method.may_lack_variance)
        return Served(Response(found, seconds), method, spent)

    def _answer(
        self, method: Method, chunks: Chunking, found: Detection, spent: Numbers | None, number: int
    ) -> float:
        """Write one chunk's part of the results. Returns the seconds that it took."""
        start, chunk = working_time(), chunks[number]
        is_exact, is_extrinsic = self.demapping == "app", getattr(self, "extrinsic", False)
        while True:
            with borrow_batch(method.request, chunk, method.needs) as batch:
                method.fill(batch, chunk)
                check_wanted()
                write_answers(found, batch, method.request, chunk, is_exact, is_extrinsic)
                if spent is not None and batch.spent.shape[0]:
                    spent[chunk.positions] = batch.spent.values
                doubtful = method.doubtful(batch)
            if doubtful is None:
                return working_time() - start
            method, chunk = method.more_exact(), repacked(chunk, doubtful)

    # What follows is for our own detectors, whose methods call it.

    def _method(self, request: Request) -> Method:
        return type(self)._usual_method(self, request)

    def _needs_for(self, request: Request) -> Needs:
        return self._needs

    def _jobs(self, sample: Sample) -> list[Job]:
        """The kernels that write the answers do not depend on the detector's own."""
        if hasattr(self, "detect"):  # Any recording serves to compile the replay.
            return [partial(sample.detect, detector) for detector in (_Idle(), _Silent())]
        return []

    def _chunking(self, request: Request) -> Chunking:
        return numpy_chunking(request)

    def _may_block(self, request: Request) -> bool:
        return False

    def _formula(self, steps: Steps) -> Formula | None:
        """The multiplications of a kernel."""
        return None

    def _llr_formula(self, request: Request) -> Formula:
        """Those that are spent outside the code that is recorded or watched."""
        return Formula(0, 0)

    def _parameter_count(self, rx: int, tx: int, qam: Modulation) -> int | None:
        return None

    def _parameters(self, request: Request) -> dict[str, Numbers]:
        """A network's weights, which `detect` gets as `parameters`."""
        return {}

    def _seen(self, request: Request) -> Request:
        """With the size that `_prepared` gives its chunks."""
        return request

    def _prepared(self, request: Request, chunk: Chunk) -> tuple[Request, Chunk]:
        return request, chunk

    def _finish(self, batch: Batch, request: Request) -> None:
        """Complete the beliefs that `detect` has given."""


_HOOKS = {"detect", "estimate", "_fill"}


@dataclass(frozen=True)
class Extrinsic(Detector):
    """For detectors that take priors."""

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
            return super()._jobs(sample)
        idle = _Idle(self._doubles_lanes)
        return [partial(sample.detect, own) for own in (idle, self)]

    def _may_block(self, request: Request) -> bool:
        operations = request.count * request.tx**2 * (request.rx + request.tx)
        return Needs.CANDIDATES in self._needs or operations > 1e7

    def _width(self, request: Request) -> int:
        width = lane_width(request)
        return 2 * width if self._doubles_lanes and request.tx <= 2 else width

    def _chunking(self, request: Request) -> Chunking:
        operations = request.count * (request.tx + 2) ** 2 * (request.rx + request.tx)
        is_heavy = operations > _FEW_OPERATIONS or Needs.CANDIDATES in self._needs
        cut = partial(lane_chunking, request, self._width(request), is_heavy, request.tx**2)
        # Uneven work shares out best in small chunks, and a channel's vectors must fit the cache.
        may_be_large = Needs.CANDIDATES not in self._needs and request.sharing == 1
        return cut(budget=LARGE_BUDGET) if request.tx >= 32 and may_be_large else cut()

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


@dataclass(frozen=True)
class _Silent(Extrinsic):
    """For compiling the replay."""

    def detect(self, y: Any, H: Any, noise_var: Any, qam: Modulation, prior: Any) -> Estimate:
        return Estimate(H[0], noise_var)
