"""Worker processes. Most tests hand over at once, and share two warm workers."""

import _thread
import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from neighbours import forget_plugins, write_neighbours
from support import OWN_PARTS, ROOT, counts, normal, read_csv, simulate, wait_for

import mimodet
from mimodet.common import machine
from mimodet.runtime import processes
from mimodet.simulation import local, team

_ = pytest.fixture(autouse=True)(forget_plugins)


@pytest.fixture(autouse=True)
def _allow_processes(monkeypatch):
    monkeypatch.delenv("MIMODET_PROCESSES")
    monkeypatch.setattr(local, "_spent_on_threads", 0.0)


@pytest.fixture(scope="module", autouse=True)
def _leave_no_worker():
    yield
    processes.dismiss_warm()


@pytest.fixture
def remote(monkeypatch):
    """With two threads, all tasks go to processes. The list gets the id of each task's process."""
    finished, call = [], processes.Process.call

    class Ready(team.Team):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            wait_for(lambda: self.obstacle or not self.is_starting)

    def note(process, function, *more):
        result = call(process, function, *more)
        finished.extend([process._process.pid] * (function.func is team._run))
        return result

    monkeypatch.setattr(local, "Team", Ready)
    monkeypatch.setattr(local.LocalWorkers, "_is_long", lambda *_: True)
    monkeypatch.setattr(processes.Process, "call", note)
    return finished


def tallies(results):
    """All that was counted, to the last bit of each floating-point sum."""
    each = (tally for e in results.entries for tally in (e.tally, e.ladders, e.floor))
    # A user's multiplications are sampled, and on how many vectors depends on the tasks' order.
    costs = [row.get("multiplications") for row in results.rows]
    return [replace(tally, seconds=0, spent=None) for tally in each], costs


def matched_filter(problem):
    return mimodet.Estimate(problem.matched / problem.H.shape[-2])


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    "settings",
    [
        {"snr": [10, 25, 35], "detectors": ["zf", "ep"], "min_errors": 2500, "stop_below": 1e-2},
        {"vectors": 150_001, "sweep": "rx=4,6", "bounds": ["mf"]},
        {"code": "ldpc", "vectors": 20_480, "detectors": ["ep"], "turbo": 1},
        {"grid": "24,dmrs=1", "tx": 1, "code": "tb", "harq": "2,length=1", "slots": 8},
        {"rx": 6, "tx": 2, "qam": 4, "snr": [12, 15], "rare": True, "max_vectors": 20_000},
    ],
    ids=["stopping rules", "a sweep", "a code", "retransmissions", "ladders"],
)
def test_counts_equal_those_of_one_thread(remote, settings):
    assert tallies(simulate(threads=2, **settings)) == tallies(simulate(threads=1, **settings))
    assert remote


def test_workers_stay_warm(remote):
    for _ in range(3):
        simulate(threads=2, vectors=50_000)
    assert len(set(remote)) <= 2 == len(processes.warm)


@pytest.mark.parametrize("kind", ["estimator", "channel"])
def test_own_parts_reach_the_workers(remote, command, kind):
    shutil.copy(ROOT / f"examples/own_{kind}.py", "mine.py")
    flags = OWN_PARTS[kind].replace(" -d joint", "")
    line = f"simulate --rx 4 --tx 2 --snr 0 --slots 4 --plugin mine.py {flags} --threads"
    there, here = (command(line, count)[0].partition("Summary")[0] for count in (2, 1))
    assert there == here
    assert remote


def test_a_part_can_build_another_from_its_name(remote):
    @mimodet.register
    class Inner(mimodet.Detector):
        name = "inner"

        def estimate(self, problem):
            return matched_filter(problem)

    class Outer(mimodet.Detector):
        def estimate(self, problem):
            return mimodet.detector("inner").estimate(problem)

    settings = {"detectors": [Outer()], "vectors": 99}
    assert counts(simulate(threads=2, **settings)) == counts(simulate(threads=1, **settings))
    assert remote


def test_warm_workers_get_each_edit(remote, command):
    line = "simulate --rx 4 --tx 2 --qam 16 --snr 9 -d mine --vectors 99 --plugin lab/mine.py"
    found = set()
    for gains in {}, {"early": 0.25}, {"late": 4}:
        write_neighbours(**gains)
        found |= {command(line, "--threads", n)[0].partition("Summary")[0] for n in (2, 1)}
    assert len(found) == len(remote) == 3


def test_a_large_channel_set_is_shared_and_then_deleted(remote, monkeypatch, tmp_path):
    class Mapped(mimodet.channels.Recorded):
        def sample(self, draws):
            owner = self.matrices
            while isinstance(owner, np.ndarray):
                owner = owner.base
            warnings.warn(type(getattr(owner, "obj", None)).__name__, stacklevel=1)
            return super().sample(draws)

    monkeypatch.setattr(team.tempfile, "tempdir", str(tmp_path))
    settings = {"channel": Mapped(normal(np.random.default_rng(0), 9000, 4, 4)), "vectors": 9000}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert tallies(simulate(threads=2, **settings)) == tallies(simulate(threads=1, **settings))
    assert "mmap" in {str(warning.message) for warning in caught}
    wait_for(lambda: not list(tmp_path.iterdir()))


