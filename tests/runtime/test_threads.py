import threading

import pytest

import mimodet
from mimodet.runtime.threads import run_all, thread_count


def test_tasks_run_at_the_same_time():
    meeting = threading.Barrier(3, timeout=20)
    with mimodet.threads(3):
        assert sorted(run_all(lambda _: meeting.wait(), 3)) == [0, 1, 2]


def test_nested_calls_finish_in_order():
    with mimodet.threads(2):
        table = run_all(lambda i: run_all(lambda j: (i, j), 5), 7)
    assert table == [[(i, j) for j in range(5)] for i in range(7)]


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_all(lambda i: 1 / (i - 5), 9)


def test_the_environment_sets_the_count(monkeypatch):
    monkeypatch.setenv("MIMODET_THREADS", "5")
    assert thread_count() == 5
    monkeypatch.setenv("MIMODET_THREADS", "0")
    with pytest.raises(ValueError, match="MIMODET_THREADS"):
        thread_count()
