"""Each demand model's defining equation, recomputed from the costs of shortest paths."""

import json

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, reference, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from roads import grid, read_csv, relative_gap

from pyomo_splt import InputError, OptionError, traffic
from pyomo_splt.cli import main

BETA = 0.2
KINDS = ["both", "origins", "pivot", "modes", "elastic"]


def least_costs(result, pairs, name="all"):
    roads = nx.MultiDiGraph()
    for (u, v), cost in zip(result.network.links, result.class_cost[name], strict=True):
        roads.add_edge(u, v, weight=cost)
    return np.array([nx.shortest_path_length(roads, *pair, "weight") for pair in pairs])


def totals(pairs, values, end):
    return np.bincount([pair[end] for pair in pairs], values)[[pair[end] for pair in pairs]]


def furness(pairs, listed, seed, ends):
    for _ in range(2000):
        for end in ends:
            seed = seed * totals(pairs, listed, end) / totals(pairs, seed, end)
    return seed


def case(kind, seed=1, **keywords):
    """The roads, the listed trips, a model, and the trips that it calls for at given costs."""
    roads, demand = grid(seed, **keywords)
    pairs, listed = list(demand), np.array(list(demand.values()))
    base = traffic.assign(roads, {pair: 0.7 * q for pair, q in demand.items()}, gap=1e-12)
    known = least_costs(base, pairs)
    return (
        roads,
        demand,
        *{
            "both": (
                traffic.Gravity(BETA),
                lambda c: furness(pairs, listed, np.exp(-BETA * c), (0, 1)),
            ),
            "origins": (
                traffic.Gravity(BETA, "origins"),
                lambda c: furness(pairs, listed, np.exp(-BETA * c), (0,)),
            ),
            "pivot": (
                traffic.Gravity(BETA, base=base),
                lambda c: furness(pairs, listed, listed * np.exp(BETA * (known - c)), (0, 1)),
            ),
            "modes": (
                traffic.ModeChoice(BETA, dict(zip(pairs, known + 3, strict=True))),
                lambda c: listed / (1 + np.exp(BETA * (c - known - 3))),
            ),
            "elastic": (traffic.Elastic(-0.6, base), lambda c: listed * (c / known) ** -0.6),
        }[kind],
    )


def check(result, demand, law):
    found = result.demand().to_dict()
    assert result.status == "converged" and found.keys() == demand.keys()
    wanted = law(least_costs(result, demand))
    assert [found[pair] for pair in demand] == pytest.approx(wanted, rel=1e-4, abs=1e-4)
    assert relative_gap(result.network.links, result.flow, result.cost, found) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_trips_follow_their_model(kind, seed):
    roads, demand, model, law = case(kind, seed)
    result = traffic.assign(roads, demand, demand_model=model, gap=1e-12)
    check(result, demand, law)
    assert result.summary()["demand_residual"] < 1e-5 and result.summary()["route_gap"] <= 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_flows_and_written_out_models_agree(kind):
    roads, demand, model, law = case(kind, side=4, zones=4)
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, demand, demand_model=model)
    m.cost = pyo.Objective(expr=m.roads.cost)
    twin = m.clone()
    solve(m, rel_gap=1e-12)
    check(m.roads.result(), demand, law)
    assert not len(m.roads.trips)
    best = traffic.assign(roads, demand, demand_model=model).objective
    pyo.TransformationFactory("splt.expand").apply_to(twin)
    written = traffic.build_model(roads, demand, demand_model=model)
    solve(written)
    assert [objective(m), reference(twin), objective(written)] == pytest.approx(
        [best] * 3, rel=1e-6
    )


