"""The multiplications of all detector calls in a piece of work, by formula or by watching."""

import math
import sys
from collections.abc import Callable
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache, wraps
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers, returned
from mimodet.counting.watch import Watch
from mimodet.engine.chunks import Chunk
from mimodet.engine.detection import Response
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.problem import Problem, make_problem
from mimodet.engine.request import Request
from mimodet.modulation.alphabet import Alphabet
from mimodet.parts.source import digest
from mimodet.recording.stand_ins import Obstacle

_SAMPLES, _MOST_SHARED = 8, 4  # Channels that are watched, and the vectors on each.
_MOST_CALLS = 10_000  # Watching one takes about 20 µs.

current: ContextVar["Ledger | None"] = ContextVar("ledger", default=None)


@dataclass(frozen=True)
class Spent:
    """Sums over the vectors that were counted."""

    vectors: int = 0
    channels: float = 0.0
    on_vectors: float = 0.0
    on_channels: float = 0.0
    variance: float = 0.0  # Of the two together.
    uncounted: str = ""  # What stands in the way of a number.

    def __add__(self, other: "Spent") -> "Spent":
        return Spent(
            self.vectors + other.vectors,
            self.channels + other.channels,
            self.on_vectors + other.on_vectors,
            self.on_channels + other.on_channels,
            self.variance + other.variance,
            self.uncounted or other.uncounted,
        )

    @property
    def is_known(self) -> bool:
        return self.vectors > 0 and not self.uncounted

    def interval(self, deviations: float) -> tuple[float, float, float]:
        """The multiplications per vector, and their ends."""
        mean = (self.on_vectors + self.on_channels) / self.vectors
        factor = math.exp(deviations * math.sqrt(self.variance) / self.vectors / (mean or 1))
        return mean, mean / factor, mean * factor


class Same:
    """A key for this very object. Options may be unhashable, and equal ones hide new weights."""

    def __init__(self, detector: Any) -> None:
        self.detector = detector

    def __hash__(self) -> int:
        return id(self.detector)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Same) and self.detector is other.detector


class Ledger:
    """Detectors report to it inside a `with` block. Those that are watched run again in `close`.

    Unless it `samples`, a count that would need a new sample is left out. After `most_calls` of
    NumPy, two samples must do.
    """

    def __init__(self, samples: bool = True, most_calls: float = _MOST_CALLS) -> None:
        self._samples, self._most_calls, self._sharing = samples, most_calls, 0
        self._sums = [0.0, 0.0, 0.0]  # On vectors, on channels, and the variance.
        self._to_watch: dict[Any, tuple[Any, int, int]] = {}

    def __enter__(self) -> "Ledger":
        self._token = current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        current.reset(self._token)

    def add(self, method: Any, work: Any, spent: Numbers | None) -> None:
        detector, request = method.detector, method.request
        self._sharing = self._sharing or request.sharing
        stated = _stated(detector, request)
        if (formula := stated or method.formula()) is None:
            form = Same(detector), request.rx, request.tx, request.qam
            key = *form, request.soft, request.prior is None, min(request.sharing, _MOST_SHARED)
            first, vectors, channels = self._to_watch.get(key, (method, 0, 0))
            self._to_watch[key] = first, vectors + request.count, channels + request.channels
            return
        self._sums[0] += formula.vector * request.count
        self._sums[1] += formula.channel * request.channels
        if formula.work:
            spent = formula.work * work.ravel() + (0 if spent is None else spent)
        if spent is not None and spent.any() and not stated:
            spent = spent.astype(float)
            share = request.sharing if detector._spends_per_channel else 1
            total = spent.sum()
            self._sums[detector._spends_per_channel] += total / share
            self._sums[2] += max(spent @ spent - total**2 / len(spent), 0) / share

    def close(self, vectors: int) -> Spent:
        """For work in which a link sent so many vectors."""
        on_vectors, on_channels, variance = map(float, self._sums)
        for form, (method, count, channels) in self._to_watch.items():
            key = digest(method.detector), *form  # Code that it calls may have been edited.
            if key not in _SETTLED and not self._samples:
                return Spent()
            if isinstance(found := _watched(key, method, self._most_calls), str):
                return Spent(uncounted=found)
            found = found + method.llr_formula()[:2]
            totals = found @ [channels, count]
            each_channel = min(max(float(found[:, 0].mean()), 0.0), float(totals.mean()) / channels)
            on_channels += each_channel * channels
            on_vectors += float(totals.mean()) - each_channel * channels
            # Student's t for the usual sample is 1.2 times the normal's quantile.
            variance += 1.2**2 * float(totals.var()) / max(len(totals) - 1, 1)
        return Spent(vectors, vectors / (self._sharing or 1), on_vectors, on_channels, variance)


