"""Answering a request by replaying the recording of a detector's `detect`."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.chunks import Chunk, Chunking, lane_chunking, lane_width
from mimodet.engine.formulas import Formula
from mimodet.engine.ledger import Same
from mimodet.engine.loading import lane_prior, load_signal, load_statistics
from mimodet.engine.methods import DOUBLE, Method
from mimodet.engine.plain import Plain
from mimodet.engine.randomness import KINDS, draw
from mimodet.engine.recording import Form, Recording, record
from mimodet.engine.request import Request
from mimodet.engine.standard_form import in_standard_form, standard_modulation
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.memory import LaneArray, full_width
from mimodet.recording.replay import replay
from mimodet.recording.stand_ins import Obstacle
from mimodet.recording.tape import FEWER_ITERATIONS

_MANY_VECTORS = 128  # On one channel. From here on, the lanes are filled from one channel.
_HEAVY_WORK = 6e6  # Multiplications below which a second thread does not pay for its waking.
_LONG_WORK = 4e7  # Multiplications that may delay Ctrl-C by a millisecond or more.


class Recent:
    """A cache of the most recently used values, for keys that do not tell how to make them."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, OrderedDict[Hashable, Any]()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
                if len(self._values) > self._size:
                    self._values.popitem(last=False)
            self._values.move_to_end(key)
            return self._values[key]


_recordings, _numbers = Recent(256), Recent(64)


def form_of(request: Request) -> Form:
    width, is_one_noise = lane_width(request), isinstance(request.noise_var, np.ndarray)
    return Form(width, width > 1 and request.sharing >= _MANY_VECTORS and is_one_noise)


def kind_of_problem(request: Request) -> Hashable:
    """What a recording depends on, beside the detector and the form."""
    return request.rx, request.tx, request.qam, request.soft, request.prior is None, request.dtype


class Replay(Method):
    """`identity` tells detectors apart whose code or options differ."""

    is_users = True

    def __init__(self, detector: Any, request: Request, identity: Hashable, form: Form) -> None:
        self.detector, self.request, self.identity, self.form = detector, request, identity, form
        seen, parameters = self._seen(), self._parameters()
        shapes = {name: values.shape for name, values in parameters.items()}

        def attempt() -> Recording | Obstacle:
            try:
                return record(detector, seen, form, shapes, self.is_users)
            except Obstacle as obstacle:
                return obstacle.with_traceback(None)

        found = _recordings.get((identity, kind_of_problem(seen), form, *shapes.values()), attempt)
        if isinstance(found, Obstacle):
            raise found.with_traceback(None)
        self.recording: Recording = found
        numbers = partial(found.program.numbers, parameters.values(), request.real_dtype)
        self._numbers = _numbers.get((found, Same(detector) if parameters else None), numbers)
        self.needs = found.needs | self._further_needs()

    def _seen(self) -> Request:
        """The request as `detect` sees it."""
        return self.request

    def _parameters(self) -> dict[str, Numbers]:
        return {}

    def _further_needs(self) -> Needs:
        return Needs.NOTHING

    def _work(self) -> float:
        counts, request = self.recording.multiplications, self.request
        return counts.per_channel * request.channels + counts.per_vector[-1] * request.count

    def chunks(self) -> Chunking:
        request, arrays = self.request, self.recording.program.arrays
        rows = request.tx * (Needs.STATISTICS in self.needs) + request.rx * ("H" in arrays)
        vector = sum(self.recording.draws.values()) // 2
        form, is_heavy, channel = self.form, self._work() > _HEAVY_WORK, rows * request.tx
        return lane_chunking(request, form.width, is_heavy, channel, vector, form.shares_channel)

    def may_block(self) -> bool:
        return self._work() > _LONG_WORK

    def fill(self, batch: Batch, chunk: Chunk) -> None:
        recording = self.recording
        if not recording.has_fallen_short:
            arrays = {name: getattr(batch, name) for name in recording.outputs}
            replay(recording.program, self._numbers, arrays | self._inputs(batch, chunk))
            if "spent" not in arrays:
                return self._finish(batch)
            endings = batch.spent.values.astype(int)
            if endings.max() < self.form.most_answers:
                batch.spent.values[...] = recording.multiplications.per_vector[endings]
                return self._finish(batch)
            recording.has_fallen_short = True
        return self._longer().fill(batch, chunk)

    def _inputs(self, batch: Batch, chunk: Chunk) -> dict[str, LaneArray]:
        names, has_statistics = self.recording.program.arrays, batch.gram.shape[0] > 0
        signal, arrays = self._prepared(chunk), {}
        if "H" in names or "y" in names or not has_statistics:
            arrays = load_signal(*signal, "matched" in names and not has_statistics)
        if has_statistics:
            load_statistics(batch, *signal)
            arrays |= {"gram": batch.gram, "matched": batch.matched, "noise": batch.noise}
        if "prior" in names:
            arrays["prior"] = lane_prior(self.request, chunk)
        for kind in names.keys() & KINDS:
            count = self.recording.draws[kind]
            arrays[kind] = draw(kind, count, batch.key, batch.position, batch.mean.dtype)
        return arrays

    def _longer(self) -> Method:
        """For vectors that have not ended by the last answer that was recorded."""
        form = self.form._replace(most_answers=4 * self.form.most_answers)
        with suppress(Obstacle):
            longer = type(self)(self.detector, self.request, self.identity, form)
            if longer.needs == self.needs:
                return longer
        return self._plain()

    def _plain(self) -> Method:
        needs = self.needs & (Needs.WORK | Needs.LLR | Needs.ESTIMATE)
        return Plain(self.detector, self.request, needs)

    def doubtful(self, batch: Batch) -> Numbers | None:
        is_doubtful = batch.unsure.values > 0
        if (blurred := self._beyond_single(batch)) is not None:
            is_doubtful |= blurred
        return is_doubtful if is_doubtful.any() else None

    def more_exact(self) -> Method:
        """Double precision, then also LU in place of Cholesky, and then the plain code."""
        if not self.form.is_definite:
            return self._plain()
        width = min(self.form.width, full_width(DOUBLE))
        form = Form(width, is_definite=self.request.dtype != DOUBLE)
        return type(self)(self.detector, replace(self.request, dtype=DOUBLE), self.identity, form)

    def formula(self) -> Formula:
        counts = self.recording.multiplications
        varies = "spent" in self.recording.outputs
        return Formula(counts.per_channel, 0 if varies else counts.per_vector[0])


