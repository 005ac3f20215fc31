"""Derivatives against central differences, designs against searches, and trips from counts."""

import json
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, solve
from design import estimated
from hypothesis import given, settings
from hypothesis import strategies as st
from roads import graph, grid, read_csv

from pyomo_splt import InputError, ModelError, traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic.result import record_of

MODELS = {
    "plain": lambda base: {},
    "system": lambda base: {"objective": "so"},
    "turns": lambda base: {
        "ban_u_turns": True,
        "turns": {(u, 12, w): 0.7 for u in (7, 11) for w in (13, 17)},
    },
    "formula": lambda base: {"delays": {"bpr": "t0 * (1 + exp(flow / capacity))"}},
    "logit": lambda base: {"route_choice": traffic.Logit(0.8)},
    "gravity": lambda base: {"demand_model": traffic.Gravity(0.2)},
    "pivot": lambda base: {"demand_model": traffic.Gravity(0.2, "origins", base)},
    "elastic": lambda base: {"demand_model": traffic.Elastic(-0.5, base)},
    "modes": lambda base: {"demand_model": traffic.ModeChoice(0.2, base.skims()["cost"])},
}


def check_derivatives(
    network, trips, seed, classes=lambda trips: trips, step=1e-5, least_ratio=-1, **keywords
):
    """Along one random direction for each kind of input, both of total time and of a random sum of flows."""
    random, links = np.random.default_rng(seed), len(network.tail)
    weights, network = random.normal(size=links), replace(network, toll=np.full(links, 0.1))

    def solved(trips=trips, **columns):
        return traffic.assign(
            replace(network, **columns), classes(trips), gap=1e-14, toll_weight=1, **keywords
        )

    base = solved()
    # A nearly empty link's time is so flat that no difference is both small enough and exact enough.
    way = random.normal(size=links) * (base.volume_capacity > least_ratio)
    found, pairs = (
        [base.gradient(of) for of in ("total_time", weights)],
        random.normal(size=len(trips)),
    )
    place = tuple(np.array([list(map(base.zones.index, pair)) for pair in trips]).T)
    for key, column in (
        ("cost", "toll"),
        ("capacity",) * 2,
        ("free_flow_time",) * 2,
        ("trips", None),
    ):
        value = getattr(network, column) if column else np.array(list(trips.values()))
        d = value * (way if column else pairs)
        ends = [
            solved(**{column: value + s * d})
            if column
            else solved(dict(zip(trips, value + s * d, strict=True)))
            for s in (step, -step)
        ]
        wanted = np.subtract(
            *([own.summary()["total_time"], weights @ own.flow] for own in ends)
        ) / (2 * step)
        slopes = [own[key] if column else sum(own[key].values())[place] for own in found]
        for slope, difference in zip(slopes, wanted, strict=True):
            assert slope @ d == pytest.approx(
                difference, abs=1e-3 * np.linalg.norm(slope * d) + 1e-4
            ), key


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_derivatives_match_differences(kind, seed):
    roads, trips = grid(seed)
    check_derivatives(
        traffic.read_network(roads), trips, seed, **MODELS[kind](traffic.assign(roads, trips))
    )


def test_derivatives_with_classes():
    roads, trips = grid(5)

    def classes(trips, pce=2):
        return [
            traffic.TrafficClass("a", trips, 2),
            traffic.TrafficClass("b", trips, pce, distance_weight=2),
        ]

    check_derivatives(traffic.read_network(roads), trips, 5, classes)
    (mixed := traffic.assign(roads, classes(trips, 1))).gradient("total_time")
    assert "proportional split" in mixed.notes[-1]
    with pytest.raises(ModelError, match="hard capacities"):
        traffic.assign(graph((1, 2, 1, 1, {"max_flow": 1}), (1, 2, 9, 1)), {(1, 2): 5}).gradient()


def test_derivatives_on_anaheim(tntp):
    net, trips = tntp("Anaheim")
    check_derivatives(
        traffic.read_network(net), traffic.read_demand(trips).to_dict(), 0, least_ratio=0.3
    )


