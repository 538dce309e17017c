"""What a `release.Side` runs, with whichever mimodet its process finds."""

import pickle
import resource
import sys
import time
from functools import partial

import numpy as np

import mimodet

CALLS = []


def slots(case, detector, is_same=False):
    """One slot in each call, with a new Grid or with the first slot's. Returns the lost blocks."""
    codes = [mimodet.coding.TransportBlock(**options) for options in case["codes"]]
    grid = partial(mimodet.Grid, data=case["data"], cover=2)
    same = grid(pilots=case["pilots"][0])

    def call():
        lost = 0
        for slot in range(len(case["y"])):
            own = 0 if is_same else slot
            pilots = same if is_same else grid(pilots=case["pilots"][own])
            got = mimodet.receive_slots(
                case["y"][own], pilots, case["noise_var"], detector=detector, code=codes
            )
            lost += int(got.failed.sum())
        return lost

    return call


def carrier(case, detector, together=False):
    users = [mimodet.nr.PUSCH(**options) for options in case["users"]]
    receive = partial(mimodet.nr.receive, noise_var=case["noise_var"], detector=detector)
    calls = [(case["y"], 0)] if together else [(y, slot) for slot, y in enumerate(case["y"])]
    return lambda: int(sum(np.sum(b.failed) for y, slot in calls for b in receive(y, users, slot)))


def vectors(spec, y, H, noise_var, order=16):
    detector, qam = mimodet.detector(spec) if isinstance(spec, str) else spec, mimodet.QAM(order)
    return lambda: len(detector(y, H, noise_var, qam).indices)


def sweep(settings):
    return lambda: len(mimodet.simulate(mimodet.Experiment(**settings)).entries)


def prepare(threads, name, *arguments):
    CALLS.append((threads, globals()[name](*arguments)))
    return len(CALLS) - 1


def timed(number, at_least=0.15):
    (threads, call), calls, start = CALLS[number], 0, time.perf_counter()
    with mimodet.threads(threads):
        while (elapsed := time.perf_counter() - start) < at_least or not calls:
            answer, calls = call(), calls + 1
    return elapsed / calls, answer


def peak():
    """In megabytes, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


if __name__ == "__main__":
    functions = {"prepare": prepare, "time": timed, "peak": peak}
    while sys.stdin.buffer.peek(1):
        name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(functions[name](*arguments), sys.stdout.buffer)
        sys.stdout.buffer.flush()
