"""Logit equilibrium, against loadings of routes that the tests list themselves."""

import json
from collections import defaultdict
from itertools import pairwise

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from roads import graph, grid, read_csv, read_tntp
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from pyomo_splt import ModelError, OptionError, SpltError, traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic import Logit


def efficient_routes(network, trips, free_cost=None):
    """For each pair, its routes as lists of links."""
    roads, found = nx.DiGraph(), {}
    free_cost = network.free_flow_time if free_cost is None else free_cost
    for a, (u, v) in enumerate(network.links):
        roads.add_edge(u, v, weight=free_cost[a], link=a)
    for o in {o for o, _ in trips}:
        far = nx.single_source_dijkstra_path_length(roads, o)
        onward = roads.edge_subgraph((u, v) for u, v in roads.edges if far[u] < far[v]).copy()
        for d in (d for start, d in trips if start == o):
            paths = nx.all_simple_paths(onward, o, d)
            found[o, d] = [[roads[u][v]["link"] for u, v in pairwise(path)] for path in paths]
    return found


def loading(routes, trips, theta, cost, turns=None):
    """Each route, with its pair, its trips and its cost."""
    for pair, own in routes.items():
        costs = np.array(
            [cost[r].sum() + sum((turns or {}).get(t, 0) for t in pairwise(r)) for r in own]
        )
        for route, share, paid in zip(own, softmax(-theta * costs), costs, strict=True):
            yield pair, route, trips[pair] * share, paid


def link_flows(loaded, links):
    flow = np.zeros(links)
    for _, route, trips, _ in loaded:
        flow[route] += trips
    return flow


def bpr(network, flow):
    """The times, and Beckmann's integral."""
    ratio, t0, beta = flow / network.capacity, network.free_flow_time, network.beta
    delay = network.alpha * ratio**beta
    return t0 * (1 + delay), t0 @ (flow * (1 + delay / (beta + 1)))


def check(roads, trips, theta, **options):
    result = traffic.assign(roads, trips, route_choice=Logit(theta), gap=1e-12, **options)
    time, integral = bpr(result.network, result.flow)
    loaded = list(loading(efficient_routes(result.network, trips), trips, theta, time))
    entropy = sum(f * np.log(f / trips[pair]) for pair, _, f, _ in loaded if f)
    assert result.status == "converged"
    assert result.flow == pytest.approx(link_flows(loaded, len(time)), abs=1e-7 * result.flow.max())
    assert result.objective == pytest.approx(integral + entropy / theta, rel=1e-7)
    return result, loaded


def test_sioux_falls_is_a_loading_of_listed_routes(tntp):
    files = tntp("SiouxFalls")
    check(traffic.read_network(files[0]), read_tntp(*files)[2], 1.0)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 0.3, 2, 30]))
def test_grids_are_loadings_of_listed_routes(seed, theta):
    check(*grid(seed), theta)


def test_a_large_theta_approaches_wardrop():
    roads, trips = grid(0, side=4)
    roads.remove_edges_from([(u, v) for u, v in roads.edges if v < u])
    nx.set_edge_attributes(roads, 1.0, "free_flow_time")  # So every route is efficient.
    trips = {(0, 15): 150, (1, 14): 60, (4, 11): 80}
    wardrop = traffic.assign(roads, trips, gap=1e-13).flow
    misses = [
        np.abs(traffic.assign(roads, trips, route_choice=Logit(theta)).flow - wardrop).max()
        for theta in (1, 1e2, 1e4, 1e6)
    ]
    assert misses == sorted(misses, reverse=True) and misses[0] > 1 and misses[-1] < 1e-2


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_the_bound_is_true_far_from_the_optimum(iterations):
    roads, trips = grid(4)
    trips = {pair: 4 * q for pair, q in trips.items()}
    best = check(roads, trips, 3.0)[0].objective
    early = traffic.assign(roads, trips, route_choice=Logit(3.0), iteration_limit=iterations)
    assert early.lower_bound < best < early.objective


@pytest.mark.parametrize(
    ("theta", "share"), [(1e-100, 0.5), (1e-3, 1 / (1 + np.exp(-1))), (1e100, 1)]
)
def test_no_theta_overflows(theta, share):
    roads = graph(("a", "b", 1e6, 0), ("a", "b", 1e6 + 1000, 0))
    result = traffic.assign(roads, {("a", "b"): 1}, route_choice=Logit(theta))
    assert result.flow == pytest.approx([share, 1 - share]) and np.isfinite(result.objective)


