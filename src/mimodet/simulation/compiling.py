"""Compiling every part's kernels ahead, by the smallest runs that need them."""

import itertools
import pickle
from collections import ChainMap, deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mimodet import nr
from mimodet.channels.traced import Traced
from mimodet.common.progress import Report
from mimodet.detectors.learned.base import Network
from mimodet.detectors.learned.stock import shipped_weights
from mimodet.engine.base import Detector
from mimodet.engine.samples import Sample
from mimodet.modulation.psk import PSK
from mimodet.modulation.qam import QAM
from mimodet.parts.kinds import KINDS, is_built_in, known_name
from mimodet.runtime import ahead, threads
from mimodet.runtime.cache import KernelCache
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.runner import simulate

Named = tuple[str, ahead.Job]

_SLOT = {"grid": "24", "code": "tb:mcs=9", "channel": "tdl:speed=3", "qam": 4, "slots": 2}
_BLOCKS = {"channel": "gauss-markov", "pilot_blocks": 2, "data_blocks": 2, "trials": 1, "qam": 4}


def cache_folder() -> Path:
    try:
        own = Path(KernelCache(cache_folder).cache_path)
    except RuntimeError:
        raise ValueError("no folder for the kernels is writable; set NUMBA_CACHE_DIR") from None
    return own.parents[own.name == "__pycache__"]


def jobs_for(names: list[str], rare: bool) -> list[Named]:
    """For all parts without names. `rare` adds the paths that few runs take."""
    ours = [{k: v for k, v in kind.classes.items() if is_built_in(v)} for kind in KINDS]
    wanted = {known_name("name", name, dict(ChainMap(*ours))) for name in names}
    by_part = [
        [(name, job) for job in _jobs(kind.word, cls, rare)]
        for kind, classes in zip(KINDS, ours, strict=True)
        for name, cls in classes.items()
        if name in wanted or not names
    ]
    # Neighbours are of different parts, so that processes seldom wait for the same kernel.
    return [job for jobs in itertools.zip_longest(*by_part) for job in jobs if job]


def _jobs(word: str, cls: Any, rare: bool) -> Iterator[ahead.Job]:
    name = cls.name
    if issubclass(cls, Detector):
        for sample in _samples(cls, rare):
            yield from cls()._jobs(sample)[:-1]
            yield partial(sample.detect, cls())
        yield partial(_simulate, detectors=["mf"])
        yield from [partial(_simulate, detectors=["mf"], rare=True, min_errors=10**6)] * rare
    elif word == "receiver":
        for tx, rx in (2, 4), (4, 32):
            yield partial(_simulate, **_SLOT, detectors=[name], rx=rx, tx=tx)
        yield _receive_carrier
    elif word == "estimator":
        yield partial(_simulate, **_SLOT, detectors=[f"lmmse:estimator={name}"], rx=16, tx=12)
    elif word == "block receiver":
        yield partial(_simulate, **_BLOCKS, detectors=[name])
    elif word == "impairment":
        yield partial(_simulate, **_SLOT, impair=name)
    elif word == "code":
        yield partial(_simulate, code=name)
    elif not issubclass(cls, Traced):  # These need a file, and have no kernels of their own.
        yield partial(_simulate, **{"bounds" if word == "bound" else word: name})


def _samples(cls: Any, rare: bool) -> Iterator[Sample]:
    sizes: list[tuple[int, int, Any]] = [(32, 4, QAM(4)), (4, 2, QAM(4))]
    sizes += [(32, 4, PSK(2)), (4, 2, PSK(2)), (192, 96, QAM(4))] * rare
    if issubclass(cls, Network):
        known = [own.about for own in shipped_weights() if own.about.detector == cls.name]
        sizes = [(own.rx, own.tx, QAM(own.qam)) for own in known[:1]]
    for (rx, tx, qam), dtype in itertools.product(sizes, ["F", "D"][: 1 + rare]):
        try:
            cls().check(rx, tx, qam)
        except (ValueError, ModuleNotFoundError):
            continue
        yield Sample(rx, tx, qam, True, np.dtype(dtype), vectors=1 if tx == 96 else 8)
        if cls.takes_prior:
            yield Sample(rx, tx, qam, True, np.dtype(dtype), True, 1 if tx == 96 else 8)


def _simulate(**settings: Any) -> None:
    usual: dict[str, Any] = {"rx": 4, "tx": 4, "qam": 16, "snr": -5, "detectors": ["lmmse"]}
    usual |= {} if settings.keys() & {"slots", "trials"} else {"max_vectors": 1}
    simulate(Experiment(**usual | settings))


def _receive_carrier() -> None:
    users = [nr.PUSCH(2, 4, layers=2)]
    nr.receive(np.random.default_rng(0).normal(size=(14, 24, 2)), users, noise_var=1)


def run_jobs(jobs: list[Named], count: int | None, report: Report) -> None:
    """In so many processes, each with a thread here that waits for it."""
    waiting, done = iter(jobs), itertools.count(1)

    def feed(_: int) -> None:
        with ahead.start() as process:
            assert process.stdin
            assert process.stdout
            for name, job in waiting:
                process.stdin.write(pickle.dumps(job))
                process.stdin.flush()
                if (line := process.stdout.readline()).strip() or not line:
                    deque(waiting, 0)  # The others stop too.
                    cause = line.decode(errors="replace").strip() or "its process has ended"
                    raise ValueError(f"compiling {name} failed: {cause}")
                report((f"Compiled {name}", next(done) / len(jobs)))

    with threads.threads(count):
        threads.run_all(feed, min(threads.thread_count(), len(jobs)))
