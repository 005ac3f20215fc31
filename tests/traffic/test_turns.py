"""Turn penalties and bans, against closed forms and shortest paths over the turns."""

import math
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from roads import graph, grid, read_csv

from pyomo_splt import InputError, OptionError, traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic.result import record_of

CASE = Path(__file__).parents[1] / "cases" / "turn_ban"
# The left turn s-x-t can be had by going on round the block x-a-b-x. The bypass is s-t.
BLOCK = graph(
    ("s", "x", 1, 0.01),
    ("x", "t", 1, 0.01),
    ("x", "a", 1, 0.01),
    ("a", "b", 1, 0.01),
    ("b", "x", 1, 0.01),
    ("s", "t", 6, 0.03),
)
LEFT, TRIPS = ("s", "x", "t"), {("s", "t"): 100}


def by_ends(result):
    return dict(zip(result.network.links, result.flow.tolist(), strict=True))


@pytest.mark.parametrize("subsolver", ["network", "highs"])
def test_a_ban_forces_a_loop_round_the_block(subsolver):
    """5 + 0.05 f = 6 + 0.03 (100 − f), so f = 50."""
    result = traffic.assign(BLOCK, TRIPS, turns={LEFT: "ban"}, gap=1e-13, subsolver=subsolver)
    assert result.flow == pytest.approx([50] * 6)
    assert result.skims()["time"][0, 1] == pytest.approx(7.5)
    nodes = {"".join(result.network.links[i][1] for i in r.links): r.cost for r in result.routes()}
    assert nodes == pytest.approx({"xabxt": 7.5, "t": 7.5})
    turns = result.turn_flows()
    volumes = dict(
        zip(
            map("".join, zip(*(turns[k] for k in ("from", "via", "to")), strict=True)),
            turns["flow"],
            strict=True,
        )
    )
    assert volumes == pytest.approx(
        {"sxt": 0, "sxa": 50, "xab": 50, "abx": 50, "bxt": 50, "bxa": 0}
    )
    assert len(record_of(result).instance.junctions) == 1


def test_a_penalty_counts_in_costs_times_and_the_objective():
    """2 + 2 + 0.02 f = 6 + 0.03 (100 − f), so f = 100; the loop would cost 1 more."""
    result = traffic.assign(BLOCK, TRIPS, turns={LEFT: 2}, gap=1e-13)
    assert by_ends(result)["x", "t"] == pytest.approx(100)
    assert result.objective == pytest.approx(2 * 150 + 200)
    assert result.summary()["total_time"] == pytest.approx(600)
    assert result.skims()["cost"][0, 1] == pytest.approx(6)


def test_turns_by_class(tmp_path):
    (tmp_path / "turns.csv").write_text("from,via,to,penalty,class\ns,x,t,ban,\ns,x,t,0,bus\n")
    classes = [
        traffic.TrafficClass("car", TRIPS),
        traffic.TrafficClass("bus", {("s", "t"): 4}, pce=2),
    ]
    for turns in (tmp_path / "turns.csv", {LEFT: {"car": math.inf}}):
        result = traffic.assign(BLOCK, classes, turns=turns, gap=1e-12)
        table = result.turn_flows()
        left = list(zip(table["from"], table["via"], table["to"], strict=True)).index(LEFT)
        assert (table["flow_car"][left], table["flow_bus"][left]) == pytest.approx((0, 4))


def test_the_flag_bans_the_u_turn_that_dodges_a_ban():
    roads = graph(
        ("s", "x", 1, 0), ("x", "t", 1, 0), ("x", "a", 1, 0), ("a", "x", 1, 0), ("s", "t", 9, 0)
    )
    assert traffic.assign(roads, TRIPS, turns={LEFT: "ban"}).objective == 400
    assert traffic.assign(roads, TRIPS, turns={LEFT: "ban"}, ban_u_turns=True).objective == 900


def test_an_omitted_movement_is_banned_only_when_asked():
    listed = {("s", "x", "a"): 0, ("b", "x", "t"): 0}
    assert by_ends(traffic.assign(BLOCK, TRIPS, turns=listed))["x", "a"] == 0
    only = traffic.assign(BLOCK, TRIPS, turns=listed, listed_turns_only=True)
    assert only.flow == pytest.approx([50] * 6)