class _BuiltIn(Method):
    """Lets one of our detectors prepare its chunks and complete its beliefs."""

    may_lack_variance = False

    def _prepared(self, chunk: Chunk) -> tuple[Request, Chunk]:
        return self.detector._prepared(self.request, chunk)

    def _finish(self, batch: Batch) -> None:
        self.detector._finish(batch, self.request)


class BuiltInReplay(_BuiltIn, Replay):
    """Ours are tested, and allow for rounding themselves. They get the standard form."""

    is_users = False

    @classmethod
    def of(cls, detector: Any, request: Request) -> Method:
        request = in_standard_form(request)
        if request.alphabet.scale is not None:
            request = standard_modulation(request)
        try:
            return cls(detector, request, detector, form_of(request))
        except Obstacle as obstacle:
            if obstacle.advice != FEWER_ITERATIONS:
                raise
            return _BuiltInPlain(detector, request, detector._needs_for(request))

    def _seen(self) -> Request:
        return self.detector._seen(self.request)

    def _parameters(self) -> dict[str, Numbers]:
        return self.detector._parameters(self.request)

    def _further_needs(self) -> Needs:
        return self.detector._needs_for(self.request)

    def _plain(self) -> Method:
        return _BuiltInPlain(self.detector, self.request, self.needs)

    def doubtful(self, batch: Batch) -> Numbers | None:
        return self._beyond_single(batch)

    def formula(self) -> Formula:
        return super().formula().plus(*self.detector._llr_formula(self.request))


class _BuiltInPlain(_BuiltIn, Plain):
    """For so many iterations that a recording would be too long."""

    def fill(self, batch: Batch, chunk: Chunk) -> None:
        if batch.gram.shape[0]:
            load_statistics(batch, self.request, chunk)
        super().fill(batch, chunk)


def fill_by(detector: Any, batch: Batch, request: Request, chunk: Chunk) -> None:
    """Load a kernel's batch, and write the beliefs of one of our recorded detectors into it."""
    BuiltInReplay(detector, request, detector, Form(batch.width)).fill(batch, chunk)
