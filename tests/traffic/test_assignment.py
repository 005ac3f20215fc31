"""The traffic model, on networks small enough to check by hand."""

import math

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, solve
from hypothesis import given
from hypothesis import strategies as st
from roads import graph, grid, relative_gap

from pyomo_splt import InputError, OptionError, traffic
from pyomo_splt.solvers.decomposition.sweep import effort
from pyomo_splt.traffic import TrafficClass, assign

seeds = st.integers(0, 10**5)


def test_unreachable_pairs_are_refused_or_dropped():
    roads, demand = graph((1, 2, 1, 1)), {(2, 1): 7, (1, 2): 3}
    with pytest.raises(InputError, match="1 unreachable pair with 7 trips, such as 2 to 1"):
        assign(roads, demand)
    result = assign(roads, demand, drop_unreachable=True)
    assert result.flow == [3] and "dropped 1 unreachable pair" in result.notes[0]
    assert (result.summary()["dropped_pairs"], result.summary()["dropped_trips"]) == (1, 7)
    assert assign(roads, {(2, 1): 7}, drop_unreachable=True).status == "converged"


@pytest.mark.parametrize("subsolver", ["network", "highs"])
def test_parallel_links_connectors_and_loops(subsolver):
    roads = graph((0, 1, 0, 0), (1, 0, 0, 0), (1, 2, 1, 1), (1, 2, 2, 2), (2, 2, 0, 0))
    result = assign(roads, {(0, 2): 10, (2, 2): 99}, gap=1e-13, subsolver=subsolver)
    assert result.flow == pytest.approx([10, 0, 7, 3, 0]) and result.time[2:4] == pytest.approx(
        [8, 8]
    )
    assert result.summary()["intrazonal_trips"] == 99


def test_two_classes_match_the_closed_form():
    """Trucks avoid the toll. Cars level the times: 1 + a = 2 + (17.5 − a) gives a = 9.25."""
    roads = graph((1, 2, 1, 1, {"toll": 3}), (1, 2, 2, 1))
    classes = [
        TrafficClass("car", {(1, 2): 10}),
        TrafficClass("truck", {(1, 2): 3}, 2.5, toll_weight=1),
    ]
    result = assign(roads, classes, gap=1e-13)
    assert result.flow == pytest.approx([9.25, 8.25]) and result.time == pytest.approx(
        [10.25, 10.25]
    )
    assert result.class_flow["car"] == pytest.approx([9.25, 0.75])
    assert result.class_flow["truck"] == pytest.approx([0, 3])
    assert result.class_cost["truck"] == pytest.approx([13.25, 10.25])
    classes[1] = TrafficClass("truck", {(1, 2): 3}, 2.5, closed=[2])
    assert assign(roads, classes).class_flow["truck"] == pytest.approx([3, 0])


def test_preload_multiplier_and_hard_capacity():
    demand = {(1, 2): 5}
    roads = graph((1, 2, 1, 1, {"preload": 4}), (1, 2, 1, 1))
    result = assign(roads, demand, demand_multiplier=2)
    assert result.flow == pytest.approx([3, 7]) and result.volume_capacity == pytest.approx([7, 7])
    assert result.objective == pytest.approx(3 * 5 + 4.5 + 7 + 24.5)
    roads = graph((1, 2, 1, 1, {"preload": 4, "max_flow": 6}), (1, 2, 1, 1))
    result = assign(roads, demand, demand_multiplier=2, gap=1e-10)
    assert result.flow == pytest.approx([2, 8]) and result.shadow_price == pytest.approx([2, 0])
    assert result.skims()["cost"][0, 1] == pytest.approx(9)
    with pytest.raises(InputError, match="cannot carry.*link 1>2"):
        assign(roads, demand, hard_capacity=4.4)


