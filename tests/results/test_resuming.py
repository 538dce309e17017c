import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import counts, heed, normal, read_csv, simulate, wait_for

import mimodet
from mimodet.formats import atomic
from mimodet.links.base import Link

SLOW = """
import time
import mimodet

@mimodet.register
class Slow(mimodet.Detector):
    name = "slow"

    def estimate(self, problem):
        time.sleep(0.02)
        return mimodet.Estimate(problem.matched / 4)
"""
LONG = "simulate --rx 4 --tx 4 --qam 16 --snr 5,25 -d slow --plugin slow.py --min-errors 100000"


def snapshot(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def done(folder="run"):
    exists = Path(folder, "run.json").exists()
    return sum(row["vectors"] for row in mimodet.Results.load(folder)) if exists else 0


@pytest.fixture
def computed(monkeypatch):
    """(point, detector, draws) for each piece of work."""
    work, real = [], Link.run

    def run(self, point, start, stop, detectors):
        work.extend((point, str(detector), stop - start) for detector in detectors)
        return real(self, point, start, stop, detectors)

    monkeypatch.setattr(Link, "run", run)
    return work


def test_interrupted_runs_end_with_the_same_counts(command):
    Path("slow.py").write_text(SLOW)
    line = [sys.executable, "-m", "mimodet", *LONG.split(), "--threads", "1", "--out", "run"]
    for stop, code in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        before = done()
        with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
            wait_for(lambda before=before: done() > before)
            assert "another run is writing" in command(f"{LONG} --out run", code=2)[1]
            process.send_signal(stop)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode == code
    assert read_csv("run/results.csv")
    command(f"{LONG} --threads 8 --out run")
    command(f"{LONG} --threads 8 --out whole")
    assert counts(read_csv("run/results.csv")) == counts(read_csv("whole/results.csv"))


def test_only_what_is_missing_is_computed(tmp_path, computed):
    simulate(tmp_path, vectors=1000)
    computed.clear()
    simulate(tmp_path, vectors=1000)
    assert computed == []
    more = {"snr": [10, 15], "detectors": ["lmmse", "gibbs"], "vectors": 1500}
    resumed = simulate(tmp_path, **more)
    assert sum(draws for *which, draws in computed if which == [10, "lmmse"]) == 500
    assert sum(draws for *_, draws in computed) == 500 + 3 * 1500
    assert counts(resumed) == counts(simulate(**more))


def test_raising_the_errors_wanted(tmp_path):
    simulate(tmp_path, snr=35, min_errors=20)
    assert counts(simulate(tmp_path, snr=35, min_errors=500)) == counts(
        simulate(snr=35, min_errors=500)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"rx": 5}, "rx is 4 there"),
        ({"channel": "kronecker"}, "channel is rayleigh there"),
        ({"detectors": {"lmmse": "ep"}}, "the detector 'lmmse'"),
    ],
)
def test_another_experiment_is_refused_untouched(tmp_path, change, message):
    simulate(tmp_path, vectors=100)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=message):
        simulate(tmp_path, vectors=100, **change)
    assert snapshot(tmp_path) == before


def test_inputs_are_recorded_and_a_changed_file_is_noticed(tmp_path):
    file, run, rng = tmp_path / "h.npy", tmp_path / "run", np.random.default_rng(0)
    settings = {"channel": file, "axes": "draw,rx,tx", "vectors": 100, "seed": 7}
    np.save(file, normal(rng, 9, 4, 4))
    simulate(run, **settings)
    (record,) = json.loads((run / "run.json").read_text())["runs"]
    assert record["experiment"]["seed"] == 7
    assert record["versions"]["mimodet"] == mimodet.__version__
    assert [len(digest) for digest in record["sha256"].values()] == [64]
    np.save(file, normal(rng, 9, 4, 4))
    with pytest.raises(ValueError, match="different experiment"):
        simulate(run, **settings)


@pytest.mark.parametrize("name", ["run.json", "results.csv"])
def test_foreign_files_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1')
    with pytest.raises(ValueError, match=name):
        simulate(tmp_path, vectors=100)
    assert snapshot(tmp_path) == {name: b'{"mine": 1'}


def test_a_full_disk_leaves_the_last_good_state(command, monkeypatch):
    line = "simulate --rx 4 --tx 4 --qam 16 --snr 10 -d lmmse --out run --vectors"
    command(line, 100)
    before, real, calls = snapshot("run"), os.fsync, []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    assert "No space left" in command(line, 200, code=2)[1]
    assert snapshot("run").keys() == before.keys()
    assert done() == 100
    monkeypatch.setattr(os, "fsync", real)
    command(line, 200)
    assert counts(read_csv("run/results.csv")) == counts(simulate(vectors=200))


@pytest.mark.parametrize("name", ["results.csv", "run.json", "curves.png"])
def test_a_file_that_another_program_holds_loses_nothing(command, monkeypatch, name):
    line, real, refusals = (
        "simulate --rx 4 --tx 4 --qam 16 --snr 9 -d lmmse --out run",
        os.replace,
        [],
    )
    command(line, "--vectors", 100)
    names = snapshot("run").keys()

    def replace(source, target):
        if Path(target).name == name and refusals:
            raise refusals.pop()
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(atomic, "_WAITS", (0, 0, 0))
    for vectors, times, warned in ((200, 3, False), (300, 999, True), (300, 0, False)):
        refusals[:] = [PermissionError(errno.EACCES, "Access is denied")] * times
        assert ("open in another program" in command(line, "--vectors", vectors)[1]) == warned
        assert done() == vectors
        assert snapshot("run").keys() - names == (
            {name.replace(".", ".pending.")} if warned else set()
        )
    assert read_csv("run/results.csv")[0]["vectors"] == "300"


def test_ten_times_the_vectors_is_ten_times_the_work(computed):
    sizes = []
    for vectors in (4096, 40960):
        computed.clear()
        simulate(vectors=vectors)
        sizes.append([draws for *_, draws in computed])
    assert sum(sizes[1]) == 10 * sum(sizes[0])
    assert max(sizes[1]) <= 8192  # So the memory stays bounded.
