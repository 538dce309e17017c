"""How well `ep` and `lmmse` use the machine."""

import numpy as np

import mimodet
from benchmarks import peers
from benchmarks.core import SIZES, ours
from benchmarks.harness import best_batch, inputs, on_one_thread, race
from benchmarks.tables import ratio, row, share
from mimodet.kernels.threads import thread_count


def usage():
    """EP's useful work: HᴴH, and ten Cholesky factors and triangular inverses of size 2·tx."""
    row("rx×tx", "`ep` GFLOP/s", "sgemm GFLOP/s", "share", f"1 to {thread_count()} cores")
    square = np.ones((1024, 1024), np.float32)
    sgemm = on_one_thread(lambda: square @ square, 2 * 1024**3)
    for (rx, tx), (count, _) in SIZES.items():
        ep = ours(mimodet.detector("ep"), inputs(rx, tx, count))
        together, alone, per_operation = race(ep, on_one_thread(*ep), sgemm)
        ep_rate, peak = (
            (4 * rx * tx**2 + 20 * (2 * tx) ** 3 / 3) / alone / 1e3,
            1e-3 / per_operation,
        )
        row(f"{rx}×{tx}", ep_rate, peak, share(ep_rate, peak), ratio(alone, together))


def shapes():
    row("call at 64×32", "detector", "mimodet µs", "fastest peer µs", "ratio")
    calls = {"one vector": inputs(64, 32, 1), "shared channel": inputs(64, 32, 8192, shared=True)}
    rivals = {"lmmse": peers.torch_lmmse, "ep": peers.sionna(peers.ep(4))}
    for kind, data in calls.items():
        for name, prepare in rivals.items():
            peer = best_batch(prepare, data, (256, 1024, 8192) if name == "lmmse" else (64, 256))
            we, they = race(ours(mimodet.detector(name), data), peer)
            row(kind, f"`{name}`", we, they, ratio(they, we))
