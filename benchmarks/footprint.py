"""What whole commands cost, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time

import psutil

from benchmarks.tables import row

SWEEP = "simulate --rx 64 --tx 32 --qam 16 --snr 12 -d lmmse -d ep --vectors"
IGA = "simulate --rx 1024 --tx 240 --qam 4096 --snr 40 --vectors 4 --threads 1 -d"
SLOTS = "simulate --rx 64 --tx 16 --channel uma:speed=1 --code tb --snr 10 -d"


def _run(line, **variables):
    """Seconds and peak resident megabytes."""
    start, peak, quiet = time.perf_counter(), 0, subprocess.DEVNULL
    words = [sys.executable, "-m", "mimodet", *line.split()]
    with psutil.Popen(words, env=os.environ | variables, stdout=quiet, stderr=quiet) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.005)
        if process.returncode:
            raise RuntimeError(f"mimodet {line} failed")
    return time.perf_counter() - start, peak / 1e6


def footprint():
    row("command", "seconds", "peak MB")
    row("`--help`", *_run("--help"))
    with tempfile.TemporaryDirectory() as cache:
        for name, vectors in (("first run, ", 100), ("", 100), ("", 100_000), ("", 1_000_000)):
            cost = _run(f"{SWEEP} {vectors}", NUMBA_CACHE_DIR=cache)
            row(f"{name}`lmmse` and `ep` at 64×32, {vectors:,} vectors", *cost)
    for name in ("mf", "iga"):
        _run(f"{IGA} {name}")
        row(f"`{name}` at 1024×240, 4096-QAM, one thread", *_run(f"{IGA} {name}"))
    for name, blocks, slots in ("ep", 68, 8), ("ep", 273, 8), ("ep", 273, 32), ("joint", 273, 2):
        _run(f"{SLOTS} {name} --slots 1 --grid 48")
        cost = _run(f"{SLOTS} {name} --slots {slots} --grid {12 * blocks}")
        row(f"`{name}` on {slots} slots of 64×16, {blocks} resource blocks", *cost)
