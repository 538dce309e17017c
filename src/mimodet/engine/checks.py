"""Choosing how a user's `detect` runs, so that the answers are always those of the plain function.

A replay is chosen only if the code can be recorded, and if it agrees with the plain function on a
few of the request's own vectors. That is tried once for each point of a simulation, and in direct
calls once for each step of 3 dB in the SNR.
"""

import itertools
import time
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.common.tracebacks import users_line
from mimodet.counting.watch import Watch
from mimodet.engine.chunks import Chunk
from mimodet.engine.ledger import Same
from mimodet.engine.loading import borrow_batch
from mimodet.engine.methods import DOUBLE, Method
from mimodet.engine.plain import OPTIONAL, Plain
from mimodet.engine.problem import make_problem
from mimodet.engine.replaying import Replay, form_of, kind_of_problem
from mimodet.engine.request import Request
from mimodet.engine.standard_form import with_complex_noise
from mimodet.lanes.batch import Needs
from mimodet.lanes.memory import full_width
from mimodet.parts.revisions import Algorithm
from mimodet.parts.source import digest
from mimodet.recording.stand_ins import Obstacle

SAMPLES = 4
_MOST_KEPT = 4096
# Multiplications per second and lane. Our recorded detectors reach 1.5 to 6 times 10⁹.
_RATE = 3e9
_CHANGES = "a value that it changes from call to call"
_KEEP_NO_STATE = "Keep no state, and draw random numbers from the parameter `rng` of detect"


class SpeedWarning(UserWarning):
    """A detector's `detect` cannot be replayed on lanes, and so runs a vector at a time."""


class Verdict(NamedTuple):
    fallbacks: int  # How often the first replay must give way to a more exact one.
    needs: Needs  # The optional arrays that the answers fill.
    vectors: int  # That it rests on.
    warning: str = ""  # Why the code runs plainly, if it does.


class Verdicts:
    """Those of one link, by its points, or those of all direct calls."""

    def __init__(self) -> None:
        self.known: dict[Hashable, Any] = {}
        self.told: set[str] = set()

    @contextmanager
    def at(self, point: float) -> Iterator[None]:
        """All calls in the block belong to this point."""
        token = _current.set((self, point))
        try:
            yield
        finally:
            _current.reset(token)


_of_direct_calls = Verdicts()
_current: ContextVar[tuple[Verdicts, float | None]] = ContextVar(
    "verdicts", default=(_of_direct_calls, None)
)


def is_checked(part: Algorithm) -> bool:
    """Whether it is a user's detector with `detect`, or has one among its options."""
    parts = part, *part._inner().values()
    return any(getattr(type(each), "_usual_method", None) is checked_method for each in parts)


def checked_method(detector: Any, request: Request) -> Method:
    request, (verdicts, point) = with_complex_noise(request), _current.get()
    is_direct, known = point is None, verdicts.known
    if is_direct and len(known) > _MOST_KEPT:
        known.clear()
    # Code whose reach is unknown is recorded anew for each link, and for each direct call.
    identity = digest(detector) or (object() if is_direct else (verdicts, Same(detector)))
    problem = kind_of_problem(request), form_of(request)
    key = identity, problem, _snr_step(request) if is_direct else point
    verdict = known.get(changing := (Same(detector), problem)) or known.get(key)
    if verdict is None or (is_direct and verdict.vectors < SAMPLES and not verdict.warning):
        earlier, verdict = verdict, _judge(detector, request, identity, known)
        if earlier:
            fallbacks = max(verdict.fallbacks, earlier.fallbacks)
            vectors = verdict.vectors + earlier.vectors
            verdict = verdict._replace(fallbacks=fallbacks, vectors=vectors)
        known[changing if _CHANGES in verdict.warning else key] = verdict

    if verdict.warning:
        if is_direct or verdict.warning not in verdicts.told:
            verdicts.told.add(verdict.warning)
            warnings.warn(verdict.warning, SpeedWarning, stacklevel=6)
        return Plain(detector, request, verdict.needs)
    method: Method = Replay(detector, request, identity, form_of(request))
    for _ in range(verdict.fallbacks):
        method = method.more_exact()
    return method


def _snr_step(request: Request) -> int:
    first = np.zeros(1, int)
    H = request.H.take(first).astype(complex)
    with np.errstate(all="ignore"):
        return int(np.frexp(np.vdot(H, H).real / request.noise(first).item())[1])


def _sample(request: Request, width: int, is_shared: bool) -> Chunk:
    """The first vectors in lanes of this width, on as many different channels as there are."""
    channels = 1 if is_shared else min(request.channels, SAMPLES)
    count = min(SAMPLES, channels * request.sharing)
    vector, channel = np.divmod(np.minimum(np.arange(count + -count % width), count - 1), channels)
    positions = request.positions(channel, vector)
    return Chunk(channel.reshape(-1, width), positions.reshape(-1, 1, width))


