import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
from support import simulate

import mimodet
from mimodet.runtime.blas_threads import serial_blas


def counts():
    libraries = threadpoolctl.threadpool_info()
    return {library["num_threads"] for library in libraries if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def _two_threads():
    with serial_blas():  # Loads every BLAS.
        pass
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


def test_the_last_thread_to_leave_restores_the_count():
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with serial_blas():
            entered.set()
            may_leave.wait(20)

    with ThreadPoolExecutor(1) as pool:
        with serial_blas():
            pool.submit(other)
            assert entered.wait(20)
        while_other_runs = counts()
        may_leave.set()
    assert (while_other_runs, counts()) == ({1}, {2})


def test_simulate_restores_it_though_a_task_that_it_gave_up_still_runs():
    seen = []

    class Slow(mimodet.Detector):
        def estimate(self, problem):
            seen.append(counts())
            time.sleep(0.02)
            return mimodet.Estimate(problem.matched)

    with mimodet.threads(2):
        simulate(detectors=[Slow()], min_errors=1)
    assert (seen[0], counts()) == ({1}, {2})
