"""Routes, select-link flows and class splits are those of greatest entropy."""

import json
from collections import Counter
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from roads import graph, grid, read_csv
from scipy.linalg import null_space
from scipy.optimize import minimize

from pyomo_splt import OptionError, traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic.result import record_of

TWINS = graph(("a", "m", 1, 0), ("b", "m", 1, 0), ("m", "z", 5, 0.01), ("m", "z", 5, 0.03))


def test_two_origins_share_two_roads_alike(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1] / "cases" / "select_link_split")
    flags = ["--select-link", "north", "--select-all", "1", "north", "--select-any", "1", "north"]
    assert main(["assign", "roads.csv", "od.csv", "--out", str(tmp_path), *flags]) == 0
    pairs = {
        (r["selected"], r["origin"]): float(r["flow"])
        for r in read_csv(tmp_path / "select_link_pairs.csv")
    }
    expected = {
        ("north", "a"): 500,
        ("north", "b"): 500,
        ("1&north", "a"): 500,
        ("1|north", "a"): 1000,
        ("1|north", "b"): 500,
    }
    assert pairs == pytest.approx(expected, abs=0.01)
    assert json.loads((tmp_path / "summary.json").read_text("utf-8"))["proportionality"] < 1e-6


def test_tied_classes_split_in_proportion_and_others_do_not():
    cars, trucks = {("a", "z"): 300}, {("b", "z"): 40}
    classes = [
        traffic.TrafficClass("car", cars),
        traffic.TrafficClass("truck", trucks, pce=2.5, toll_weight=1),
    ]
    result = traffic.assign(TWINS, classes, gap=1e-12)
    assert "proportional" not in vars(record_of(result))
    assert result.class_flow["truck"][1:3] == pytest.approx([30, 10])
    tolled = traffic.read_network(TWINS)
    tolled.toll[1] = 1e-4
    assert traffic.assign(tolled, classes, gap=1e-13).class_flow["truck"][1:3] == pytest.approx(
        [0, 40], abs=1e-4
    )


def test_nothing_is_computed_that_no_output_needs(tmp_path):
    result = traffic.assign(*grid(0))
    result.write(tmp_path, report=True)
    assert "proportional" not in vars(record_of(result))
    with pytest.raises(OptionError, match="match must be"):
        result.select_link(1, match="both")


def ladder():
    """Every route that runs forward is used at equilibrium, by several origins."""
    roads = nx.DiGraph()
    for i, (u, v) in enumerate(nx.grid_2d_graph(3, 4).edges):
        roads.add_edge(
            4 * u[0] + u[1], 4 * v[0] + v[1], free_flow_time=1, capacity=40 + i, alpha=3, beta=1
        )
    return roads, {(0, 11): 100, (1, 11): 30, (0, 7): 20, (4, 11): 25, (0, 10): 35}


def test_the_entropy_optimum_over_listed_routes():
    roads, demand = ladder()
    result = traffic.assign(roads, demand, gap=1e-14)
    place = {ends: i for i, ends in enumerate(result.network.links)}
    routes = [
        (pair, tuple(map(place.get, path)))
        for pair in demand
        for path in nx.all_simple_edge_paths(roads, *pair)
    ]
    rows = np.array(
        [[i in links for _, links in routes] for i in place.values()]
        + [[own == pair for own, _ in routes] for pair in demand],
        float,
    )
    sides = np.append(result.flow, list(demand.values()))
    keep = null_space(null_space(rows.T).T).T  # Independent sums of the rows.
    best = minimize(
        lambda f: f @ np.log(f),
        np.ones(len(routes)),
        jac=lambda f: np.log(f) + 1,
        method="SLSQP",
        bounds=[(1e-9, None)] * len(routes),
        options={"ftol": 1e-14, "maxiter": 999},
        constraints={
            "type": "eq",
            "fun": lambda f: keep @ (rows @ f - sides),
            "jac": lambda f: keep @ rows,
        },
    ).x
    assert best.min() > 0.01
    ours = {((r.origin, r.destination), tuple(r.links)): r.flow for r in result.routes()}
    assert ours == pytest.approx(dict(zip(routes, best, strict=True)), abs=1e-4)
    for link in place.values():
        selected = result.select_link(result.network.link_ids[link])["flow"]
        assert selected == pytest.approx(rows[: len(place)] @ (best * rows[link]), abs=1e-4)


@given(st.integers(0, 999), st.sampled_from([1e-3, 1e-10]))
@settings(max_examples=12)
def test_selections_and_turns_are_sums_over_the_routes(seed, gap):
    roads, demand = grid(seed)
    roads = nx.MultiDiGraph(roads)
    roads.add_edges_from(list(roads.edges(data=True))[::3])
    result = traffic.assign(roads, demand, gap=gap)
    routes, network = list(result.routes()), result.network
    ends = [network.links[i] for i in max(routes, key=lambda r: len(r.links)).links[:3]]
    for match, uses in (("any", any), ("all", all)):
        flow, pairs = np.zeros(len(result.flow)), Counter()
        for route in routes:
            if uses(pair in [network.links[i] for i in route.links] for pair in ends):
                flow[route.links] += route.flow
                pairs[route[:3]] += route.flow
        selected = result.select_link(*ends, match=match)
        assert selected["flow"] == pytest.approx(flow) and selected["pairs"] == pytest.approx(pairs)
    turns, flow, table = Counter(), np.zeros(len(result.flow)), result.turn_flows()
    for route in routes:
        flow[route.links] += route.flow
        turns.update(dict.fromkeys(zip(route.links, route.links[1:], strict=False), route.flow))
    assert table["flow"] == pytest.approx(
        [turns[i - 1, j - 1] for i, j in zip(table["from_link"], table["to_link"], strict=True)]
    )
    assert np.abs(flow - result.flow).max() == pytest.approx(result.proportionality(), abs=1e-9)
    assert gap > 1e-9 or result.proportionality() < 1e-6


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_select_link_flows_do_not_depend_on_the_solve(tntp, name):
    network, demand = (
        traffic.read_network(tntp(name)[0]),
        traffic.read_demand(tntp(name)[1]).to_dict(),
    )
    earlier = traffic.assign(network, demand, demand_multiplier=1.3, gap=1e-4)
    runs = [
        traffic.assign(network, dict(list(demand.items())[::order]), gap=1e-13, **options)
        for order, options in (
            (1, {}),
            (-1, {}),
            (1, {"algorithm": "pbj"}),
            (1, {"algorithm": "pbgs", "threads": 2}),
            (-1, {"algorithm": "async", "threads": 3}),
            (1, {"warm_start": earlier}),
        )
    ]
    for link in np.argsort(-runs[0].flow)[: 400 : len(network.tail) // 25].tolist():
        flows = [run.select_link(link + 1)["flow"] for run in runs]
        assert np.ptp(flows, axis=0).max() <= 0.01
