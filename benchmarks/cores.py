"""How simulations use the cores. Every timed run has a fresh process, and so starts its workers."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from benchmarks import release
from benchmarks.tables import ratio, row
from mimodet.runtime.threads import thread_count

_HERE = Path(__file__).parent
_LONG = 30  # Seconds on one core, for every two cores of the machine.

_FLAT, _TB = {"qam": 16, "snr": 14}, {"code": "tb:mcs=14"}
# The settings, the setting that decides the length, and its value for about a second on one core.
CASES = {
    "4×4, `lmmse`": (_FLAT | {"rx": 4, "tx": 4, "detectors": "lmmse"}, "vectors", 4_000_000),
    "16×8, `lmmse` and `ep`": (
        _FLAT | {"rx": 16, "tx": 8, "detectors": ["lmmse", "ep"]},
        "vectors",
        700_000,
    ),
    "64×32, `ep`": (_FLAT | {"rx": 64, "tx": 32, "detectors": "ep"}, "vectors", 45_000),
    "32×32, `auto`": (
        {"rx": 32, "tx": 32, "qam": 16, "snr": 20, "detectors": "auto"},
        "vectors",
        35_000,
    ),
    "64×32 on `uma`": (
        _FLAT | {"rx": 64, "tx": 32, "channel": "uma", "detectors": "ep"},
        "vectors",
        1024,
    ),
    "16×4, coded": (
        {"rx": 16, "tx": 4, "qam": 16, "snr": 2, "code": "ldpc", "detectors": "ep"},
        "vectors",
        768_000,
    ),
    "16×4, slots": (
        _TB
        | {"rx": 16, "tx": 4, "grid": 48, "channel": "tdl", "snr": 4}
        | {"detectors": "ep:estimator=smooth"},
        "slots",
        500,
    ),
    "16×8, `--rare`": (
        {"rx": 16, "tx": 8, "qam": 16, "snr": 21, "detectors": "ep"}
        | {"rare": True, "tolerance": 0.001, "max_vectors": 200_000},
        "max_ladders",
        16,
    ),
    "4×2, `joint`": (
        _TB
        | {"rx": 4, "tx": 2, "grid": 288, "channel": "tdl:model=C,speed=10", "ebn0": 1}
        | {"detectors": "joint"},
        "slots",
        80,
    ),
    "2×1, retransmissions": (
        {"rx": 2, "tx": 1, "grid": "300,dmrs=1", "channel": "tdl:model=C300,speed=8", "snr": 7}
        | {"code": "tb:mcs=16", "harq": 4, "detectors": "lmmse:estimator=smooth"},
        "slots",
        600,
    ),
    "16×8, a user's `estimate`": (
        _FLAT | {"rx": 16, "tx": 8, "detectors": "neumann"},
        "vectors",
        400_000,
    ),
}


def _in_a_process(function, *arguments, variables=None):
    line = [sys.executable, _HERE / "timed_run.py", function, json.dumps(arguments)]
    variables = dict(variables or os.environ)
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    return json.loads(subprocess.check_output(line, env=variables))


def _run(name, *runs, variables=None):
    """Each run is a length, as a multiple of the case's own, and a number of threads."""
    settings, key, unit = CASES[name]
    step, least = {"vectors": (256, 256), "max_ladders": (4, 16)}.get(key, (1, 1))

    def sized(length, threads):
        return settings | {key: max(round(length * unit / step) * step, least), "threads": threads}

    each = (sized(*run) for run in runs)
    return _in_a_process("simulations", sized(0.1, 1), *each, variables=variables)


def _length(name, seconds):
    """That which takes so long on one core."""
    return 3 * seconds / _run(name, (3, 1))[0]["seconds"]


@cache
def _lock_timer():
    """It needs Linux, a C compiler, and a Python that is linked to libpython."""
    library = Path(tempfile.mkdtemp(), "lock_time.so")
    line = ["cc", "-O2", "-shared", "-fPIC", "-o", library, _HERE / "lock_time.c", "-ldl"]
    subprocess.run(line, check=True)
    return {"LD_PRELOAD": str(library)}


def _percent_held(run):
    if run["held"] is None:
        raise RuntimeError("this Python is linked statically, so its lock cannot be timed")
    return 100 * run["held"] / run["cpu"]


def serial_share():
    """The CPU time for which the parent holds its lock, over that of all processes."""
    workers = thread_count() + 2
    row("simulation", "% on threads", f"% with {workers} new workers", "% once they are warm")
    for name in CASES:
        length = _length(name, _LONG * thread_count() / 2)
        runs = (1, 1), (length, workers), (length / 4, workers)
        row(name, *map(_percent_held, _run(name, *runs, variables=os.environ | _lock_timer())))


def speed_up():
    """The cores at work are the tasks' CPU time over the wall time. That leaves out how much a
    core slows down when its neighbours are busy, which the real speed-up includes.
    """
    cores = thread_count()
    row("simulation", "seconds on one core", f"{cores} cores over one", "cores at work")
    for name in CASES:
        length = _length(name, _LONG * cores / 2)
        one, every = (_run(name, (length, count))[0] for count in (1, cores))
        at_work = ratio(every["in tasks"], every["seconds"])
        row(name, one["seconds"], ratio(one["seconds"], every["seconds"]), at_work)


def _against_the_release(name, length, threads):
    sides = None, release.variables(release.WITH_KERNELS)
    return [_run(name, (length, threads), variables=side)[0]["seconds"] for side in sides]


def short_runs():
    row("simulation on all cores", "seconds", "release", "ratio")
    for name in CASES:
        ours, theirs = _against_the_release(name, 1.5, thread_count())
        row(name, ours, theirs, ratio(theirs, ours))


def one_core():
    row("on one core", "ours", "release", "ratio")
    for name in list(CASES)[:2]:
        ours, theirs = _against_the_release(name, 2, 1)
        row(f"{name}, seconds", ours, theirs, ratio(theirs, ours))
    shares = []
    for side in os.environ, release.variables(release.WITH_KERNELS):
        calls = _in_a_process("direct_call", "ep", 64, 32, 20_000, variables=side | _lock_timer())
        shares.append(statistics.median(map(_percent_held, calls)))
    row("`ep` called on 20,000 channels of 64×32, % with the lock", *shares, ratio(*shares[::-1]))
