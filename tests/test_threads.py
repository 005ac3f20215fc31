"""The pool of threads: order, errors, and what it leaves behind."""

import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from roads import grid, relative_gap

from pyomo_splt.blocks.messages import Proposal
from pyomo_splt.cluster.threads import ThreadPool
from pyomo_splt.traffic import assign


@pytest.fixture(params=[(2, 2), (5, 1)], ids=["spinning", "sleeping"])
def pool(request):
    """Its batches run the function that they are given as a request."""
    before = set(threading.enumerate())
    with closing(ThreadPool(*request.param)) as made:
        made.load([SimpleNamespace(run=lambda call: call(), calls=0)] * 40, "network")
        yield made
    assert set(threading.enumerate()) <= before


def reply(gap, seconds=0.0):
    def run():
        time.sleep(seconds)
        return Proposal(np.zeros(0), gap=gap)

    return run


def test_the_master_is_one_of_the_threads_and_all_run_at_once(pool):
    together = threading.Barrier(pool.processors, timeout=30)
    time.sleep(0.1)  # Long enough for spinning threads to fall asleep.

    def meet(_):
        together.wait()
        return threading.get_ident()

    threads = set(pool.map(meet, range(3 * pool.processors)))
    assert len(threads) == pool.processors and threading.get_ident() in threads


def test_checks_come_one_at_a_time_and_in_order_whichever_batch_ends_first(pool):
    delays, seen, alone = np.random.default_rng(0).uniform(0, 0.004, 40), [], threading.Lock()

    def check(i):
        assert alone.acquire(blocking=False)
        seen.append(pool.receive(i)[1].gap)
        if i + 6 < 40:
            pool.submit(i + 6, reply(i + 6, delays[i + 6]))
        time.sleep(0.001)
        alone.release()

    for i in range(6):
        pool.submit(i, reply(i, delays[i]))
    pool.follow(range(40), check)
    assert seen == list(range(40))


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("where", ["batch", "check"])
@pytest.mark.parametrize("turn", range(3))
def test_an_error_on_any_thread_reaches_the_master_and_the_pool_goes_on(pool, error, where, turn):
    def fail():
        time.sleep(0.002)
        raise error

    def check(i):
        pool.receive(i)
        if (where, turn) == ("check", i):
            fail()

    for i in range(8):
        pool.submit(i, fail if (where, turn) == ("batch", i) else reply(i, 0.002))
    with pytest.raises(error):
        pool.follow(range(8), check)
    if error is not KeyboardInterrupt:  # That ends the solve, and the pool only has to close.
        pool.discard()
        pool.submit(7, reply(-1.0))
        assert pool.receive()[1].gap == -1.0


def test_brief_calls_stay_on_one_thread_until_they_grow_long(pool):
    pool.load([SimpleNamespace(run=lambda call: call(), calls=1000)] * 40, "highs")
    together, threads = threading.Barrier(pool.processors, timeout=30), set()

    def run_all(count, seconds, meet=lambda: time.sleep(0.002)):
        def run():
            meet()
            threads.add(threading.get_ident())
            return Proposal(np.zeros(0), seconds=seconds)

        threads.clear()
        for i in range(count):
            pool.submit(i, run)
        return [pool.receive(i) for i in range(count)] and threads

    assert run_all(10, 0.001) == {threading.get_ident()}
    run_all(10, 1.0)
    assert len(run_all(pool.processors, 1.0, together.wait)) == pool.processors
    run_all(10, 0.001)
    assert run_all(10, 0.001) == {threading.get_ident()}


@pytest.mark.parametrize("subsolver", ["highs", "network"])
@pytest.mark.parametrize("algorithm", ["pbgs", "pbj"])
def test_the_result_is_the_same_whether_one_thread_runs_the_lanes_or_all_do(
    monkeypatch, algorithm, subsolver
):
    roads, demand = grid(3, side=6, zones=16)
    flows = []
    for seconds in (0.0, 1e9):
        monkeypatch.setattr("pyomo_splt.cluster.threads._BRIEF_CALL", seconds)
        result = assign(
            roads, demand, gap=1e-10, threads=2, algorithm=algorithm, subsolver=subsolver
        )
        assert relative_gap(result.network.links, result.flow, result.time, demand) <= 1.01e-10
        flows.append(result.flow)
    assert (flows[0] == flows[1]).all()


def test_auto_cuts_up_only_networks_that_need_more_than_one_batch(monkeypatch):
    roads, demand = grid(3, side=6, zones=16)
    alone, small = assign(roads, demand), assign(roads, demand, threads=2)
    assert small.summary()["algorithm"] == "bgs" and (small.flow == alone.flow).all()
    monkeypatch.setattr("pyomo_splt.engine.plan._BATCH_WORK", 1000)
    assert assign(roads, demand, threads=2).summary()["algorithm"] == "pbgs"
