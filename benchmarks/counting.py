"""What counting multiplications adds to a simulation's time."""

import runpy
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import mimodet
from benchmarks.harness import race
from benchmarks.tables import ratio, row
from mimodet.links.base import Link


def _uncounted(self, draws, receivers, receive):
    return [receive(receiver) for receiver in receivers]


def overhead():
    runpy.run_path(Path(__file__).parents[1] / "examples/own_detector.py")
    row("detector", "rx×tx", "vectors", "time with counting over without")
    for spec, rx, tx, vectors in (
        ("lmmse", 4, 2, 500_000),
        ("auto", 16, 8, 100_000),
        ("ep", 64, 32, 10_000),
        ("neumann", 16, 8, 200_000),
    ):
        link = {"rx": rx, "tx": tx, "qam": 16, "snr": 14, "vectors": vectors, "threads": 1}
        experiment = mimodet.Experiment(**link, detectors=spec)

        def run(counts, experiment=experiment):
            with nullcontext() if counts else patch.object(Link, "_each", _uncounted):
                mimodet.simulate(experiment)

        times = race((lambda: run(True), 1), (lambda: run(False), 1), rounds=5)
        row(f"`{spec}`", f"{rx}×{tx}", f"{vectors:,}", ratio(*times))