@pytest.mark.parametrize("kind", ["both", "modes", "elastic"])
def test_a_touched_pair_takes_rows_and_terms(kind):
    roads, demand, model, _ = case(kind, side=4, zones=4)
    first, *_, last = demand
    free = traffic.assign(roads, demand, demand_model=model).demand().to_dict()
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, demand, demand_model=model)
    m.cap = pyo.Constraint(expr=m.roads.trips["all", *first] <= 0.8 * free[first])
    m.cost = pyo.Objective(expr=m.roads.cost + 0.1 * m.roads.trips["all", *last] ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    twin = pyo.TransformationFactory("splt.expand").create_using(m)
    solve(m, rel_gap=1e-11)
    assert len(m.roads.trips) == 2 and objective(m) == pytest.approx(reference(twin), rel=1e-7)
    assert m.dual[m.cap] == pytest.approx(twin.dual[twin.cap], rel=1e-3)
    assert (
        m.roads.trips["all", *list(demand)[3]].value
        == m.roads.result().demand().to_dict()[list(demand)[3]]
    )
    solve(m.clone(), rel_gap=1e-11)
    with pytest.raises(KeyError, match="demand model"):
        m.roads.trips["all", first[0], first[0]]


@pytest.mark.parametrize(
    "options",
    [
        {"threads": 2, "algorithm": "pbgs"},
        {"subsolver": "highs"},
        {"workers": 2, "dashboard_address": "127.0.0.1:0"},
    ],
    ids=["threads", "highs", "dask"],
)
def test_every_way_of_solving(options):
    roads, demand, model, law = case("both")
    check(traffic.assign(roads, demand, demand_model=model, gap=1e-11, **options), demand, law)


def test_classes_have_their_own_models_and_costs():
    roads, demand = grid(3)
    by_rail = traffic.ModeChoice(0.1, dict.fromkeys(demand, 20))
    classes = [
        traffic.TrafficClass("car", demand, demand_model=traffic.Gravity(BETA, "origins")),
        traffic.TrafficClass("van", demand, 2, distance_weight=1.5, demand_model=by_rail),
        traffic.TrafficClass("bus", demand),
    ]
    result, listed = traffic.assign(roads, classes, gap=1e-12), np.array(list(demand.values()))
    car, van = (least_costs(result, demand, name) for name in ("car", "van"))
    wanted = (
        furness(list(demand), listed, np.exp(-BETA * car), (0,)),
        listed / (1 + np.exp(0.1 * (van - 20))),
        listed,
    )
    for own, trips in zip(classes, wanted, strict=True):
        found = result.demand(own.name).to_dict()
        assert [found[pair] for pair in demand] == pytest.approx(trips, rel=1e-4, abs=1e-4)


def test_a_pivot_gives_back_the_listed_trips():
    roads, demand = grid(2)
    base = traffic.assign(roads, demand, gap=1e-13)
    for model in traffic.Gravity(BETA, base=base), traffic.Elastic(-1, base):
        found = traffic.assign(roads, demand, demand_model=model, gap=1e-12).demand().to_dict()
        assert found == pytest.approx(demand, rel=1e-5)


def test_warm_starts_and_checkpoints(tmp_path):
    roads, demand, model, law = case("both")
    keywords = {"demand_model": model, "gap": 1e-12}
    cold = traffic.assign(roads, demand, **keywords)
    cold.write(tmp_path / "base")
    for earlier in cold, tmp_path / "base":
        warm = traffic.assign(roads, demand, warm_start=earlier, **keywords)
        check(warm, demand, law)
        assert warm.history[0].gap < 1e-9
    traffic.assign(roads, demand, checkpoint=tmp_path / "c.npz", iteration_limit=4, **keywords)
    resumed = traffic.assign(roads, demand, checkpoint=tmp_path / "c.npz", **keywords)
    check(resumed, demand, law)
    assert resumed.history[0].iteration == 4
    with pytest.raises(InputError, match="checkpoint"):
        traffic.assign(
            roads, demand, checkpoint=tmp_path / "c.npz", demand_model=traffic.Gravity(1)
        )


def test_the_command(tntp, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net, trips = map(str, tntp("SiouxFalls"))
    assert (
        main(["assign", net, trips, "--out", "base", "--skims", "csv", "--intrazonal", "0.5"]) == 0
    )
    skims = read_csv("base/skims.csv")
    assert float(skims[0]["cost"]) == 0.5 * min(float(row["cost"]) for row in skims[1:24])
    (tmp_path / "classes.csv").write_text(
        f"name,demand,demand_model\nall,{trips},elastic elasticity=-0.5 base=base\n"
    )
    (tmp_path / "wider.csv").write_text("from,to,capacity\n10,16,20000\n")
    ways = {
        "omx": [trips, "--demand-model", "elastic elasticity=-0.5 base=base"],
        "csv": ["--classes", "classes.csv"],
    }
    for kind, way in ways.items():
        assert (
            main(
                [
                    "assign",
                    net,
                    *way,
                    "--changes",
                    "wider.csv",
                    "--out",
                    kind,
                    "--write-demand",
                    kind,
                ]
            )
            == 0
        )
    omx, csv = (traffic.read_demand(f"{kind}/trips.{kind}").to_dict() for kind in ways)
    assert omx == pytest.approx(csv) and "demand residual" in capsys.readouterr().out
    change = traffic.compare("base", "omx")
    assert (
        change.trips_change == pytest.approx(sum(omx.values()) - 360600)
        and change.trips_change > 100
    )
    before, after = (
        traffic.assign(net, trips),
        traffic.assign(traffic.read_network(net, changes="wider.csv"), omx),
    )
    saved, listed = (
        least_costs(before, omx) - least_costs(after, omx),
        traffic.read_demand(trips).to_dict(),
    )
    assert change.users_benefit == pytest.approx(
        saved @ [(omx[p] + listed[p]) / 2 for p in omx], rel=1e-3
    )
    assert json.loads((tmp_path / "csv/summary.json").read_text("utf-8"))["demand_residual"] < 1e-3


def test_refusals_name_the_cause():
    roads, demand = grid(1)
    with pytest.raises(OptionError, match="beta must be a number above 0"):
        traffic.Gravity(-0.1)
    with pytest.raises(OptionError, match="elasticity must be a number below 0"):
        traffic.Elastic(0.5, traffic.assign(roads, demand))
    (o, d), *rest = demand
    with pytest.raises(InputError, match=f"other_cost has no cost from {o} to {d}"):
        traffic.assign(roads, demand, demand_model=traffic.ModeChoice(0.1, dict.fromkeys(rest, 5)))
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, demand, demand_model=traffic.Gravity(BETA))
    m.cost = pyo.Objective(expr=m.roads.cost)
    m.roads.trips["all", o, d].setlb(1e4)
    with pytest.raises(ValueError, match="listed totals"):
        solve(m)
