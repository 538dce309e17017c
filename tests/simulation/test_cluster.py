"""A scheduler and worker processes on loopback. The workers see none of the client's files."""

import asyncio
import json
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import numpy as np
import pytest
from neighbours import forget_plugins, write_neighbours
from support import OWN_PARTS, ROOT, counts, normal, read_csv, simulate, wait_for

import mimodet
from mimodet.simulation import cluster

_ = pytest.fixture(autouse=True)(forget_plugins)


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    """The client, and the worker processes."""
    home = tmp_path_factory.mktemp("worker")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=0, **local) as scheduler:
        flags = "--host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard"
        flags += " --dashboard-address 127.0.0.1:0"
        line = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        workers = [
            subprocess.Popen(line + flags.split(), cwd=home, stderr=subprocess.DEVNULL)
            for _ in range(2)
        ]
        try:
            with distributed.Client(scheduler, set_as_default=False) as client:
                client.wait_for_workers(2, 120)
                yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_files_weights_and_own_detectors_reach_the_workers(pool, command):
    np.save("h.npy", normal(np.random.default_rng(0), 50, 6, 8))
    shutil.copy(ROOT / "examples/own_detector.py", "mine.py")
    shutil.copy(ROOT / "tests/stored/weights-1.safetensors", "w.safetensors")
    line = "simulate --channel h.npy --axes draw,rx,tx --qam 4 --snr 10,20 --plugin mine.py"
    line += " -d neumann -d ths:weights=w.safetensors -d gibbs --min-errors 3000"
    command(f"{line} --out here")
    command(f"{line} --out there --scheduler {pool[0].scheduler.address}")
    assert counts(read_csv("there/results.csv")) == counts(read_csv("here/results.csv"))


def test_the_files_beside_a_plugin_reach_the_workers_after_each_edit(pool, command):
    line = "simulate --rx 4 --tx 2 --qam 16 --snr 9 -d mine --vectors 99 --plugin lab/mine.py"
    found = []
    for number, gains in enumerate([{}, {"early": 0.25}, {"late": 4}, {"deep": 0.5}]):
        write_neighbours(**gains)
        command(f"{line} --out there{number} --scheduler {pool[0].scheduler.address}")
        command(f"{line} --out here{number}")
        found.append(counts(read_csv(f"there{number}/results.csv")))
        assert found[-1] == counts(read_csv(f"here{number}/results.csv"))
    assert all(found.count(each) == 1 for each in found)


def test_an_own_network_reaches_the_workers(pool, command):
    shutil.copy(ROOT / "examples/own_network.py", "mine.py")
    flags = "--plugin mine.py --rx 6 --tx 4 --qam 16 --snr 12"
    command(f"train lep {flags} --steps 5 --out w.safetensors")
    line = f"simulate {flags} -d lep:weights=w.safetensors --sweep layers=2,3"
    command(f"{line} --out here")
    command(f"{line} --out there --scheduler {pool[0].scheduler.address}")
    assert counts(read_csv("there/results.csv")) == counts(read_csv("here/results.csv"))


def test_ladders_reach_the_workers(pool, command):
    line = "simulate --rx 6 --tx 2 --qam 4 --snr 12,15 -d zf --rare --max-vectors 2048"
    command(f"{line} --out here")
    command(f"{line} --out there --scheduler {pool[0].scheduler.address}")
    here, there = (
        [row["ber"] for row in read_csv(f"{run}/results.csv")] for run in ("here", "there")
    )
    assert here == there


@pytest.mark.parametrize("kind", OWN_PARTS)
def test_every_kind_of_own_part_reaches_the_workers(pool, command, kind):
    shutil.copy(ROOT / f"examples/own_{kind}.py", "mine.py")
    line = f"simulate --rx 4 --tx 2 --snr 0 --slots 4 --plugin mine.py {OWN_PARTS[kind]}"
    command(f"{line} --out here")
    command(f"{line} --out there --scheduler {pool[0].scheduler.address}")
    assert counts(read_csv("there/results.csv")) == counts(read_csv("here/results.csv"))


@pytest.mark.parametrize("channel", ["paths.npz", "tdl:taps=taps.csv"])
def test_a_cell_reaches_workers_that_lack_its_files(pool, command, channel):
    np.savez(
        "paths.npz", a=1j ** np.arange(48).reshape(1, 4, 4, 1, 3, 1) ** 0.5, tau=np.zeros((1, 4, 3))
    )
    Path("taps.csv").write_text("delay_ns,power_db\n0,0\n100,-3")
    line = "simulate --rx 4 --tx 2 --snr 0 --grid 24,dmrs=1 --code tb -d ep --harq 2,length=1"
    line += f" --slots 6 --impair interference --impair offset:frequency=99 --channel {channel}"
    command(f"{line} --out here")
    command(f"{line} --out there --scheduler {pool[0].scheduler.address}")
    assert counts(read_csv("there/results.csv")) == counts(read_csv("here/results.csv"))


def test_a_worker_that_lacks_a_part_s_file_says_so(pool, command):
    Path("mine.py").write_text(
        (ROOT / "examples/own_channel.py")
        .read_text()
        .replace("3e-7", "3e-7\n    table: str = 'mine.py'")
    )
    line = f"{SHORT} {pool[0].scheduler.address} --plugin mine.py --channel echo"
    assert "a Dask worker lacks the table file of echo" in command(line, code=2)[1]


