"""What whole commands cost, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time

import psutil

from benchmarks.release import VERSION_0_2, variables
from benchmarks.tables import ratio, row

SWEEP = "simulate --rx 64 --tx 32 --qam 16 --snr 12 -d lmmse -d ep --vectors"
FIRST = "simulate --rx 64 --tx 32 --qam 16 --snr 12 --vectors 100 -d"
UPLINK = "examples/two-user-uplink.toml"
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
    _run(f"{SWEEP} 100")
    for vectors in (100, 100_000, 1_000_000):
        row(f"`lmmse` and `ep` at 64×32, {vectors:,} vectors", *_run(f"{SWEEP} {vectors}"))
    for name in ("mf", "iga"):
        _run(f"{IGA} {name}")
        row(f"`{name}` at 1024×240, 4096-QAM, one thread", *_run(f"{IGA} {name}"))
    for name, blocks, slots in ("ep", 68, 8), ("ep", 273, 8), ("ep", 273, 32), ("joint", 273, 2):
        _run(f"{SLOTS} {name} --slots 1 --grid 48")
        cost = _run(f"{SLOTS} {name} --slots {slots} --grid {12 * blocks}")
        row(f"`{name}` on {slots} slots of 64×16, {blocks} resource blocks", *cost)


def first():
    """From an empty cache to the end of the command."""
    row("first run", "seconds", "release", "ratio", "later runs, seconds")
    lines = {
        "`ep` at 64×32": f"{FIRST} ep",
        "`auto` at 64×32": f"{FIRST} auto",
        "`joint` on the two-user uplink": f"simulate {UPLINK} --slots 4 --ebn0 0 -d joint",
    }
    for name, line in lines.items():
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as other:
            ours, later = (_run(line, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
            theirs = _run(line, **variables(VERSION_0_2) | {"NUMBA_CACHE_DIR": other})[0]
        row(name, ours, theirs, ratio(theirs, ours), later)