@pytest.mark.parametrize(
    ("movement", "flags", "direct"),
    [
        ("penalty\n3,1,2,600", "", 100),
        ("penalty\n3,1,2,60", "", 0),
        ("penalty\n3,1,2,600\n3,1,2,60", "", 0),
        ("penalty\n3,1,2,600", "--no-turns", 0),
        ("allowed_uses\n3,1,2,bus", "", 100),
        ("allowed_uses\n3,1,2,bus\n3,1,2,auto", "", 0),
        ("type\n3,1,2,uturn", "--ban-u-turns", 100),
        ("type\n3,1,99,left", "", 0),
    ],
)
def test_gmns_movements(tmp_path, monkeypatch, movement, flags, direct):
    monkeypatch.chdir(shutil.copytree(CASE, tmp_path / "net"))
    Path("movement.csv").write_text(f"node_id,ib_link_id,ob_link_id,{movement}\n")
    assert main(["assign", ".", "--turn-flows", *flags.split()]) == 0
    assert float(read_csv("results/links.csv")[2]["flow"]) == direct
    (turn,) = read_csv("results/turns.csv")
    assert (turn["from_link"], turn["to_link"], float(turn["flow"])) == ("1", "2", 100 - direct)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,via,to,penalty\ns,x,q,1", "line 2: network graph has no link"),
        ("from_link,to_link,penalty\n1,5,1", "line 2: link 1 does not lead into link 5"),
        ("from,via,to,penalty\ns,x,t,-1", "line 2: the penalty is -1"),
        ("from,via,to,penalty\ns,x,t,slow", "line 2: penalty is 'slow'"),
        ("from,via,to,penalty,class\ns,x,t,1,tram", "line 2: there is no class 'tram'"),
        ("from,via,to,penalty\ns,x,t,", "line 2: penalty is blank"),
        ("from,via,to,delay\ns,x,t,1", "no column is named penalty"),
        ("a,b\n1,2", "line 1: found no header"),
    ],
)
def test_bad_turns(tmp_path, text, message):
    (tmp_path / "turns.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        traffic.assign(BLOCK, TRIPS, turns=tmp_path / "turns.csv")


def test_bans_that_cut_a_pair_off_and_a_flag_with_no_list():
    with pytest.raises(InputError, match="unreachable pair"):
        traffic.assign(BLOCK, {("a", "t"): 1}, turns={("b", "x", "t"): "ban"})
    with pytest.raises(OptionError, match="needs turns"):
        traffic.assign(BLOCK, TRIPS, listed_turns_only=True)


def penalties(roads, seed):
    random = np.random.default_rng(seed)
    every = [(u, v, w) for u, v in roads.edges for w in roads[v] if v % 3]
    return {turn: float(random.choice([0, 0.5, 2])) for turn in every}


@given(st.integers(0, 999), st.booleans())
@settings(max_examples=8)
def test_the_gap_holds_over_the_turns(seed, ban):
    roads, demand = grid(seed)
    turns = penalties(roads, seed)
    result = traffic.assign(roads, demand, turns=turns, ban_u_turns=ban, gap=1e-11)
    time, walks = dict(zip(result.network.links, result.time, strict=True)), nx.DiGraph()
    for u, v in roads.edges:
        walks.add_weighted_edges_from([(("from", u), (u, v), time[u, v]), ((u, v), ("to", v), 0)])
        onward = (w for w in roads[v] if not (ban and w == u))
        walks.add_weighted_edges_from(
            ((u, v), (v, w), time[v, w] + turns.get((u, v, w), 0)) for w in onward
        )
    least = {(o, d): nx.dijkstra_path_length(walks, ("from", o), ("to", d)) for o, d in demand}
    table = result.turn_flows()
    volumes = zip(table["from"], table["via"], table["to"], table["flow"], strict=True)
    total = result.flow @ result.time + sum(
        flow * turns.get(tuple(turn), 0) for *turn, flow in volumes
    )
    assert total == pytest.approx(sum(demand[pair] * least[pair] for pair in demand), rel=1e-9)
    skim, place = result.skims()["time"], result.zones.index
    assert {(o, d): skim[place(o), place(d)] for o, d in demand} == pytest.approx(least)


def test_warm_starts_cross_between_sets_of_turns(tmp_path):
    roads, demand = grid(1)
    turns, plain = penalties(roads, 1), traffic.assign(roads, demand, gap=1e-12)
    first = traffic.assign(roads, demand, turns=turns, gap=1e-12, warm_start=plain)
    assert first.history[0].gap < traffic.assign(roads, demand, turns=turns).history[0].gap
    first.write(tmp_path)
    assert traffic.assign(roads, demand, turns=turns, warm_start=tmp_path).iterations == 0
    back = traffic.assign(roads, demand, gap=1e-12, warm_start=tmp_path)
    assert back.history[0].objective < first.objective and back.objective == pytest.approx(
        plain.objective
    )
    assert len(traffic.compare(plain, tmp_path).links) == len(plain.flow)


def test_turns_in_pyomo_models(caplog):
    roads, demand = grid(2, side=3, zones=3)
    settings = {"turns": penalties(roads, 2), "ban_u_turns": True}
    best = traffic.assign(roads, demand, gap=1e-12, **settings)
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, demand, **settings)
    m.cost = pyo.Objective(expr=2 * m.roads.cost)
    expanded = pyo.TransformationFactory("splt.expand").create_using(m)
    for model, factor in (
        (m, 2),
        (expanded, 2),
        (traffic.build_model(roads, demand, **settings), 1),
    ):
        solve(model, rel_gap=1e-11)
        assert objective(model) == pytest.approx(factor * best.objective)
    assert m.roads.turn_time.value == pytest.approx(expanded.roads.turn_time.value, rel=1e-4)
    assert m.roads.result().skims()["cost"] == pytest.approx(best.skims()["cost"], rel=1e-5)
    m.less = pyo.Constraint(expr=m.roads.turn_time <= 0.99 * m.roads.turn_time.value)
    solve(m)
    assert m.less.uslack() == pytest.approx(0, abs=1e-6) and objective(m) > 2 * best.objective
    m.less.deactivate()
    m.cost.expr = sum(flow**2 for flow in m.roads.flow.values())
    solve(m)
    assert "turn penalties of 'roads' have no effect" in caplog.text
