"""Print each benchmark as a Markdown table of medians over several fresh processes."""

import argparse
import importlib
import os
import subprocess
import sys

from benchmarks.harness import machine
from benchmarks.tables import combine

SECTIONS = {
    "ep": "core.ep",
    "lmmse": "core.lmmse",
    "sweep": "core.sweep",
    "own-kernels": "own.kernels",
    "own-peers": "own.peers",
    "edit": "own.edit",
    "moved": "own.moved",
    "shared": "learned.shared",
    "searches": "detectors.searches",
    "numpy": "detectors.against_numpy",
    "baselines": "detectors.baselines",
    "correlated": "accuracy.correlated",
    "correlated-times": "accuracy.correlated_times",
    "classical": "detectors.classical",
    "learned": "learned.inference",
    "adaptation": "learned.adaptation",
    "auto": "accuracy.auto",
    "effort": "accuracy.effort",
    "tradeoff": "accuracy.tradeoff",
    "coverage": "rare.coverage",
    "agreement": "rare.agreement",
    "savings": "rare.savings",
    "rare-curve": "rare.curve",
    "counting": "counting.overhead",
    "decoding": "coding.decoding",
    "bler": "coding.error_rates",
    "coded": "coding.sweep",
    "slots": "slots.links",
    "pusch": "slots.pusch",
    "joint": "joint.gains",
    "urban": "joint.urban",
    "extremes": "joint.extremes",
    "ablation": "ablation.ablation",
    "smooth": "cells.smooth",
    "parts": "whole_cell.parts",
    "calibration": "whole_cell.calibration",
    "station": "station.station",
    "steps": "station.steps",
    "massive": "station.massive",
    "small": "station.small",
    "first": "footprint.first",
    "cpu": "core.cpu",
    "shapes": "core.shapes",
    "ofdm": "pipelines.ofdm",
    "serial-share": "cores.serial_share",
    "speed-up": "cores.speed_up",
    "short-runs": "cores.short_runs",
    "one-core": "cores.one_core",
    "dask": "pipelines.dask",
    "uma": "channels.uma",
    "footprint": "footprint.footprint",
}
# These time nothing, so one process is enough.
SEEDED = {
    "coverage",
    "agreement",
    "correlated",
    "bler",
    "joint",
    "urban",
    "extremes",
    "ablation",
    "smooth",
    "calibration",
}
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+64bit,+sse2,+sse4.1,+sse4.2,+avx,+avx2,+fma,+bmi,+bmi2",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"some of {', '.join(SECTIONS)}")
parser.add_argument("--processes", type=int, default=5)
parser.add_argument("--avx2", action="store_true", help="hold Numba, but not the peers, to AVX2")
parser.add_argument("--here", action="store_true", help="run once in this process, and print JSON")
given = parser.parse_args()
if unknown := set(given.names) - set(SECTIONS):
    parser.error(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")

if not given.here:
    print(machine() + "; Numba is held to AVX2" * given.avx2)
for name in given.names or SECTIONS:
    if given.here:
        module, function = SECTIONS[name].split(".")
        getattr(importlib.import_module(f"benchmarks.{module}"), function)()
        continue
    command = [sys.executable, "-m", "benchmarks", "--here", name]
    variables = os.environ | (AVX2 if given.avx2 else {})
    outputs = [
        subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True).stdout
        for _ in range(1 if name in SEEDED else given.processes)
    ]
    print(f"\n## {name}\n\n{combine(outputs)}", flush=True)