@pytest.mark.parametrize("flow", [0.0, 50.0, 100.0, 170.0])
def test_delay_functions(flow):
    v, b = flow / 100, 7 / 6
    expected = {
        "bpr": 2 * (1 + 0.15 * v**4),
        "conical": 2 * (2 + math.hypot(4 * (1 - v), b) - 4 * (1 - v) - b),
        "akcelik": 2 + 15 * (v - 1 + math.sqrt((v - 1) ** 2 + 8 * 0.4 * v / 100)),
    }
    for delay, time in expected.items():
        roads = nx.DiGraph([(1, 2, {"free_flow_time": 2, "capacity": 100, "delay": delay})])
        assert assign(roads, {(1, 2): flow}).time == pytest.approx([time], rel=1e-12)


def test_zones_of_several_nodes_and_no_through_traffic():
    roads = graph(("a", "c", 1, 1), ("b", "c", 3, 1), ("a", "z", 0, 0), ("z", "c", 0, 0))
    roads.add_nodes_from("ab", zone="west")
    roads.add_node("c", zone="east")
    roads.add_node("z", through=False)
    result = assign(roads, {("west", "east"): 10})
    assert dict(zip(result.network.links, result.flow.round(6), strict=True)) == {
        ("a", "c"): 6,
        ("b", "c"): 4,
        ("a", "z"): 0,
        ("z", "c"): 0,
    }
    assert sorted(round(route.flow, 6) for route in result.routes()) == [4, 6]


@given(
    seeds, st.sampled_from(["network", "highs"]), st.sampled_from(["bgs", "pbj", "pbgs", "async"])
)
def test_the_gap_is_what_it_says(seed, subsolver, algorithm):
    roads, demand = grid(seed)
    result = assign(roads, demand, gap=1e-11, subsolver=subsolver, algorithm=algorithm)
    assert result.status == "converged"
    gap = relative_gap(result.network.links, result.flow, result.time, demand)
    assert gap == pytest.approx(result.relative_gap, abs=1e-13) and gap <= 1e-11
    values = [row.objective for row in result.history]
    assert all(b <= a * (1 + 1e-14) for a, b in zip(values, values[1:], strict=False))


@given(seeds)
def test_routes_skims_and_select_link_agree(seed):
    roads, demand = grid(seed)
    result = assign(roads, demand, gap=1e-12, distance_weight=0.3)
    skims, place = result.skims(), {zone: i for i, zone in enumerate(result.zones)}
    trips, flow = dict.fromkeys(demand, 0.0), np.zeros(len(result.flow))
    for route in result.routes():
        trips[route.origin, route.destination] += route.flow
        flow[route.links] += route.flow
        nodes = [route.origin, *(result.network.links[i][1] for i in route.links)]
        assert nx.is_path(roads, nodes) and nodes[-1] == route.destination
        skim = skims["cost"][place[route.origin], place[route.destination]]
        assert route.flow < 1e-3 or route.cost == pytest.approx(skim, rel=1e-6)
    assert trips == pytest.approx(demand) and flow == pytest.approx(result.flow, abs=1e-8)
    assert skims["cost"] == pytest.approx(skims["time"] + 0.3 * skims["distance"])
    busiest = int(result.flow.argmax())
    selected = result.select_link(result.network.links[busiest])
    assert sum(selected["pairs"].values()) == pytest.approx(result.flow[busiest])
    assert selected["flow"][busiest] == pytest.approx(result.flow[busiest])