class Served(NamedTuple):
    """A response, and what a ledger must know of it."""

    response: Response
    method: Any = None
    spent: Numbers | None = None  # For each vector, the multiplications that depend on the data.


def counted(serve: Callable[[Any, Request], Served]) -> Callable[[Any, Request], Response]:
    """Reports each call to the ledger, if one is open."""

    @wraps(serve)
    def serve_and_report(detector: Any, request: Request) -> Response:
        response, method, spent = serve(detector, request)
        if method and (ledger := current.get()):
            ledger.add(method, response.found.work, spent)
        return response

    return serve_and_report


def _stated(detector: Any, request: Request) -> Formula | None:
    if not callable(detector.multiplications):  # An option may have this name.
        return None
    if (stated := detector.multiplications(request.rx, request.tx, request.qam)) is None:
        return None
    return Formula(*returned(detector, "multiplications", stated, (2,), float, least=0).tolist())


def formula_of(detector: Any, request: Request) -> Formula | None:
    """That of a kernel."""
    return _formula(Same(detector), request.rx, request.alphabet, request.soft)


@lru_cache(maxsize=256)
def _formula(same: Same, rx: int, alphabet: Alphabet, soft: bool) -> Formula | None:
    return same.detector._formula(Steps(rx, alphabet, soft))


_SETTLED: dict[Any, Numbers | str] = {}  # What other data would not change.


def _watched(key: Any, method: Any, most_calls: float) -> Numbers | str:
    """[samples, 2] the work per channel and per vector, or what cannot be counted."""
    if key in _SETTLED:
        return _SETTLED[key]
    request, vectors, totals, calls = method.request, np.arange(key[-1]), [], 0
    try:
        for channel in range(min(request.channels, _SAMPLES)):
            positions = request.positions(np.full(len(vectors), channel), vectors)
            problem = make_problem(request, Chunk(np.array([[channel]]), positions[None, :, None]))
            watch = _watch(method, problem)
            totals.append(watch.total)
            calls += watch.calls
            if channel == 0:  # A channel's share shows when its vectors come twice.
                per_channel = 2 * watch.total - _watch(method, _repeated(problem, 2)).total
            if not (watch.varies or channel) or (channel and calls > most_calls):
                break
    except Obstacle as cause:
        return str(cause)
    except Exception as error:  # It has run on plain arrays, so the watch is at fault.
        return f"code that cannot be watched ({type(error).__name__}: {error})"
    found = np.array([[per_channel, (total - per_channel) / len(vectors)] for total in totals])
    if not (watch.varies or channel):
        if len(_SETTLED) > 1024:
            _SETTLED.clear()
        _SETTLED[key] = found
    return found


def _watch(method: Any, problem: Problem) -> Watch:
    watch = Watch()
    with _with_torch(watch), np.errstate(all="ignore"):
        method.watch(_repeated(problem, 1), watch)
    return watch


def _repeated(problem: Problem, times: int) -> Problem:
    """A copy with its vectors so many times."""
    names = "y", "noise_var", *["prior"] * (problem.prior is not None)
    arrays: Any = {name: np.concatenate([getattr(problem, name)] * times, 1) for name in names}
    return replace(problem, H=problem.H.copy(), **arrays)


def _with_torch(watch: Watch) -> Any:
    if not hasattr(sys.modules.get("torch"), "overrides"):
        return nullcontext()
    from mimodet.counting.tensors import watching_torch

    return watching_torch(watch)