def test_ties_are_noted_and_a_braess_link_shows(tmp_path, page):
    braess = graph((1, 2, 1, 10), (1, 3, 50, 1), (2, 4, 50, 1), (3, 4, 1, 10), (2, 3, 10, 1))
    traffic.assign(braess, {(1, 4): 6}).write(tmp_path, capacity_value=True, report=True)
    assert [
        (r["from"], r["to"])
        for r in read_csv(tmp_path / "links.csv")
        if float(r["capacity_value"]) < 0
    ] == [("2", "3")]
    page.goto((tmp_path / "report.html").as_uri())
    page.get_by_label("Value of capacity").check()
    assert "unit of capacity saves" in page.inner_text("#caption")
    tied = traffic.assign(
        graph((1, 3, 1, 0), (1, 2, 1, 0), (2, 3, 0, 0), (3, 4, 1, 1)), {(1, 4): 6}
    )
    record_of(tied).solution.point[0] = (
        record_of(tied).solution.point[0].from_dense(np.array([3.0, 3, 3, 6]))
    )
    tied.gradient()
    assert "have no derivative" in tied.notes[-1]


def test_tolls_on_every_link_reach_the_system_optimum(tntp):
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(range(76), bounds=(0, 100))
    m.roads = traffic.Equilibrium(*tntp("SiouxFalls"), extra_cost=m.toll)
    m.cost = pyo.Objective(expr=m.roads.total_time)
    assert "another start" in solve(m, "locallyOptimal").solver.termination_message
    best = traffic.assign(*tntp("SiouxFalls"), objective="so").summary()["total_time"]
    assert objective(m) == m.roads.result().summary()["total_time"] <= 1.001 * best


