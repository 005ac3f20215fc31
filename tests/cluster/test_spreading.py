"""Whether `auto` spreads a solve over a cluster, runs it as one task, or keeps it here."""

import itertools
import math
from types import SimpleNamespace

import block_models
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, reference, solve
from clusters import InThisProcess, eventually, pretend_timings
from equilibrium import build

from pyomo_splt.cluster import round_trips
from pyomo_splt.core.arrays import Sparse, floats
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import LinearBlock, Problem
from pyomo_splt.core.terms import power_terms
from pyomo_splt.engine import solving, spreading
from pyomo_splt.solvers.master import sampling
from pyomo_splt.solvers.master.batching import deal
from pyomo_splt.solvers.protocol import Task

OPTIMUM = 85028.0717351  # Of the model that `build` returns.


@pytest.fixture
def cluster():
    with InThisProcess() as running:
        yield running


def kinds_of_task(cluster):
    return set(cluster.scheduler.task_prefixes)


def splitters(count, demand=1.0):
    """Each block splits its demand between two totals, which cost t₁² + 3·t₂²."""
    row = Sparse.of([0, 1, 2], [0, 0], [1, 1])
    totals = Sparse.of([0, 1, 2], [0, 1], [1, 1])
    bounds = np.zeros(2), np.full(2, np.inf)
    blocks = [
        LinearBlock(str(q), row, floats([demand]), *bounds, np.zeros(2), totals)
        for q in range(count)
    ]
    return Problem(power_terms([0.0, 0.0], [1.0, 3.0]), blocks)


@pytest.mark.parametrize(("first_solve", "is_spread"), [(1.9, False), (2.1, True)])
def test_the_measurement_decides(cluster, monkeypatch, first_solve, is_spread):
    pretend_timings(monkeypatch, first_solve)
    lines = []
    solution = solving.solve(splitters(4), Options(scheduler=cluster.address), lines.append)
    assert solution.totals == pytest.approx([3, 1], abs=1e-3)
    assert ("splt-load" in kinds_of_task(cluster)) == is_spread
    assert ("splt-solve" in kinds_of_task(cluster)) != is_spread
    assert f"{first_solve} s" in lines[0] and "10.0 ms" in lines[0]


@pytest.mark.parametrize("subsolver", ["auto", "highs"])
def test_a_real_measurement_leaves_the_answer_and_no_task(cluster, subsolver):
    solve(m := build(), scheduler=cluster.address, subsolver=subsolver)
    assert objective(m) == pytest.approx(OPTIMUM, rel=1e-8)
    assert "splt-echo" in kinds_of_task(cluster)
    eventually(lambda: not cluster.scheduler.tasks)


def test_a_block_with_no_point_is_reported_by_the_solve(cluster):
    solution = solving.solve(splitters(4, demand=-1.0), Options(scheduler=cluster.address))
    assert solution.status == "infeasible"


def test_a_sample_of_terms_with_poles(cluster):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), range(2), within=pyo.NonNegativeReals)
    m.rows = pyo.Constraint(range(3), rule=lambda m, q: m.x[q, 0] + m.x[q, 1] == 1)
    m.o = pyo.Objective(expr=-pyo.log(sum(m.x[:, 0])) - 2 * pyo.log(sum(m.x[:, 1])))
    solve(m, scheduler=cluster.address, subsolver="highs")
    assert objective(m) == pytest.approx(-2 * math.log(2))


@pytest.mark.parametrize("needs", [None, "callback", "checkpoint"])
def test_a_cluster_keeps_the_solver_on_the_whole_problem(cluster, monkeypatch, tmp_path, needs):
    pretend_timings(monkeypatch, first_solve=60.0)
    m = block_models.whole(*block_models.depots(3, days=1))
    best = reference(m.clone())
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    values = {"callback": lambda row: False, "checkpoint": str(tmp_path / "saved.npz")}
    options = {needs: values[needs]} if needs else {}
    solve(m, scheduler=cluster.address, **options)
    assert objective(m) == pytest.approx(best, rel=1e-7)
    assert kkt_residual(m) < 1e-5
    assert kinds_of_task(cluster) == (set() if needs else {"splt-solve"})


def test_a_sample_is_scaled_up_to_all_the_blocks(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(sampling, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    assert sampling.time_blocks(splitters(30), "auto", 10, math.inf) == (10, 10, False)


def test_a_sample_stops_at_the_limit():
    found = sampling.time_blocks(splitters(30), "auto", 10, limit=0.0)
    assert found.is_cut_short and found.one_pass == 0


@pytest.mark.parametrize(
    ("blocks", "workers", "saved_share"), [(30, 4, 0.75), (2, 4, 0.5), (30, 1, 0.5)]
)
def test_the_saving_is_limited_by_the_workers_and_the_blocks(
    monkeypatch, blocks, workers, saved_share
):
    trip = round_trips.RoundTrip(0.01, workers, threads=8)
    monkeypatch.setattr(round_trips, "time_round_trip", lambda *_, **__: trip)
    assert spreading.measure(Task(splitters(blocks), Options())).saved_share == saved_share


@pytest.mark.parametrize(
    ("work", "expected"),
    [([1, 1, 1, 1, 1, 1], [[0, 2, 4], [1, 3, 5]]), ([1, 1, 4, 2], [[2], [3, 0, 1]])],
)
def test_workers_share_neighbouring_blocks_and_have_equal_work(work, expected):
    on_kernel = np.zeros(len(work), bool)
    dealt = deal(splitters(len(work)), on_kernel, floats(work), 2, districts=True)
    assert [places.tolist() for places in dealt.places] == expected


def test_general_blocks_on_workers_give_their_values_and_duals(cluster, monkeypatch):
    pretend_timings(monkeypatch, first_solve=60.0)
    m = block_models.whole(*block_models.transit(3))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, scheduler=cluster.address, rel_gap=1e-11)
    assert "splt-load" in kinds_of_task(cluster)
    assert kkt_residual(m) < 1e-3