def test_warnings_meet_the_users_filters(remote):
    class Doubt(UserWarning):
        pass

    class Doubting(mimodet.Detector):
        def estimate(self, problem):
            warnings.warn("unsure", Doubt, stacklevel=1)
            return matched_filter(problem)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        simulate(threads=2, detectors=[Doubting()], vectors=20_000)
        assert [(w.category, w.filename) for w in caught] == [(Doubt, __file__)]
        assert len(remote) > 1
        warnings.filterwarnings("error", module=__name__)
        with pytest.raises(Doubt):
            simulate(threads=2, detectors=[Doubting()], vectors=20_000)


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_users_detect_runs_on_the_workers(remote, is_recorded):
    class Mine(mimodet.Detector):
        def detect(self, y, H, noise_var, qam):
            x = H.conj().T @ y / len(y)
            return mimodet.Estimate(
                x if is_recorded else np.frombuffer(x.tobytes(), x.dtype), noise_var
            )

    settings = {"detectors": [Mine()], "snr": [0, 5, 10], "vectors": 5000 if is_recorded else 50}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = simulate(threads=2, **settings)
        assert ["cannot be recorded" in str(w.message) for w in caught] == [True] * (
            not is_recorded
        )
        assert tallies(results) == tallies(simulate(threads=1, **settings))
    assert len(remote) >= 3


def test_an_error_keeps_its_type_and_line(remote):
    class Broken(mimodet.Detector):
        def estimate(self, problem):
            return np.float32(1) / np.float32(0)

    with np.errstate(divide="raise"), pytest.raises(FloatingPointError) as caught:
        simulate(threads=2, detectors=[Broken()])
    assert caught.traceback[-1].name == "estimate"


@pytest.mark.parametrize(
    "cause", ["cannot pickle", "changes a value", "only on a worker", "memory"]
)
def test_a_run_that_processes_cannot_serve_stays_on_threads(remote, monkeypatch, cause):
    held, parent = threading.Lock() if cause == "cannot pickle" else [], os.getpid()

    class Awkward(mimodet.Detector):
        def estimate(self, problem):
            if isinstance(held, list) and cause == "changes a value":
                held.append(len(problem.y))
            if cause == "only on a worker" and os.getpid() != parent:
                raise OSError("the device is in use")
            return matched_filter(problem)

    if cause == "memory":
        monkeypatch.setattr(processes, "warm", [])
        monkeypatch.setattr(machine, "free_memory", lambda: 10**8)
    settings = {"detectors": [Awkward()], "vectors": 30_000}
    with pytest.warns(UserWarning, match=f"stays on threads.*{cause}") as caught:
        results = simulate(threads=2, **settings)
    assert [warning.filename for warning in caught] == [sys.modules["support"].__file__]
    assert cause != "changes a value" or sum(held) >= 30_000
    assert tallies(results) == tallies(simulate(threads=1, **settings))
    assert not remote


def test_memory_limits_the_number_of_processes(remote, monkeypatch):
    simulate(threads=2)
    monkeypatch.setattr(machine, "free_memory", lambda: 10**8)
    settings = {"vectors": 200_000}
    assert tallies(simulate(threads=4, **settings)) == tallies(simulate(threads=1, **settings))
    assert len(processes.warm) == 2


def count_in_a_child(_):
    return counts(simulate(threads=2, vectors=20_000)), len(processes.warm)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_users_pool_leaves_the_parents_workers_alone(remote):
    expected, workers = count_in_a_child(0)[0], list(processes.warm)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map(count_in_a_child, range(2)) == [(expected, 0)] * 2
    assert count_in_a_child(0)[0] == expected
    assert set(processes.warm) == set(workers)


def test_a_killed_worker_loses_nothing(remote, tmp_path):
    parent, mark = os.getpid(), str(tmp_path / "died")

    class Dying(mimodet.Detector):
        def estimate(self, problem):
            if os.getpid() != parent and not Path(mark).exists():
                Path(mark).touch()
                psutil.Process().kill()
            return matched_filter(problem)

    settings = {"detectors": [Dying()], "vectors": 100_000}
    assert tallies(simulate(threads=2, **settings)) == tallies(simulate(threads=1, **settings))
    assert Path(mark).exists()


def test_no_worker_outlives_ctrl_c(remote, tmp_path):
    def interrupt():
        wait_for(lambda: len(remote) > 1 and mimodet.Results.load(tmp_path).rows)
        _thread.interrupt_main()

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        simulate(tmp_path, threads=2, vectors=10**12)
    assert not any(map(is_running, remote))
    assert not processes.warm
    assert 0 < int(read_csv(tmp_path / "results.csv")[0]["vectors"]) < 10**12


def test_a_short_run_starts_no_process(monkeypatch):
    monkeypatch.setattr(processes, "warm", [])
    monkeypatch.setattr(local, "Team", None)
    simulate(threads=2, snr=[0, 10, 20], max_vectors=10**12)


SCRIPT = """
import os, pathlib, mimodet

print("started", flush=True)

class Mine(mimodet.Detector):
    def estimate(self, problem):
        pathlib.Path(f"{os.getpid()}.pid").touch()
        return mimodet.Estimate(problem.matched / 4)

mimodet.simulate(
    mimodet.Experiment(rx=4, tx=4, qam=4, snr=0, detectors=[Mine()], vectors=10**12, threads=2)
)
"""


def test_a_script_without_a_main_guard_hands_over_and_leaves_no_orphan(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    line = [sys.executable, "script.py"]
    with psutil.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as script:
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.pid"))) == 3)
            family = [child.pid for child in script.children(recursive=True)]
        finally:
            script.kill()
        assert script.stdout.read() == "started\n"
    assert {int(path.stem) for path in tmp_path.glob("*.pid")} - {script.pid} <= set(family)
    wait_for(lambda: not any(map(is_running, family)))