def _judge(
    detector: Any, request: Request, identity: Hashable, known: dict[Hashable, Any]
) -> Verdict:
    plain, chunk = Plain(detector, request), _sample(request, 1, form_of(request).shares_channel)
    first = Chunk(chunk.channels[:1], chunk.positions[:1])
    expected, before, start = plain.answers(chunk), digest(detector), time.perf_counter()
    ((position, again),) = plain.answers(first).items()
    seconds = time.perf_counter() - start
    needs = Needs(sum(need.value for name, need in OPTIONAL.items() if name in again))
    try:
        if digest(detector) != before:
            raise Obstacle(_CHANGES, _KEEP_NO_STATE)
        replay = _recorded(detector, request, identity)
        if not all(np.array_equal(again[k], expected[position][k], equal_nan=True) for k in again):
            raise Obstacle("answers that differ from call to call", _KEEP_NO_STATE)
        return Verdict(_fallbacks(replay, expected), needs, len(expected))
    except Obstacle as obstacle:
        cause = f"{detector} cannot be recorded, because of {obstacle}"
        if cause not in known:  # Its time is measured once, so that the warning does not change.
            known[cause] = f"{cause}. {_slowdown(plain, first, seconds)}. {obstacle.advice}"
        return Verdict(0, needs, len(expected), known[cause])


def _fallbacks(replay: Replay, expected: dict[int, dict[str, Numbers]]) -> int:
    method: Method = replay
    for count in itertools.count():
        if not isinstance(method, Replay):
            break
        chunk = _sample(replay.request, method.form.width, replay.form.shares_channel)
        if _agrees(method, chunk, expected):
            return count
        method = method.more_exact()
    raise Obstacle(
        "answers that depend on rounding, on NaN, or on the signs that LAPACK gives to vectors",
        "Look for a division of zero by zero, a singular matrix, or a tie that is broken by chance",
    )


def _recorded(detector: Any, request: Request, identity: Hashable) -> Replay:
    """The code has run on plain arrays. So an error here is a limit of the recorder."""
    try:
        return Replay(detector, request, identity, form_of(request))
    except Exception as error:
        advice = "docs/recording.md lists what can be recorded"
        raise Obstacle(f"what raised {error!r}", advice, users_line(error)) from None


def _agrees(method: Replay, chunk: Chunk, expected: dict[int, dict[str, Numbers]]) -> bool:
    """Vectors that the replay itself doubts are answered again anyway, but they must be few."""
    with borrow_batch(method.request, chunk, method.needs) as batch:
        method.fill(batch, chunk)
        is_doubted = {
            int(p): batch.unsure.values[at] > 0 for at, p in np.ndenumerate(chunk.positions)
        }
        for (group, _, lane), position in np.ndenumerate(chunk.positions):
            found = {
                name: getattr(batch, name).values[group, 0, ..., lane]
                for name in expected[position]
            }
            is_close = _is_close(found, expected[position], method.request)
            if not (is_close or is_doubted[position]):
                return False
    return 2 * sum(is_doubted.values()) <= len(is_doubted)


def _is_close(found: dict[str, Numbers], expected: dict[str, Numbers], request: Request) -> bool:
    """In single precision, a mean may be off by a twentieth of its own error, which costs 0.01 dB.

    It must also stay well inside the gap between two points.
    """
    share, mean = 0.05 if request.dtype != DOUBLE else 1e-4, expected["mean"]
    with np.errstate(all="ignore"):
        error = np.clip(abs(expected["precision"]) ** -0.5, 2e-4, 2 / request.qam.order**0.5)
        is_near = abs(found["mean"] - mean) <= share * error * np.maximum(abs(mean), 1)
        others = [
            np.allclose(found[k], expected[k], share, share * (k == "llr"))
            for k in expected
            if k != "mean"
        ]
    return bool(is_near.all()) and all(others)


def _slowdown(plain: Plain, chunk: Chunk, seconds: float) -> str:
    """A recording's time is estimated from the multiplications, as far as they can be counted."""
    request, watch = plain.request, Watch()
    with suppress(Obstacle, Exception), np.errstate(all="ignore"):
        plain.watch(make_problem(replace(request, dtype=DOUBLE), chunk), watch)
    loading = 20 * request.tx * (request.rx + 10)  # Moving the numbers takes as long as so many.
    factor = seconds * _RATE * full_width(np.float32) / (watch.total + loading)
    microseconds, factor = float(f"{seconds * 1e6:.2g}"), float(f"{max(factor, 1):.1g}")
    return (
        f"It runs a vector at a time, in about {microseconds:,.0f} µs each, which is "
        f"roughly {factor:,.0f} times as long as a recording would take"
    )