def test_more_routes_than_a_double_can_count():
    roads = graph(*[(v, v + 1, 1, 0) for v in range(1200) for _ in range(2)])
    result = traffic.assign(roads, {(0, 1200): 2}, route_choice=Logit(1))
    assert result.flow == pytest.approx(1)
    assert result.objective == pytest.approx(2 * 1200 * (1 - np.log(2)))


def test_outputs_follow_the_listed_routes():
    roads, trips = grid(5)
    result, loaded = check(roads, trips, 0.7)
    skims, place, turning = result.skims(), result.zones.index, defaultdict(float)
    for (o, d), q in trips.items():
        flows, costs = np.array([own[2:] for own in loaded if own[0] == (o, d)]).T
        assert skims["cost"][place(o), place(d)] == pytest.approx(flows @ costs / q)
        assert skims["logsum"][place(o), place(d)] == pytest.approx(-logsumexp(-0.7 * costs) / 0.7)
    busiest, ids = int(result.flow.argmax()), result.network.link_ids
    through = link_flows([own for own in loaded if busiest in own[1]], len(ids))
    assert result.select_link(ids[busiest])["flow"] == pytest.approx(through, abs=1e-6)
    for _, route, flow, _ in loaded:
        for a, b in pairwise(route):
            turning[ids[a], ids[b]] += flow
    turns = result.turn_flows()
    wanted = [turning[turn] for turn in zip(turns["from_link"], turns["to_link"], strict=True)]
    assert turns["flow"] == pytest.approx(wanted, abs=1e-6)
    listed = {tuple(route.links): route.flow for route in result.routes()}
    assert [listed.get(tuple(own[1]), 0) for own in loaded] == pytest.approx(
        [own[2] for own in loaded], abs=1e-6
    )


def test_each_class_has_its_own_theta_and_costs():
    roads, trips = grid(6)
    classes = [
        traffic.TrafficClass("car", trips, route_choice=Logit(2)),
        traffic.TrafficClass("truck", trips, pce=2.5, distance_weight=3),
    ]
    result = traffic.assign(roads, classes, route_choice=Logit(0.3), gap=1e-12)
    network, time = result.network, bpr(result.network, result.flow)[0]
    for name, theta, fixed in (("car", 2, 0), ("truck", 0.3, 3 * network.length)):
        routes = efficient_routes(network, trips, network.free_flow_time + fixed)
        wanted = link_flows(loading(routes, trips, theta, time + fixed), len(time))
        assert result.class_flow[name] == pytest.approx(wanted, abs=1e-6)


def test_turns_and_own_delays():
    roads = graph(
        ("o", "a", 1, 1), ("a", "d", 2, 1), ("o", "b", 2, 1), ("b", "d", 1, 1), ("a", "b", 0.5, 1)
    )
    trips, delays = {("o", "d"): 3}, {"bpr": "t0 + exp(flow / 2) - 1"}
    turns = {("o", "a", "d"): 0.4, ("o", "a", "b"): "ban"}
    result = traffic.assign(
        roads, trips, route_choice=Logit(1.5), turns=turns, delays=delays, gap=1e-12
    )

    def excess(x):
        return x - 3 * softmax([-1.5 * (2 * np.exp(x / 2) + 0.4), -3 * np.exp((3 - x) / 2)])[0]

    x, find = brentq(excess, 0, 3), result.network.find
    assert [
        result.flow[find(link)] for link in (("o", "a"), ("o", "b"), ("a", "b"))
    ] == pytest.approx([x, 3 - x, 0])


@pytest.mark.parametrize("seed", range(3))
def test_own_terms_and_rows_are_tolls(seed):
    roads, trips = grid(seed)
    free = traffic.assign(roads, trips, route_choice=Logit(1))
    routes = efficient_routes(free.network, trips)
    forced = link_flows(
        [(p, list(set.intersection(*map(set, own))), trips[p], 0) for p, own in routes.items()],
        len(free.flow),
    )
    a, b = np.argsort(forced - free.flow)[:2].tolist()
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, trips, route_choice=Logit(1))
    m.cap = pyo.Constraint(expr=m.roads.flow[a] <= (free.flow[a] + forced[a]) / 2)
    m.cost = pyo.Objective(expr=m.roads.cost + 0.01 * m.roads.flow[b] ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, rel_gap=1e-10)
    flow = np.array([v.value for v in m.roads.flow.values()])
    cost, integral = bpr(free.network, flow)
    cost[a] -= m.dual[m.cap]
    cost[b] += 0.02 * flow[b]
    loaded = list(loading(routes, trips, 1, cost))
    entropy = sum(f * np.log(f / trips[pair]) for pair, _, f, _ in loaded)
    assert m.dual[m.cap] < 0 and flow[a] == pytest.approx(m.cap.ub)
    assert flow == pytest.approx(link_flows(loaded, len(flow)), abs=1e-4)
    assert objective(m) == pytest.approx(integral + entropy + 0.01 * flow[b] ** 2)