def widening(scales=(1,)):
    roads, trips = grid(3)
    network = traffic.read_network(roads)
    links = np.argsort(-traffic.assign(network, trips).volume_capacity)[:2].tolist()
    m = pyo.ConcreteModel()
    m.lanes, m.case = pyo.Var(links, bounds=(0, 2)), pyo.Block(scales)
    for k in scales:
        capacity = {a: network.capacity[a] + 20 * m.lanes[a] for a in links}
        m.case[k].roads = traffic.Equilibrium(
            network, {p: k * q for p, q in trips.items()}, capacity=capacity
        )
    m.budget = pyo.Constraint(expr=sum(m.lanes.values()) <= 1.5)
    m.cost = pyo.Objective(expr=sum(own.roads.total_time for own in m.case.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def by_assign(*lanes):
        wider = replace(
            network, capacity=network.capacity + np.bincount(links, 20 * np.array(lanes), 80)
        )
        return sum(
            traffic.assign(wider, trips, demand_multiplier=k, gap=1e-12).summary()["total_time"]
            for k in scales
        )

    return m, by_assign


@pytest.mark.parametrize("scales", [(1,), (0.8, 1.3)])
def test_a_capacity_design_matches_a_grid_search(scales):
    m, by_assign = widening(scales)
    solve(m, "locallyOptimal")
    lanes = np.array([own.value for own in m.lanes.values()])
    assert objective(m) == pytest.approx(by_assign(*lanes), rel=1e-7)
    assert objective(m) <= min(by_assign(x, 1.5 - x) for x in np.linspace(0, 1.5, 16)) * (1 + 1e-4)
    assert m.dual[m.budget] == pytest.approx(
        (by_assign(*lanes * 1.0001) - by_assign(*lanes)) / 1.5e-4, rel=0.01
    )


def test_any_smooth_function_of_flows_times_and_trips():
    """With 10 + x = 20 + y − toll and x + y = q, the first link has (q + 10 − toll) / 2."""
    m = pyo.ConcreteModel()
    m.toll, m.q = pyo.Var(bounds=(0, 30), initialize=1), pyo.Var(bounds=(20, 40))
    m.roads = traffic.Equilibrium(
        graph((1, 2, 10, 1), (1, 2, 20, 1)), {(1, 2): m.q}, extra_cost={0: m.toll}
    )
    m.slow = pyo.Constraint(expr=m.roads.time[1] <= 37)
    m.revenue = pyo.Objective(expr=pyo.tanh(m.toll * m.roads.flow[0] / 1000), sense=pyo.maximize)
    solve(m, "locallyOptimal")
    assert (m.toll.value, m.q.value, m.roads.flow[0].value) == pytest.approx(
        (13.5, 30.5, 13.5), abs=1e-2
    )
    m.slow.set_value(m.roads.time[1] <= 19)
    assert "does not show" in solve(m, "minStepLength").solver.termination_message


def test_limits_return_the_best_design_and_others_refuse(tmp_path):
    m, by_assign = widening()
    for expect, options in (
        ("maxIterations", {"iteration_limit": 1}),
        ("maxTimeLimit", {"time_limit": 0}),
    ):
        solve(m, expect, **options)
        assert objective(m) == pytest.approx(
            by_assign(*(own.value for own in m.lanes.values())), rel=1e-7
        )
    for kind in "nl", "lp", "gms":
        with pytest.raises(Exception, match="DriversAnswer|Equilibrium"):
            m.write(str(tmp_path / f"m.{kind}"))
    m.lanes.domain = pyo.Integers
    with pytest.raises(ModelError, match="not continuous"):
        solve(m)


def test_flows_follow_their_params():
    m = pyo.ConcreteModel()
    first = {"toll": 0, "capacity": 10, "time": 20, "trips": 30}
    m.p = pyo.Param(list(first), initialize=first, mutable=True)
    roads = graph((1, 2, 10, 1), (1, 2, 20, 1))
    m.roads = traffic.Flows(
        roads,
        {(1, 2): m.p["trips"]},
        extra_cost={0: m.p["toll"]},
        capacity={0: m.p["capacity"]},
        free_flow_time={1: m.p["time"]},
    )
    m.cost = pyo.Objective(expr=m.roads.cost)
    for toll, capacity, time, trips in (0, 10, 20, 30), (4, 20, 10, 50), (0, 10, 20, 0):
        m.p.store_values(dict(zip(m.p, (toll, capacity, time, trips), strict=True)))
        results = pyo.SolverFactory("splt").solve(m, warmstart=True)
        x = min(trips, (time + time * trips / 20 - 10 - toll) / (10 / capacity + time / 20))
        assert m.roads.flow[0].value == pytest.approx(x) and pyo.value(
            m.roads.time[0]
        ) == pytest.approx(10 + 10 * x / capacity)
        assert objective(m) == pytest.approx(results.problem.upper_bound)
    m.p["capacity"] = -1
    with pytest.raises(InputError, match="link 1>2 has capacity -1"):
        solve(m)
    m.x = pyo.Var()
    with pytest.raises(ModelError, match="use traffic.Equilibrium"):
        traffic.Flows(roads, {(1, 2): 1}, extra_cost={0: m.x})


@pytest.mark.slow
def test_counts_mend_a_prior_on_winnipeg(tntp):
    before, after, _ = estimated(tntp("Winnipeg"))
    assert after[0] < 2 and after[1] < before[1] / 2


def test_the_estimate_command(case):
    case("a_b_headers", counts="from,to,count\n4,1,600\n")
    assert main(["estimate", "net.csv", "od.csv", "counts.csv", "--prior-weight", "1"]) == 0
    trips = traffic.read_demand("results/trips.csv").to_dict()
    assert trips[1, 4] == 1000 and (600 - trips[4, 1]) / 610 == pytest.approx(
        np.log(trips[4, 1] / 300), rel=1e-3
    )
    with open("results/estimate.json") as file:
        assert json.load(file)["before"]["counts"]["percent_rmse"] == 50
    assert sum(
        float(row["after"]) for row in read_csv("results/trip_lengths.csv")
    ) == pytest.approx(sum(trips.values()))
