"""Batches on threads: the result, errors, and what is left behind."""

import threading

import pytest
from roads import grid, relative_gap

from pyomo_splt.traffic import assign

ROADS, DEMAND = grid(3, side=6, zones=16)


@pytest.mark.parametrize("subsolver", ["highs", "network"])
@pytest.mark.parametrize("algorithm", ["pbgs", "pbj"])
def test_the_result_does_not_depend_on_timing(algorithm, subsolver):
    options = {"gap": 1e-10, "threads": 3, "algorithm": algorithm, "subsolver": subsolver}
    first, second = (assign(ROADS, DEMAND, **options) for _ in range(2))
    assert relative_gap(first.network.links, first.flow, first.time, DEMAND) <= 1.01e-10
    assert (first.flow == second.flow).all() and len(first.history[-1].busy) == 3


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_on_a_thread_reaches_the_caller_and_no_thread_stays(monkeypatch, error):
    def fail(*_):
        raise error

    assign(ROADS, DEMAND)  # Loading the kernels solves a block too.
    before = set(threading.enumerate())
    monkeypatch.setattr("pyomo_splt.blocks.network.graph_bundles.GraphBundles.solve", fail)
    with pytest.raises(error):
        assign(ROADS, DEMAND, threads=2, algorithm="async")
    assert set(threading.enumerate()) <= before


def test_auto_cuts_up_only_networks_that_need_more_than_one_batch(monkeypatch):
    alone, small = assign(ROADS, DEMAND), assign(ROADS, DEMAND, threads=2)
    assert small.summary()["algorithm"] == "bgs" and (small.flow == alone.flow).all()
    monkeypatch.setattr("pyomo_splt.solvers.master.plan._THREADED_WORK", 1000)
    assert assign(ROADS, DEMAND, threads=2).summary()["algorithm"] == "pbgs"
