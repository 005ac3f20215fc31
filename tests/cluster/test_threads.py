"""Batches on threads: the result, errors, and what is left behind."""

import threading

import numpy as np
import pytest
from roads import grid, relative_gap

from pyomo_splt.blocks.team import Member
from pyomo_splt.traffic import assign

ROADS, DEMAND = grid(3, side=6, zones=16)
LARGER = grid(3, side=9, zones=70)
LARGER = LARGER[0], {pair: trips / 20 for pair, trips in LARGER[1].items()}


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


@pytest.fixture
def team(monkeypatch):
    """Makes this small network worth a team, and replaces the members' exchange by the function given."""
    monkeypatch.setattr("pyomo_splt.solvers.master.plan._THREADED_WORK", 1000)
    exchange = Member.exchange
    return lambda wrapper: monkeypatch.setattr(
        Member, "exchange", lambda own, change: wrapper(own, change, exchange(own, change))
    )


def test_a_team_gives_the_same_result_every_time(team):
    members = set()
    team(lambda own, _, known: (members.add(own.team.members.index(own)), known)[1])
    first, second = (assign(*LARGER, threads=4, gap=1e-10) for _ in range(2))
    assert (first.flow == second.flow).all() and len(members) > 1
    assert relative_gap(first.network.links, first.flow, first.time, LARGER[1]) <= 1.01e-10


def test_a_failing_member_does_not_leave_the_others_waiting(team):
    team(lambda own, _, known: known if own is own.team.members[0] else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        assign(*LARGER, threads=3)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")  # The start is misled too.
def test_a_team_that_is_misled_still_converges_and_never_rises(team):
    team(lambda _, change, known: -3 * known)
    result = assign(*LARGER, threads=4, gap=1e-8)
    assert (
        result.status == "converged"
        and (np.diff([row.objective for row in result.history]) <= 1e-6).all()
    )


def test_a_time_limit_ends_a_team_with_feasible_flows(team):
    assign(*LARGER, threads=3, gap=1e-3)
    team(lambda _, change, known: (threading.Event().wait(0.2), known)[1])
    result = assign(*LARGER, threads=3, gap=0, time_limit=0.5)
    assert (
        result.status == "time_limit"
        and relative_gap(result.network.links, result.flow, result.time, LARGER[1]) > 0
    )
