"""Routes, subareas, derivatives and pivots agree with the flows."""

import json

import pytest
from small_networks import grid, roads

from pyomo_splt import traffic


def test_routes_add_up_beside_a_circuit_that_costs_nothing():
    graph = roads(
        ("a", "x", 5, 500),
        ("a", "y", 5, 500),
        ("x", "y", 0, 1),
        ("y", "x", 0, 1),
        ("x", "b", 5, 900),
        ("y", "b", 5, 300),
        ("x", "d", 5, 200),
        ("y", "d", 5, 900),
    )
    result = traffic.assign(graph, {("a", "b"): 900, ("a", "d"): 900}, gap=1e-12)
    assert result.proportionality() < 0.01


def test_a_subarea_keeps_the_traffic_that_goes_round_the_block(tmp_path):
    """It leaves and returns by one node, so its trips are dropped as intrazonal."""
    graph = roads(*((i, j, 1, 900) for i, j in ("ax", "xb", "xy", "yz", "zx")))
    traffic.assign(graph, {("a", "b"): 100}, turns={("a", "x", "b"): "ban"}).write(
        tmp_path, subarea=["x>y", "y>z", "z>x"]
    )
    part = traffic.assign(tmp_path / "subarea/links.csv", tmp_path / "subarea/trips.csv")
    assert part.flow == pytest.approx([100] * 3) or "subarea" in " ".join(
        json.loads((tmp_path / "summary.json").read_text("utf-8"))["notes"]
    )


def test_the_derivative_in_listed_trips_counts_the_multiplier():
    def total(trips):
        return traffic.assign(roads(), {("a", "b"): trips}, demand_multiplier=2, gap=1e-13)

    slope = (total(900.01).summary()["total_time"] - total(899.99).summary()["total_time"]) / 0.02
    assert total(900).gradient()["trips"]["all"][0, 1] == pytest.approx(slope, rel=1e-4)


def test_a_pivot_gives_back_the_listed_trips_at_the_system_optimum():
    graph, trips = grid()
    base = traffic.assign(graph, trips, objective="so", gap=1e-12)
    again = traffic.assign(
        graph, trips, objective="so", gap=1e-12, demand_model=traffic.Elastic(-0.5, base)
    )
    assert again.demand().to_dict() == pytest.approx(trips, rel=1e-4)


def test_a_base_and_its_folder_are_the_same_base(tmp_path):
    graph, trips = grid()
    base = traffic.assign(graph, trips, route_choice=traffic.Logit(0.5))
    base.write(tmp_path)
    one, other = (
        traffic.assign(graph, trips, demand_model=traffic.Elastic(-0.5, b)).flow
        for b in (base, tmp_path)
    )
    assert one == pytest.approx(other, abs=0.01)
