"""Where a run says that its time went."""

import threading

import pytest
from support import simulate

import mimodet
from mimodet.runtime.stages import REST, Stage, stopwatch
from mimodet.runtime.threads import run_all, threads


@pytest.fixture
def spend(monkeypatch):
    """A clock for each thread, which moves only when it is told to."""
    clock = threading.local()
    monkeypatch.setattr("mimodet.runtime.stages.working_time", lambda: vars(clock).get("now", 0))
    return lambda seconds: vars(clock).update(now=vars(clock).get("now", 0) + seconds)


def test_a_stage_has_its_helpers_time_and_not_that_of_inner_stages(spend):
    with threads(3), stopwatch() as seconds:
        spend(1)
        with Stage("outer"):
            run_all(lambda _: spend(10), 6, may_block=True)
            with Stage("inner"):
                spend(200)
    assert seconds == {REST: 1, "outer": 60, "inner": 200}


def test_a_slow_channel_and_a_slow_detector_show(spend):
    class Slow(mimodet.channels.Rayleigh):
        def mean_gain(self, rx, tx):
            return 1.0

        def sample(self, draws):
            spend(draws.count)
            return super().sample(draws)

    class Slower(mimodet.Detector):
        def estimate(self, problem):
            spend(3 * len(problem.y))
            return mimodet.Estimate(problem.matched)

        def multiplications(self, rx, tx, qam):
            return 0, 0

    detectors = {"a": Slower(), "b": "zf"}
    results = simulate(channel=Slow(), detectors=detectors, vectors=5000, threads=2)
    expected = {"detector a": 15_000, "drawing channels": 5000, "detector b": 0, REST: 0}
    assert results.cpu_seconds == expected


def test_the_summary_names_each_stage(command):
    line = "simulate --rx 4 --tx 2 --snr 9 --grid 24 --code tb -d ep -d lmmse --slots 2 --out run"
    (shown,) = (text for text in command(line)[0].splitlines() if text.startswith("CPU time"))
    stages = {"drawing channels", "estimating", "decoding", "detector ep", "detector lmmse", REST}
    assert {stage for stage in stages if f"{stage} " in shown} == stages
    assert min(mimodet.Results.load("run").cpu_seconds[stage] for stage in stages) > 0