def test_settings_that_a_client_replaces_are_named(pool):
    experiment = mimodet.Experiment(
        rx=2, tx=2, qam=4, snr=0, detectors="zf", threads=1, scheduler="x"
    )
    with pytest.warns(UserWarning, match="has no effect") as caught:
        mimodet.simulate(experiment, client=pool[0])
    assert [str(warning.message).split()[0] for warning in caught] == ["threads", "scheduler"]


def test_an_error_on_a_worker_reaches_the_user(pool):
    class Broken(mimodet.Detector):
        def estimate(self, problem):
            return mimodet.Estimate(np.zeros(3))

    experiment = mimodet.Experiment(rx=2, tx=2, qam=4, snr=0, detectors=[Broken()])
    with pytest.raises(ValueError, match="returned a mean of shape"):
        mimodet.simulate(experiment, client=pool[0])


@pytest.mark.parametrize("is_busy", [False, True], ids=["late replies", "a busy worker"])
def test_slow_transfers_change_no_count(pool, is_busy):
    def slow_down(dask_worker):
        dask_worker.usual = dask_worker.handlers["get_data"]

        async def late(comm, **request):
            if is_busy:
                time.sleep(0.6)  # Its whole loop stands still.
            else:
                await asyncio.sleep(0.6)
            return await dask_worker.usual(comm, **request)

        dask_worker.handlers["get_data"] = late

    # The stopping rule ends each point with transfers still under way.
    settings = {"rx": 4, "tx": 4, "qam": 16, "snr": [10, 20], "min_errors": 3000}
    pool[0].run(slow_down)
    try:
        got = mimodet.simulate(mimodet.Experiment(detectors="lmmse", **settings), client=pool[0])
    finally:
        pool[0].run(lambda dask_worker: dask_worker.handlers.update(get_data=dask_worker.usual))
    assert counts(got) == counts(simulate(**settings))


def test_a_killed_worker_changes_no_count(pool, tmp_path):
    (client, workers), settings = pool, {"rx": 16, "tx": 16, "vectors": 400_000}
    experiment = mimodet.Experiment(qam=16, snr=15, detectors=["ep"], **settings)
    with ThreadPoolExecutor() as background:
        run = background.submit(mimodet.simulate, experiment, tmp_path, client=client)
        wait_for(
            lambda: (
                run.done()
                or (Path(tmp_path, "run.json").exists() and mimodet.Results.load(tmp_path).rows)
            )
        )
        assert not run.done()
        workers[0].kill()
        assert counts(run.result()) == counts(simulate(snr=15, detectors="ep", **settings))
    assert len(client.nthreads()) == 1


@pytest.fixture
def start_without_mimodet(tmp_path):
    """Starts a Dask process in which `import mimodet` runs the given line."""
    started, home = [], tmp_path / "elsewhere"
    home.mkdir()

    def start(line, role, *words):
        (home / "mimodet.py").write_text(line)
        flags = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        words = [sys.executable, "-m", f"distributed.cli.dask_{role}", *words, *flags]
        started.append(subprocess.Popen(words, cwd=home, stderr=subprocess.DEVNULL))

    yield start
    for process in started:
        process.kill()
        process.wait()


MISSING = "raise ModuleNotFoundError(\"No module named 'mimodet'\")"
SHORT = "simulate --rx 2 --tx 2 --qam 4 --snr 0 -d lmmse --scheduler"


def test_a_scheduler_without_mimodet(command, start_without_mimodet, tmp_path):
    file = tmp_path / "scheduler.json"
    start_without_mimodet(MISSING, "scheduler", "--port", "0", "--scheduler-file", file)
    wait_for(lambda: file.exists() and file.read_text().endswith("}"))
    address = json.loads(file.read_text())["address"]
    assert f"scheduler at {address} lacks mimodet" in command(SHORT, address, code=2)[1]


@pytest.mark.parametrize(
    ("line", "message"), [(MISSING, "lacks mimodet"), ("__version__ = '9'", "has mimodet 9")]
)
def test_a_worker_without_it_joins_late_or_early(command, start_without_mimodet, line, message):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=0, **local) as scheduler:
        start_without_mimodet(line, "worker", scheduler.scheduler_address, "--no-nanny")
        for _ in range(2):
            error = command(SHORT, scheduler.scheduler_address, code=2)[1]
            assert re.search(rf"Error: the Dask worker at tcp://127\S+ {message}", error)


def test_an_unreachable_scheduler(command, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        line = f"simulate --rx 2 --tx 2 --qam 4 --snr 0 -d ep --scheduler {address} --out run"
        assert f"cannot reach a Dask scheduler at {address}" in command(line, code=2)[1]
    assert not Path("run").exists()


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "127.0.0.1", "tcp://127.0.0.1:port"])
def test_a_malformed_address(command, address):
    line = f"simulate --rx 2 --tx 2 --qam 4 --snr 0 -d ep --scheduler {address}"
    assert f"cannot reach a Dask scheduler at {address}" in command(line, code=2)[1]
