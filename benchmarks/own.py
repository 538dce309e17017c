"""Users' detectors and our recorded ones, on one core, with a new channel per vector."""

import os
import time
import warnings
from functools import partial

import numpy as np
import scipy.linalg  # noqa: F401 - JAX calls its LAPACK, which must be loaded to be limited.
from threadpoolctl import threadpool_limits

import mimodet
from benchmarks import own_detectors as own
from benchmarks.harness import best_batch, inputs, race
from benchmarks.release import WITH_KERNELS, Side, in_turns
from benchmarks.tables import ratio, row

SIZES = {(16, 8): 16384, (64, 32): 2048, (256, 32): 1024}


def _on_one_core():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    threadpool_limits(1)  # Their idle threads would spin on that core.
    warnings.simplefilter("error", mimodet.detectors.SpeedWarning)


def _against_kernel(sides, spec, data, detector=None):
    """µs per vector of today's detector, and of the hand-written kernel for `spec`."""
    given = data.y, data.H, data.noise_var, data.qam.order
    specs = detector or spec, spec
    jobs = {side: (side, 1, "vectors", one, *given) for side, one in zip(sides, specs, strict=True)}
    return [1e6 * seconds / len(data) for seconds in in_turns(jobs, 5)[0].values()]


def kernels():
    _on_one_core()
    row("a user's", "rx×tx", "its µs", "our kernel's µs", "times as long")
    pairs = {own.EP: "ep", own.AMP: "amp:iterations=10", own.CG: "cg:iterations=8,unbiased=false"}
    pairs[own.GaussSeidel] = "gauss-seidel:iterations=10,unbiased=false"
    with Side() as today, Side(WITH_KERNELS) as release:
        for cls, spec in pairs.items():
            for (rx, tx), count in SIZES.items():
                times = _against_kernel((today, release), spec, inputs(rx, tx, count), cls())
                row(cls.__name__, f"{rx}×{tx}", *times, ratio(*times))


def moved():
    _on_one_core()
    row("detector", *(f"{rx}×{tx}" for rx, tx in SIZES))
    specs = ["jacobi", "richardson", "gauss-seidel", "sor", "cg", "amp", "vamp", "box"]
    with Side() as today, Side(WITH_KERNELS) as release:
        against = partial(_against_kernel, (today, release))
        for spec in [*specs, "hs:eta=0.003"]:
            order, snr = (16, 14) if spec in specs else (4, 7)
            cases = (inputs(rx, tx, count, snr, order) for (rx, tx), count in SIZES.items())
            row(f"`{spec.split(':')[0]}`", *(ratio(*against(spec, data)) for data in cases))
        for spec, order, snr in ("prlcgnet", 4, 9), ("oampnet2", 16, 12), ("mmnet-iid", 4, 6):
            row(f"`{spec}`", "", ratio(*against(spec, inputs(64, 32, 512, snr, order))), "")
        for spec in "ths", "tpg":
            row(f"`{spec}` at 32×50", "", ratio(*against(spec, inputs(32, 50, 1024, 20, 4))), "")


def peers():
    _on_one_core()
    import jax  # Only now, so that its threads keep to that core.

    row("a user's", "rx×tx", "its µs", "NumPy µs", "JAX µs", "ratio to the faster", "same symbols")
    cases = {"EP": (own.EP(), own.ep), "AMP": (own.AMP(), own.amp), "CG": (own.CG(), own.cg)}
    for function in own.accelerated_projection, own.gaussian_messages, own.oamp:
        cases[function.__name__.replace("_", " ")] = own.as_detector(function), function
    for name, (detector, function) in cases.items():
        for (rx, tx), count in SIZES.items():
            data = inputs(rx, tx, count)
            fixed = {"noise_var": data.noise_var, "levels": data.qam.levels.astype(np.float32)}
            batched = partial(function, np, **fixed)
            compiled = jax.jit(jax.vmap(partial(function, jax.numpy, **fixed)))

            def in_numpy(part, batched=batched):
                return partial(batched, part.y, part.H)

            def in_jax(part, compiled=compiled):
                y, H = jax.device_put((part.y, part.H))
                compiled(y, H).block_until_ready()
                return lambda: compiled(y, H).block_until_ready()

            batches = count // 64, count // 8
            rivals = [best_batch(prepare, data, batches) for prepare in (in_numpy, in_jax)]
            we, *they = race((partial(data.run, detector), count), *rivals)
            theirs = data.qam.nearest(rivals[0][0]())
            same = np.mean(data.run(detector).indices[: len(theirs)] == theirs)
            row(name, f"{rx}×{tx}", we, *they, ratio(min(they), we), f"{same:.1%}")


def edit():
    """From an edited class to the first 64 vectors' results, in a process that has run before."""
    row("a user's", *(f"{rx}×{tx}, seconds" for rx, tx in SIZES))

    def first_result(cls, rx, tx, factor):
        class Edited(cls):
            def detect(self, y, H, noise_var, qam):
                return super().detect(y, H, factor * noise_var, qam)

        start, link = time.perf_counter(), {"rx": rx, "tx": tx, "qam": 16, "snr": 14}
        mimodet.simulate(mimodet.Experiment(**link, detectors=[Edited()], vectors=64))
        return time.perf_counter() - start

    for cls in own.EP, own.AMP, own.CG, own.GaussSeidel:
        times = [[first_result(cls, *size, factor) for factor in (1.1, 1.2)][1] for size in SIZES]
        row(cls.__name__, *times)
