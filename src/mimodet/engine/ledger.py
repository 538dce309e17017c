"""The multiplications of all detector calls in a piece of work, by formula or by watching."""

import math
import sys
from collections.abc import Callable
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers, returned
from mimodet.counting.watch import Uncounted, Watch
from mimodet.engine.chunks import Chunk
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.problem import Problem, make_problem
from mimodet.engine.request import Request
from mimodet.modulation.alphabet import Alphabet
from mimodet.modulation.constellation import Modulation

_SAMPLES, _MOST_SHARED = 8, 4  # Channels that are watched, and the vectors on each.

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


class _Same:
    """A key for this very object. Options may be unhashable, and equal ones hide new weights."""

    def __init__(self, detector: Any) -> None:
        self.detector = detector

    def __hash__(self) -> int:
        return id(self.detector)

    def __eq__(self, other: Any) -> bool:
        return self.detector is other.detector


class Ledger:
    """Detectors report to it inside a `with` block. Those that are watched run again in `close`.

    Unless it `samples`, a count that would need a new sample is left out.
    """

    def __init__(self, samples: bool = True) -> None:
        self._samples, self._sharing = samples, 0
        self._sums = [0.0, 0.0, 0.0]  # On vectors, on channels, and the variance.
        self._to_watch: dict[Any, tuple[Request, int, int]] = {}

    def __enter__(self) -> "Ledger":
        self._token = current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        current.reset(self._token)

    def add(self, detector: Any, request: Request, work: Any, spent: Numbers | None) -> None:
        self._sharing = self._sharing or request.sharing
        form = _Same(detector), request.rx, request.qam, request.alphabet, request.soft
        if (formula := _formula(*form)) is None:
            key = *form, request.prior is None, min(request.sharing, _MOST_SHARED)
            first, vectors, channels = self._to_watch.get(key, (request, 0, 0))
            self._to_watch[key] = first, vectors + request.count, channels + request.channels
            return
        self._sums[0] += formula.vector * request.count
        self._sums[1] += formula.channel * request.channels
        if formula.work:
            spent = formula.work * work.ravel() + (0 if spent is None else spent)
        if spent is not None and spent.any():
            spent, share = (
                spent.astype(float),
                request.sharing if detector._spends_per_channel else 1,
            )
            total = spent.sum()
            self._sums[detector._spends_per_channel] += total / share
            self._sums[2] += max(spent @ spent - total**2 / len(spent), 0) / share

    def close(self, vectors: int) -> Spent:
        """For work in which a link sent so many vectors."""
        on_vectors, on_channels, variance = map(float, self._sums)
        for key, (request, count, channels) in self._to_watch.items():
            if key not in _SETTLED and not self._samples:
                return Spent()
            if isinstance(found := _watched(key, request), str):
                return Spent(uncounted=found)
            found = found + key[0].detector._llr_formula(Steps(key[1], *key[3:5]), key[2])[:2]
            totals = found @ [channels, count]
            each_channel = min(max(float(found[:, 0].mean()), 0.0), float(totals.mean()) / channels)
            on_channels += each_channel * channels
            on_vectors += float(totals.mean()) - each_channel * channels
            # Student's t for the usual sample is 1.2 times the normal's quantile.
            variance += 1.2**2 * float(totals.var()) / max(len(totals) - 1, 1)
        return Spent(vectors, vectors / (self._sharing or 1), on_vectors, on_channels, variance)


@lru_cache(maxsize=256)
def _formula(same: _Same, rx: int, qam: Modulation, alphabet: Alphabet, soft: bool) -> Any:
    detector = same.detector
    steps, own = Steps(rx, alphabet, soft), detector.multiplications
    if callable(own) and (stated := own(rx, steps.tx, qam)) is not None:
        return Formula(
            *returned(detector, "multiplications", stated, (2,), float, least=0).tolist()
        )
    return detector._formula(steps)


_SETTLED: dict[Any, Numbers | str] = {}  # What other data would not change.


def _watched(key: Any, request: Request) -> Numbers | str:
    """[samples, 2] the work per channel and per vector, or what cannot be counted."""
    if key in _SETTLED:
        return _SETTLED[key]
    found, vectors = [], np.arange(key[-1])
    for channel in range(min(request.channels, _SAMPLES)):
        positions = request.positions(np.full(len(vectors), channel), vectors)
        problem = make_problem(request, Chunk(np.array([[channel]]), positions[None, :, None]))
        try:
            costs, varies = _split(key[0].detector._watch, problem)
        except Uncounted as cause:
            return str(cause)
        except Exception as error:  # It has run on plain arrays, so the watch is at fault.
            return f"code that cannot be watched ({type(error).__name__}: {error})"
        found.append(costs)
        if not (varies or channel):
            if len(_SETTLED) > 1024:
                _SETTLED.clear()
            _SETTLED[key] = np.array(found)
            break
    return np.array(found)


def _split(run: Callable[[Problem, Watch], None], problem: Problem) -> tuple[list[float], bool]:
    """By how much the count grows if the channel comes twice, and if its vectors do."""
    totals, varies = [], False
    for axis in (None, 0, 1):
        arrays: dict[str, Any] = {
            name: np.concatenate([own] * (1 + is_twice), axis or 0)
            for name in ("y", "H", "noise_var", "prior")
            if (own := getattr(problem, name)) is not None
            for is_twice in [axis == 0 or (axis == 1 and name != "H")]
        }
        watch = Watch()
        with _with_torch(watch), np.errstate(all="ignore"):
            run(replace(problem, **arrays), watch)
        totals.append(watch.total)
        varies |= watch.varies
    once, channels, vectors = totals
    return [channels - vectors, (vectors - once) / problem.y.shape[1]], varies


def _with_torch(watch: Watch) -> Any:
    if not hasattr(sys.modules.get("torch"), "overrides"):
        return nullcontext()
    from mimodet.counting.tensors import watching_torch

    return watching_torch(watch)