def test_a_cap_that_no_efficient_route_can_meet_is_infeasible():
    m = pyo.ConcreteModel()
    roads = graph(("a", "b", 1, 1), ("a", "c", 5, 1), ("c", "b", 1, 1))
    m.roads = traffic.Flows(roads, {("a", "b"): 2}, route_choice=Logit(1))
    m.cap = pyo.Constraint(expr=m.roads.flow[0] <= 1)
    m.cost = pyo.Objective(expr=m.roads.cost)
    solve(m, "infeasible")


def test_the_best_toll_over_an_equilibrium():
    roads, trips = graph(("a", "b", 1, 0.1), ("a", "b", 2, 0.01)), {("a", "b"): 20}
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 5), initialize=0)
    m.roads = traffic.Equilibrium(roads, trips, extra_cost={0: m.toll}, route_choice=Logit(2))
    m.time = pyo.Objective(expr=m.roads.total_time)
    solve(m, "locallyOptimal")
    x = 1.4 / 0.22  # The system optimum.
    toll = 2 + 0.01 * (20 - x) - 1 - 0.1 * x - np.log(x / (20 - x)) / 2
    assert (m.roads.flow[0].value, m.toll.value) == pytest.approx((x, toll), rel=1e-3)


@pytest.mark.parametrize(
    "where", [{"threads": 2}, {"workers": 2, "dashboard_address": "127.0.0.1:0"}], ids=str
)
def test_in_parallel(where):
    roads, trips = grid(3, side=7, zones=40)
    check(roads, dict(list(trips.items())[::13]), 1.0, **where)


def test_warm_starts_and_checkpoints(tmp_path):
    roads, trips = grid(2)
    cold = check(roads, trips, 5.0)[0]
    cold.write(tmp_path / "base")
    assert check(roads, trips, 5.0, warm_start=tmp_path / "base")[0].iterations < cold.iterations
    traffic.assign(
        roads, trips, route_choice=Logit(5.0), checkpoint=tmp_path / "c", iteration_limit=2
    )
    check(roads, trips, 5.0, checkpoint=tmp_path / "c")
    with pytest.raises(SpltError, match="another"):
        check(roads, trips, 4.0, checkpoint=tmp_path / "c")


def test_the_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "n.csv").write_text("from,to,free_flow_time,capacity,alpha\na,b,1,1,0\na,b,2,1,0\n")
    (tmp_path / "d.csv").write_text("origin,destination,trips\na,b,10\n")
    assert main(["assign", "n.csv", "d.csv", "--logit", "0.5", "--skims", "csv", "--report"]) == 0
    assert [float(row["flow"]) for row in read_csv("results/links.csv")] == pytest.approx(
        10 * softmax([0.5, 0])
    )
    assert "logsum" in read_csv("results/skims.csv")[0]
    assert (
        json.loads((tmp_path / "results/summary.json").read_text("utf-8"))["algorithm"] == "logit"
    )


@pytest.mark.parametrize("theta", [0, -1, np.nan, np.inf, "1", True])
def test_a_bad_theta(theta):
    with pytest.raises(OptionError, match="theta"):
        Logit(theta)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"demand_model": traffic.Gravity(0.1)}, "demand_model"),
        ({"algorithm": "fw"}, "algorithm"),
        ({"subsolver": "highs"}, "subsolver"),
    ],
)
def test_what_logit_does_not_combine_with(keywords, words):
    with pytest.raises(SpltError, match=words):
        traffic.assign(*grid(0), route_choice=Logit(1), **keywords)


def test_logit_is_not_written_out():
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(*grid(0), route_choice=Logit(1))
    m.cost = pyo.Objective(expr=m.roads.flow[0])
    with pytest.raises(ModelError, match="route_choice"):
        solve(m)
    with pytest.raises(SpltError, match="route_choice"):
        pyo.TransformationFactory("splt.expand").apply_to(m)
    with pytest.raises(SpltError, match="route_choice"):
        traffic.build_model(*grid(0), route_choice=Logit(1))
