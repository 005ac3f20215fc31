"""Variable demand, negative slopes, limits and many coupling rows, on the network kernel."""

import shutil
from dataclasses import replace
from pathlib import Path

import large_models
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from checks import kkt_residual, objective, reference, solve
from demand_models import EXTRAS, TERMS, TYPINGS, build
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra

import pyomo_splt
from pyomo_splt import InputError, traffic


def check(m, **options):
    best = reference(m.clone())
    results = solve(m, rel_gap=1e-10, **options)
    assert objective(m) == pytest.approx(best, rel=1e-7, abs=1e-6)
    assert results.problem.lower_bound <= best + 1e-7 * abs(best) + 1e-6
    assert kkt_residual(m) < 5e-3
    return results


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("typing", TYPINGS)
def test_each_kind_stays_on_the_kernel(typing, extra):
    m = build(1, "least squares", typing, extra)
    found = pyomo_splt.analyze(m, quiet=True)
    assert found.network_blocks == found.blocks > 1 and found.variable_demands == 12
    assert "variable demand: 12 trips" in str(found)
    if typing != "destination" and typing != "pair" and extra == "origin totals":
        assert found.origin_totals == 3 and not found.coupling
    check(m, algorithm="bgs")


@settings(max_examples=20)
@given(st.integers(0, 999), *(st.sampled_from(list(each)) for each in (TERMS, TYPINGS, EXTRAS)))
def test_random_models_agree_with_an_independent_solver(seed, term, typing, extra):
    check(build(seed, term, typing, extra))


@pytest.mark.parametrize("extra", ["", "both totals", "counts", "own limits"])
@pytest.mark.parametrize("options", [{"subsolver": "highs"}, {"algorithm": "pbj", "threads": 2}])
def test_other_subsolvers_and_methods(extra, options):
    check(build(2, "exponential demand", extra=extra), **options)


def test_bounds_during_the_solve_are_true():
    m = build(3, extra="counts")
    best = reference(m.clone())
    bounds = [row.bound for row in solve(m, algorithm="bgs").history if row.bound is not None]
    assert len(bounds) > 2 and max(bounds) <= best + 1e-8 * abs(best)


def test_limits_that_leave_no_route_are_infeasible():
    m = build(4, extra="origin totals")
    for x in m.x.values():
        x.setub(0.1)
    assert "the bounds of x[" in solve(m, "infeasible").solver.termination_message


def test_demand_that_never_stops_paying_is_unbounded():
    m = build(5)
    m.cost.expr = sum(m.x.values()) - 20 * sum(m.v.values()) + next(iter(m.v.values())) ** 2
    solve(m, "unbounded")


def test_a_checkpoint_outlasts_a_change_of_the_reductions(tmp_path):
    path = tmp_path / "c"
    first = solve(build(6, extra="own limits"), checkpoint=path)
    again = solve(build(6, extra="own limits"), checkpoint=path, subsolver="highs").history
    assert again[0].iteration == first.history[-1].iteration
    assert again[0].objective == pytest.approx(first.history[-1].objective, rel=1e-7)
    with pytest.raises(InputError, match="another problem"):
        solve(build(6, "least squares", extra="own limits"), checkpoint=path)


@pytest.fixture
def large(networks, monkeypatch):
    monkeypatch.setattr(large_models, "NETWORKS", Path(networks))
    return large_models


def test_version_1_of_an_elastic_checkpoint_resumes(large, tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "stored" / "checkpoint-1-elastic.npz", tmp_path)
    for _ in range(2):  # The second time it is of version 2.
        history = solve(large.elastic("SiouxFalls"), checkpoint=path).history
        assert history[0].iteration > 0 and history[0].gap < 1e-7


@pytest.mark.parametrize(
    ("kind", "optimum"), [("elastic", -1165444.327366), ("destination_choice", 5196680.817485)]
)
def test_published_optima(large, kind, optimum):
    m = getattr(large, kind)("Anaheim")
    assert solve(m).problem.lower_bound == pytest.approx(optimum, rel=1e-8)
    assert objective(m) == pytest.approx(optimum, rel=1e-8)


def route_times(roads, cost):
    """Between the zones, by SciPy."""
    times = []
    for o in range(len(roads.demand)):
        e = (roads.tail >= roads.thru) | (roads.tail == o)
        graph = sp.csr_array((cost[e], (roads.tail[e], roads.head[e])), (roads.nodes,) * 2)
        times.append(dijkstra(graph, indices=o)[: len(roads.demand)])
    return np.array(times)