@pytest.mark.parametrize("kind", ["ue", "so"])
@pytest.mark.parametrize("seed", range(4))
def test_the_pyomo_model_is_the_same_problem(seed, kind):
    roads, demand = grid(seed, side=4, zones=4)
    network, random = traffic.read_network(roads), np.random.default_rng(seed)
    links = len(network.tail)
    network.delay[:] = random.choice(["bpr", "conical", "akcelik"], links)
    network.alpha[network.delay == "conical"], network.beta[network.delay == "akcelik"] = 3, 10
    network.preload[:], network.toll[:] = random.uniform(0, 5, (2, links))
    classes = [TrafficClass("car", demand), TrafficClass("van", demand, 1.5, 0.5, 0.1, closed=[3])]
    settings = {"objective": kind, "demand_multiplier": 0.6}
    free = assign(network, classes, **settings).flow
    network.max_flow[free.argmax()] = 0.9 * free.max()
    result, model = (
        assign(network, classes, gap=1e-10, **settings),
        traffic.build_model(network, classes, **settings),
    )
    solve(model, rel_gap=1e-10, subsolver="network")
    assert result.status == "converged" and objective(model) == pytest.approx(
        result.objective, rel=1e-9
    )
    assert [pyo.value(flow) for flow in model.flow.values()] == pytest.approx(result.flow, abs=1e-3)
    assert [pyo.value(time) for time in model.time.values()] == pytest.approx(result.time, rel=1e-5)


@pytest.mark.parametrize("subsolver", ["network", "highs"])
def test_warm_start(subsolver, tmp_path):
    roads, demand = grid(1, side=8, zones=20)
    network = traffic.read_network(roads)
    base = assign(network, demand, gap=1e-11, subsolver=subsolver)
    base.write(tmp_path)
    network.capacity[base.flow.argmax()] *= 0.9
    cold, warm = (
        assign(network, demand, gap=1e-11, subsolver=subsolver, warm_start=w)
        for w in (None, tmp_path)
    )
    assert warm.flow == pytest.approx(cold.flow, abs=1e-4) and warm.iterations < cold.iterations
    network.free_flow_time[base.flow.argmax()] = math.inf
    demand = {pair: trips * (0.5, 1.3, 0)[i % 3] for i, (pair, trips) in enumerate(demand.items())}
    changed = assign(network, demand, gap=1e-11, subsolver=subsolver, warm_start=base)
    cost = np.minimum(changed.time, 1e9)
    assert relative_gap(network.links, changed.flow, cost, demand) <= 1e-11


def test_a_result_keeps_the_network_that_it_was_solved_on():
    network = traffic.read_network(graph((1, 2, 1, 1, {"length": 3})))
    result = assign(network, {(1, 2): 1})
    network.length[0] = 9
    assert result.skims()["distance"][0, 1] == 3


def test_networkx_round_trip():
    roads, demand = grid(2)
    first = assign(roads, demand)
    out = first.to_networkx()
    assert [data["flow"] for *_, data in out.edges(data=True)] == first.flow.tolist()
    assert assign(out, demand).objective == pytest.approx(first.objective)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"toll_wieght": 1}, "did you mean 'toll_weight'"),
        ({"gap": -1}, "gap must be"),
        ({"objective": "best"}, "'ue' or 'so'"),
        ({"demand_multiplier": math.nan}, "demand_multiplier"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(OptionError, match=message):
        assign(graph((1, 2, 1, 1)), {(1, 2): 1}, **keywords)


def test_highs_blocks_step_again_when_their_moves_are_blocked(monkeypatch):
    """Late in a large solve they leave the work to the sweep, which degenerate moves can stop."""
    monkeypatch.setattr("pyomo_splt.solvers.master.plan._SMALL_WORK", 0)
    monkeypatch.setattr(
        "pyomo_splt.solvers.decomposition.sweep.rounds.Sweep.run", lambda *arguments: 0.0
    )
    roads, demand = grid(1, side=4, zones=4)
    result = assign(roads, demand, gap=1e-6, subsolver="highs")
    assert result.status == "converged"
    assert relative_gap(result.network.links, result.flow, result.time, demand) <= 1.01e-6


@pytest.mark.parametrize("share", [0.0, 1e9])
def test_the_depth_of_the_sweep_does_not_change_the_answer(monkeypatch, share):
    monkeypatch.setattr(
        "pyomo_splt.solvers.decomposition.solver.KERNEL", effort.KERNEL._replace(nearly_free=share)
    )
    roads, demand = grid(0, side=8, zones=24)
    result = assign(roads, demand, gap=1e-12)
    assert relative_gap(result.network.links, result.flow, result.time, demand) <= 1.1e-12
