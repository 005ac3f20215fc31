"""Skims are means over the routes in use, and benefits add up."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from roads import graph, grid
from small_networks import ROADS

from pyomo_splt import traffic
from pyomo_splt.traffic import TrafficClass


def test_a_time_skim_is_the_mean_over_the_routes_in_use():
    """Half pay a toll of 10 and take 25 minutes, and half take 35."""
    graph = nx.DiGraph()
    graph.add_edge(1, 2, free_flow_time=12.5, capacity=500, alpha=1, beta=1, toll=10)
    graph.add_edge(1, 3, free_flow_time=17.5, capacity=500, alpha=1, beta=1)
    graph.add_edge(3, 2, free_flow_time=0, capacity=500)
    result = traffic.assign(graph, {(1, 2): 1000}, toll_weight=1, gap=1e-12)
    assert result.skims()["time"][result.zones.index(1), result.zones.index(2)] == pytest.approx(30)


def test_the_benefit_does_not_drop_a_renamed_class(save_table):
    """The benefit is the right figure, or none at all."""
    before = traffic.assign(save_table(ROADS), [traffic.TrafficClass("car", {(1, 2): 3000})])
    wider = traffic.read_network(
        save_table(ROADS), changes=save_table("link_id,capacity\n1,4000\n")
    )
    benefit = traffic.compare(before, traffic.assign(wider, {(1, 2): 3000})).users_benefit
    assert benefit is None or benefit > 1000


@pytest.mark.usefixtures("two_roads")
def test_benefits_by_class_and_origin_beside_the_toll_revenue():
    roads = traffic.read_network(graph((1, 3, 10, 0), (2, 3, 10, 0)))
    classes = [
        TrafficClass("a", {(1, 3): 2, (2, 3): 1}, toll_weight=1),
        TrafficClass("b", {(1, 3): 5}, toll_weight=3),
    ]
    before = traffic.assign(roads, classes)
    roads.toll[0] = 4
    change = traffic.compare(before, traffic.assign(roads, classes))
    assert change.benefit_by_class == {"a": -8, "b": -60} and change.benefit_by_origin == {
        1: -68,
        2: 0,
    }
    assert change.toll_revenue_change == 28
    fewer = traffic.compare(
        before, traffic.assign(roads, [TrafficClass("a", {(1, 3): 2}), classes[1]])
    )
    assert "leaves out 1 pairs with 1 trips" in fewer.notes[0]


@pytest.mark.usefixtures("two_roads")
def test_skims_do_not_depend_on_the_order_of_the_input():
    roads, trips = grid(4)
    frame = pd.DataFrame({"from": u, "to": v} | own for u, v, own in roads.edges(data=True))
    found = []
    for seed in (0, 1):
        pairs = [list(trips)[k] for k in np.random.default_rng(seed).permutation(len(trips))]
        result = traffic.assign(
            frame.sample(frac=1, random_state=seed),
            {own: 3 * trips[own] for own in pairs},
            gap=1e-13,
        )
        order = np.argsort(result.zones)
        found.append(result.skims()["distance"][np.ix_(order, order)])
    assert found[0] == pytest.approx(found[1], rel=1e-6)


@pytest.mark.usefixtures("two_roads")
def test_trips_times_the_time_skim_is_each_classs_time_on_winnipeg(tntp):
    network, demand = (
        traffic.read_network(tntp("Winnipeg")[0]),
        traffic.read_demand(tntp("Winnipeg")[1]),
    )
    network.toll[::7] = 1.0
    classes = [
        TrafficClass(name, demand, toll_weight=weight) for name, weight in (("a", 0.2), ("b", 2.0))
    ]
    result = traffic.assign(network, classes, demand_multiplier=0.5, gap=1e-10)
    for name in "ab":
        trips, time = result.demand(name), result.skims(name)["time"]
        total = trips.trips @ time[trips.origin, trips.destination]
        assert total == pytest.approx(result.class_flow[name] @ result.time, rel=1e-6)
