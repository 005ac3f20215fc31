"""The user's own delay functions."""

import math

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, solve
from hypothesis import given
from hypothesis import strategies as st
from roads import grid, read_csv, relative_gap
from scipy.integrate import quad

from pyomo_splt import InputError, traffic
from pyomo_splt.cli import main

BPR = "free_flow_time * (1 + alpha * (flow / capacity)^beta)"
CONICAL = "t0 * (2 + sqrt(16 * (1 - flow/capacity)**2 + (7/6)**2) - 4 * (1 - flow/capacity) - 7/6)"
FORMULAS = {
    "t0 * exp(flow / capacity / 3)": lambda v: math.exp(v / 3),
    "t0 * 2**(flow / capacity)": lambda v: 2**v,
    "t0 * (1 + 3 / (1 + exp(4 - 4 * flow / capacity)))": lambda v: (
        1 + 3 / (1 + math.exp(4 - 4 * v))
    ),
    "t0 * (1 + max(flow / capacity, (flow / capacity)**3))": lambda v: 1 + max(v, v**3),
    "t0 + t0 * log(1 + flow / capacity) + t0 * sqrt(flow / capacity)": lambda v: (
        1 + math.log(1 + v) + v**0.5
    ),
    "t0 / (1 - min(flow / capacity, 0.9)) + t0 * flow / capacity": lambda v: (
        1 / (1 - min(v, 0.9)) + v
    ),
    "t0 + 2 * t0 * flow / capacity": lambda v: 1 + 2 * v,
    "t0": lambda v: 1,
}


@pytest.mark.parametrize("objective", ["ue", "so"])
@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("bpr", BPR),
        ("bpr", "t0 + t0 * alpha * (flow / cap)**beta + 0 * flow"),
        ("conical", CONICAL),
    ],
)
def test_a_formula_gives_the_built_in_result(kind, formula, objective):
    roads, demand = grid(4)
    nx.set_edge_attributes(roads, kind, "delay")
    nx.set_edge_attributes(roads, 3, "preload")
    network, settings = traffic.read_network(roads), {"gap": 1e-13, "objective": objective}
    built_in = traffic.assign(network, demand, **settings)
    network.delay[::2] = "mine"
    typed = traffic.assign(network, demand, delays={"Mine": formula}, **settings)
    assert typed.objective == pytest.approx(built_in.objective, rel=1e-12)
    assert typed.flow == pytest.approx(built_in.flow, abs=1e-6)
    assert typed.time == pytest.approx(built_in.time) and typed.summary()["subsolver"] == "network"


@given(st.integers(0, 999), st.sampled_from(list(FORMULAS)))
def test_the_gap_and_the_integral(seed, formula):
    roads, demand = grid(seed, side=4)
    result = traffic.assign(roads, demand, delays={"bpr": formula}, gap=1e-11)
    n, factor = result.network, FORMULAS[formula]
    ratios = result.flow / n.capacity
    time = n.free_flow_time * [factor(v) for v in ratios]
    assert result.time == pytest.approx(time)
    assert relative_gap(n.links, result.flow, time, demand) < 2e-11
    areas = [quad(factor, 0, v, points=[min(v, 0.9), min(v, 1)], epsrel=1e-13)[0] for v in ratios]
    assert result.objective == pytest.approx(n.free_flow_time * n.capacity @ areas, rel=1e-10)


def test_any_column_and_a_choice_for_each_link(tmp_path, monkeypatch, capsys):
    """10 + f/20 = 12 + (100 − f)/50, so f = 400/7; with twice the lanes it is 800/9."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "roads.csv").write_text(
        "from,to,time,capacity,delay,Lanes,signal_wait\n1,2,10,1,wide,2,\n1,2,9,50,lights,,3\n"
    )
    (tmp_path / "od.csv").write_text("origin,destination,trips\n1,2,100\n")
    (tmp_path / "wider.csv").write_text("link_id,lanes\n1,4\n")
    command = [
        "assign",
        "roads.csv",
        "od.csv",
        "--gap=1e-12",
        "--delay",
        "wide = t0 + flow / (10 * lanes)",
    ]
    assert main(command) == 2 and "line 3: link 1>2 has delay lights" in capsys.readouterr().err
    command += ["--delay", "lights=time + signal_wait + flow / capacity"]
    assert main(command) == 0 and "not read" not in capsys.readouterr().err
    assert float(read_csv("results/links.csv")[0]["flow"]) == pytest.approx(400 / 7)
    assert main([*command, "--changes", "wider.csv"]) == 0
    assert float(read_csv("results/links.csv")[0]["flow"]) == pytest.approx(800 / 9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("t0 + flow * slope", "link b>c: its delay 'bpr' falls"),
        ("9 + flow - 5 * exp(-(flow - 37)**2)", "link a>b: its delay 'bpr' falls"),
        ("1 + flow / (capacity - flow)", "falls"),
        ("1 + abs(flow - 3)", "falls"),
        ("9 - sqrt(60 - flow)", "has no value"),
        ("1 / flow", "is inf with no flow"),
        ("flow - 1", "negative cost, through its delay"),
        ("t0 + flow * slop", "uses 'slop'.*did you mean 'slope'"),
        ("t0 + flow * partial", "link a>b has no number for partial"),
        ("open('x')", 'has "open'),
        ("flow.real", "may hold only"),
        ("[flow][0]", "may hold only"),
        ("exp(flow, 2)", "must give exp one"),
        ("1 +", "cannot be read"),
        ("-" * 150 + "flow", "nests more"),
    ],
)
def test_refusals(formula, message):
    roads = nx.DiGraph()
    roads.add_edge("a", "b", free_flow_time=1, capacity=50, slope=1)
    roads.add_edge("b", "c", free_flow_time=1, capacity=50, slope=-0.001, partial=1)
    with pytest.raises(InputError, match=message):
        traffic.assign(roads, {("a", "c"): 100}, delays={"bpr": formula})


def test_an_unused_formula_gets_a_note():
    assert "no link has the delay mine" in traffic.assign(*grid(0), delays={"mine": BPR}).notes[0]


@pytest.mark.parametrize("formula", [BPR, CONICAL, next(iter(FORMULAS))])
def test_formulas_in_pyomo_models(formula):
    roads, demand = grid(2, side=3, zones=3)
    delays = {"bpr": formula}
    best, m = traffic.assign(roads, demand, delays=delays, gap=1e-12), pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, demand, delays=delays)
    m.cost = pyo.Objective(expr=3 * m.roads.cost)
    solve(m, rel_gap=1e-12)
    assert np.array([pyo.value(t) for t in m.roads.time.values()]) == pytest.approx(best.time)
    assert objective(m) == pytest.approx(3 * best.objective, rel=1e-9)
    solve(plain := traffic.build_model(roads, demand, delays=delays))
    assert objective(plain) == pytest.approx(best.objective, rel=1e-7)
