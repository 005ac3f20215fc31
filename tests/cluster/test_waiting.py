"""Every wait has a timeout, since on Windows Ctrl-C cannot end one that has none."""

import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future

import pytest
from roads import grid

from pyomo_splt import traffic
from pyomo_splt.cluster import waiting

ROADS, DEMAND = grid(3, side=6, zones=16)


@pytest.fixture
def timeouts(monkeypatch):
    """Those of the main thread's waits, except for a new thread to start."""
    seen = []
    wait = threading.Condition.wait
    start = threading.Thread.start

    def note_wait(condition, timeout=None):
        if threading.current_thread() is threading.main_thread():
            seen.append(timeout)
        return wait(condition, timeout)

    def start_unnoted(thread):
        count = len(seen)
        start(thread)
        del seen[count:]

    monkeypatch.setattr(threading.Condition, "wait", note_wait)
    monkeypatch.setattr(threading.Thread, "start", start_unnoted)
    return seen


@pytest.mark.parametrize("algorithm", ["pbj", "async"])
def test_a_solve_on_threads_never_waits_without_a_timeout(timeouts, algorithm):
    traffic.assign(ROADS, DEMAND, threads=2, algorithm=algorithm, subsolver="highs", gap=1e-3)
    assert timeouts
    assert None not in timeouts


def test_a_study_on_threads_goes_on_after_a_wait_that_timed_out(tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_splt.cluster.executor.WAKE_EVERY", 1e-3)
    study = traffic.Study(ROADS, {"am": DEMAND}, dict.fromkeys("abc"))
    assert len(study.run(tmp_path, threads=2).solved) == 3


def test_shutting_down_waits_for_the_work_in_short_spells(timeouts, monkeypatch):
    monkeypatch.setattr(waiting, "WAKE_EVERY", 0.01)
    with waiting.Threads(1) as threads:
        futures = [threads.submit(time.sleep, 0.1) for _ in range(2)]
    assert all(future.done() for future in futures)
    assert 0.01 in timeouts
    assert None not in timeouts


def test_a_wait_for_the_first_future_outlasts_its_timeout(monkeypatch):
    monkeypatch.setattr(waiting, "WAKE_EVERY", 0.01)
    late = Future()
    never = Future()
    threading.Timer(0.05, late.set_result, [7]).start()
    assert waiting.wait_for([late, never], FIRST_COMPLETED) == {late}
    assert waiting.result_of(late) == 7
