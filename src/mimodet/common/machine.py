"""How many cores and how much memory this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_ROOT = Path("/")


def cores() -> int:
    """The least that the system, a batch scheduler and OpenMP's variable allow."""
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    limits = [len(usable) or os.cpu_count() or 1, *_cgroup_cores()]
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        with suppress(ValueError):  # It is another program's variable, so nonsense is passed over.
            limits.append(int(os.environ.get(name, "").split(",")[0]))
    return min(limit for limit in limits if limit > 0)


def memory() -> int:
    """In bytes."""
    files = (
        _cgroup_numbers("memory", "memory.max"),
        _cgroup_numbers("memory", "memory.limit_in_bytes"),
    )
    limits = [psutil.virtual_memory().total, *(n[0] for found in files for n in found)]
    if hasattr(psutil, "RLIMIT_AS"):  # As `ulimit -v` and some batch schedulers set it.
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def free_memory() -> int:
    """In bytes. Under a limit, it is what this process and its children leave of that."""
    ours, used = psutil.Process(), 0
    for process in (ours, *ours.children(recursive=True)):
        with suppress(psutil.Error):  # It may have ended meanwhile.
            used += process.memory_info().rss
    return max(min(psutil.virtual_memory().available, memory() - used), 0)


@cache
def _cgroup_cores() -> list[int]:
    shares = [
        *_cgroup_numbers("cpu", "cpu.max"),
        *_cgroup_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return [math.ceil(quota / period) for quota, period in shares]


def _cgroup_numbers(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each of our control groups that sets a limit in them."""
    for folder in _cgroup_folders(controller):
        with suppress(OSError, ValueError):  # Without a limit, a file is missing or says "max".
            words = [word for name in names for word in (folder / name).read_text().split()]
            if min(numbers := [int(word) for word in words]) > 0:
                yield numbers


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Our group and all above it, in cgroup version 1 and 2. A container sees only the top one."""
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                top = _ROOT / "sys/fs/cgroup" / (controller if controllers else "")
                yield from (top / folder for folder in (own, *own.parents))
