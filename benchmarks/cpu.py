"""How well `ep` and `lmmse` use the machine."""

import os
import subprocess
import sys

import numpy as np

import mimodet
from benchmarks import peers
from benchmarks.core import SIZES, ours
from benchmarks.harness import best_batch, header, inputs, race, ratio, row
from mimodet.kernels.blas_threads import serial_blas
from mimodet.kernels.simd import REGISTER_BYTES
from mimodet.kernels.threads import thread_count


def _on_one_thread(call, count):
    def serial():
        with mimodet.threads(1), serial_blas():
            call()

    return serial, count


def usage():
    """EP's useful work: HᴴH, and ten Cholesky factors and triangular inverses of size 2·tx."""
    header("rx×tx", "`ep` GFLOP/s", "sgemm GFLOP/s", "share", f"1 to {thread_count()} cores")
    square = np.ones((1024, 1024), np.float32)
    sgemm = _on_one_thread(lambda: square @ square, 2 * 1024**3)
    for (rx, tx), (count, _) in SIZES.items():
        ep = ours(mimodet.detector("ep"), inputs(rx, tx, count))
        together, alone, per_operation = race(ep, _on_one_thread(*ep), sgemm, rounds=3)
        ep_rate, peak = (
            (4 * rx * tx**2 + 20 * (2 * tx) ** 3 / 3) / alone / 1e3,
            1e-3 / per_operation,
        )
        row(f"{rx}×{tx}", ep_rate, peak, f"{ep_rate / peak:.0%}", ratio(alone, together))


def shapes():
    header("call at 64×32", "detector", "mimodet µs", "fastest peer µs", "ratio")
    calls = {"one vector": inputs(64, 32, 1), "shared channel": inputs(64, 32, 8192, shared=True)}
    rivals = {"lmmse": peers.torch_lmmse, "ep": peers.sionna(peers.ep(4))}
    for kind, data in calls.items():
        for name, prepare in rivals.items():
            peer = best_batch(prepare, data, (256, 1024, 8192) if name == "lmmse" else (64, 256))
            we, they = race(ours(mimodet.detector(name), data), peer, rounds=3)
            row(kind, f"`{name}`", we, they, ratio(they, we))


def avx2():
    """The main tables again, with Numba alone held to AVX2."""
    if REGISTER_BYTES <= 32:
        print("This CPU has nothing wider than AVX2, so the other tables hold.")
        return
    features = "+64bit,+sse2,+sse4.1,+sse4.2,+avx,+avx2,+fma,+bmi,+bmi2"
    limited = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": features}
    subprocess.run(
        [sys.executable, "-m", "benchmarks", "ep", "lmmse", "sweep"], env=limited, check=True
    )
