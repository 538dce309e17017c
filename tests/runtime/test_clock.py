"""CPU times on a clock that moves in ticks of 1/64 s, as that of Windows does."""

import time

import numpy as np
import pytest
from numba.core import event
from support import simulate

from mimodet.runtime import clock


class Machine:
    """It stands in for the module time. Its thread gets a fixed share of a core."""

    def __init__(self, share, tick):
        self.share, self.tick, self.cpu, self.wall = share, tick, 0.0, 0.0

    def thread_time(self):
        self.cpu += 1e-9
        return self.cpu // self.tick * self.tick

    def perf_counter(self):
        return self.wall

    def work(self, seconds):
        self.cpu += seconds
        self.wall += seconds / self.share

    def timed(self, seconds):
        start = clock.working_time()
        self.work(seconds)
        return clock.working_time() - start


@pytest.fixture
def machine(monkeypatch):
    def install(share, tick=1 / 64):
        monkeypatch.setattr(clock, "time", installed := Machine(share, tick))
        monkeypatch.setattr(clock, "_thread", clock._Thread())
        return installed

    return install


@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.parametrize("seconds", [3e-4, 0.004, 0.02, 1])
def test_times_are_above_zero_and_add_up_on_an_idle_or_busy_machine(machine, share, seconds):
    thread, times = machine(share), []
    for other_work in np.random.default_rng(0).uniform(0, 0.01, round(4 / seconds)):
        thread.work(other_work)
        thread.wall += 0.01  # It waits for its next task.
        times.append(thread.timed(seconds))
    assert min(times) > 0.6 * seconds
    assert np.mean(times) == pytest.approx(seconds, rel=0.15)


def test_compiling_is_left_out(machine):
    thread = machine(1)
    start = clock.working_time()
    with event.trigger_event("numba:compiler_lock"):
        thread.work(3)
    thread.work(0.001)
    assert clock.working_time() - start == pytest.approx(0.001, rel=0.05)


def test_a_fine_clock_is_taken_as_it_is(machine):
    assert machine(0.3, tick=1e-10).timed(1e-4) == pytest.approx(1e-4, rel=1e-3)


@pytest.mark.parametrize(
    "link",
    [{"vectors": 10}, {"grid": 12, "slots": 1}, {"pilot_blocks": 1, "data_blocks": 1, "trials": 1}],
)
def test_every_link_reports_a_time_between_two_ticks(monkeypatch, link):
    monkeypatch.setattr(time, "thread_time", lambda: 0.0)
    (row,) = simulate(**link)
    assert row["seconds_per_vector"] > 0
