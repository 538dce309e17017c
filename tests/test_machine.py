import os

import pytest

import mimodet
from mimodet.common import machine
from mimodet.common.limits import check_memory
from mimodet.runtime.threads import thread_count


@pytest.fixture(autouse=True)
def system(tmp_path, monkeypatch):
    """A machine of 64 cores. Returns a function that writes its cgroup files."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    for name in ("MIMODET_THREADS", "SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)

    def write(membership, files):
        named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in {"proc/self/cgroup": membership, **named}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    machine._cgroup_cores.cache_clear()
    yield write
    machine._cgroup_cores.cache_clear()


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 64),
        ({"SLURM_CPUS_PER_TASK": "4"}, 4),
        ({"OMP_NUM_THREADS": "6,2"}, 6),
        ({"OMP_NUM_THREADS": "128"}, 64),
        ({"OMP_NUM_THREADS": "8", "SLURM_CPUS_PER_TASK": "4"}, 4),
        ({"OMP_NUM_THREADS": "many", "SLURM_CPUS_PER_TASK": "0"}, 64),
        ({"OMP_NUM_THREADS": "1", "MIMODET_THREADS": "3"}, 3),
    ],
)
def test_variables(monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert thread_count() == expected
    with mimodet.threads(9):
        assert thread_count() == 9


V1 = {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("3:cpu,cpuacct:/docker/outside\n0::/", V1, 3),
        ("3:cpu,cpuacct:/", V1 | {"cpu/cpu.cfs_quota_us": "-1"}, 64),
    ],
)
def test_cgroup_quotas(system, membership, files, expected):
    system(membership, files)
    assert thread_count() == expected


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_cgroup_memory(system, membership, file):
    check_memory("this", 300_000_000)
    system(membership, {file: "400000000"})
    with pytest.raises(ValueError, match=r"needs 0\.3 GB.* 0\.2 GB"):
        check_memory("this", 300_000_000)