@pytest.mark.parametrize("doubly", [True, False])
def test_the_gap_of_distribution_recomputed(large, doubly):
    m, roads = large.distribution("Anaheim", doubly), large.read("Anaheim")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    t = np.array([v.value for v in m.t.values()])
    cost = roads.a + roads.b * t**roads.p
    times, demand = route_times(roads, cost), roads.demand
    price = np.array([m.dual[m.cols[k]] if doubly else 0.0 for k in range(len(demand))])
    times -= price
    weights = (demand > 0) * np.exp(-times / 10)
    q = demand.sum(1)[:, None] * weights / weights.sum(1)[:, None]
    bound = (q * (times + 10 * np.log(q + (q == 0)) - 10)).sum()
    bound += price @ demand.sum(0)
    bound -= (roads.b * t ** (roads.p + 1) * roads.p / (roads.p + 1)).sum()
    assert objective(m) == pytest.approx(bound, rel=1e-8)


def test_the_gap_of_elastic_demand_recomputed(large):
    m, roads = large.elastic("Anaheim"), large.read("Anaheim")
    solve(m)
    t, listed = np.array([v.value for v in m.t.values()]), roads.demand > 0
    free, times = (route_times(roads, roads.a + b * t**roads.p)[listed] for b in (0, roads.b))
    bound = -(np.maximum(2.6 * free - times, 0) ** 2 * roads.demand[listed] / (2.6 * free)).sum()
    bound -= (roads.b * t ** (roads.p + 1) * roads.p / (roads.p + 1)).sum()
    assert objective(m) == pytest.approx(bound, rel=1e-8)


def test_counts_meet_the_kkt_conditions(large):
    m = large.counts("SiouxFalls")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, algorithm="bgs", rel_gap=1e-12)
    assert kkt_residual(m) < 1e-3


def test_the_gap_of_own_limits_recomputed(large):
    m, roads = large.own_limits("SiouxFalls"), large.read("SiouxFalls")
    for x in m.x.values():  # So little would leave no route.
        x.setub(x.ub and 3 * x.ub)
    solve(m)
    t = np.array([v.value for v in m.t.values()])
    cost, least = roads.a + roads.b * t**roads.p, 0.0
    balance = np.eye(roads.nodes)[:, roads.head] - np.eye(roads.nodes)[:, roads.tail]
    for o, trips in enumerate(roads.demand):
        due, bounds = trips - trips.sum() * np.eye(roads.nodes)[o], [m.x[o, e].bounds for e in m.t]
        least += linprog(cost, A_eq=balance, b_eq=due, bounds=bounds).fun
    assert abs(cost @ t - least) <= 2e-8 * objective(m)


def test_the_gap_of_a_hundred_capacities_recomputed(large):
    m, roads = large.capacities("Anaheim", 100), large.read("Anaheim")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert (
        solve(m).history[-1].sigma == 1 and pyomo_splt.analyze(m, quiet=True).network_blocks == 38
    )
    t, toll = np.array([v.value for v in m.t.values()]), np.zeros(len(roads.a))
    toll[list(m.cap)] = [-m.dual[row] for row in m.cap.values()]
    cost = roads.a + roads.b * t**roads.p
    least = (route_times(roads, cost + toll) * roads.demand).sum() - sum(
        toll[e] * m.cap[e].ub for e in m.cap
    )
    assert min(toll) >= -1e-9 and all(t[e] <= m.cap[e].ub * (1 + 1e-8) for e in m.cap)
    assert abs(cost @ t - least) <= 2e-8 * objective(m)


def test_an_early_stop_keeps_the_feasible_point_that_it_met(networks):
    files = [Path(networks, "SiouxFalls", f"SiouxFalls_{part}.tntp") for part in ("net", "trips")]
    roads, free = traffic.read_network(files[0]), traffic.assign(*files).flow
    capped = replace(roads, max_flow=np.where(np.arange(len(free)) % 9, np.inf, 0.9 * free))
    met = traffic.assign(capped, files[1], gap=1e-8).iterations
    stopped = traffic.assign(capped, files[1], gap=0, iteration_limit=met + 3)
    assert (stopped.flow <= capped.max_flow * (1 + 1e-8)).all()
