"""One timed simulation in a fresh process. It also runs on the release, so it imports little."""

import ctypes
import json
import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import psutil

import mimodet


def _clocks():
    """Wall time, our CPU time, that of our children, and ours without the lock."""
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    is_loaded = hasattr(library, "seconds_without_lock")
    unlocked = ctypes.c_double.in_dll(library, "seconds_without_lock").value if is_loaded else 0
    children = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(True))
    return np.array([time.perf_counter(), time.process_time(), children, unlocked])


def _timed(call):
    start = _clocks()
    result = call()
    wall, ours, children, unlocked = _clocks() - start
    return {
        "seconds": wall,
        "cpu": ours + children,
        "held": ours - unlocked if unlocked else None,
        "in tasks": sum(getattr(result, "cpu_seconds", {}).values()),
    }


def simulations(warm_up, *runs):
    """The first loads the kernels, and is not timed."""
    runpy.run_path(Path(__file__).parents[1] / "examples/own_detector.py")
    mimodet.simulate(mimodet.Experiment(**warm_up | {"threads": 1}))
    return [_timed(lambda run=run: mimodet.simulate(mimodet.Experiment(**run))) for run in runs]


def direct_call(name, rx, tx, count):
    H = mimodet.channels.channel("rayleigh").draw(count, rx, tx)
    y, detector = H.sum(-1) / 10**0.5, mimodet.detector(name)
    with mimodet.threads(1):
        return [_timed(lambda: detector(y, H, 1.0, mimodet.QAM(16))) for _ in range(4)][1:]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
