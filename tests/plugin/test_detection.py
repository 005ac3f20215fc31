"""The same traffic problem, typed in many ways, has the same blocks and the same optimum."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, solve
from equilibrium import build, read
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_splt

LINKS, DEMAND = read("steenbrink")
OPTIMUM = 16957.6746644
NODES = sorted({node for link in LINKS for node in link})


def typed(seed, group, totals, cost, rows):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    key = {
        "origin": lambda o, d: (o, 0),
        "destination": lambda o, d: (0, d),
        "pair": lambda o, d: (o, d),
    }[group]
    commodities = sorted({key(*pair) for pair in DEMAND})
    m.x = pyo.Var(commodities, list(LINKS), within=pyo.NonNegativeReals)
    m.one = pyo.Var(initialize=1)
    m.one.fix()
    m.c = pyo.Param(list(LINKS), [1, 2], mutable=True, initialize=lambda m, i, j, k: LINKS[i, j][k])
    m.t, m.half = pyo.Var(list(LINKS), within=pyo.NonNegativeReals), pyo.Var(list(LINKS))
    m.e = pyo.Expression(list(LINKS), rule=lambda m, i, j: sum(m.x[:, :, i, j]))
    equations = []
    for q in commodities:
        own = {pair: flow for pair, flow in DEMAND.items() if key(*pair) == q}
        for node in NODES[1:] if rows == "one left out" else NODES:
            due = sum(flow * ((node == d) - (node == o)) for (o, d), flow in own.items())
            into, out = sum(m.x[q[0], q[1], :, node]), sum(m.x[q[0], q[1], node, :])
            scale = random.choice([-1, 1]) * 10 ** random.uniform(-3, 3) if rows == "scaled" else 1
            equations.append(
                into == out + due * m.one
                if rows == "both sides"
                else scale * (into - out) == scale * due
            )
    for a in LINKS:
        first = sum(m.x[q, a] for q in commodities[:2])
        if totals == "variable":
            equations.append(
                m.t[a] == m.e[a] if random.random() < 0.5 else 3 * m.e[a] - 3 * m.t[a] == 0
            )
        elif totals == "chained":
            equations += [
                m.half[a] == first,
                m.t[a] == m.half[a] + sum(m.x[q, a] for q in commodities[2:]),
            ]
    m.rows = pyo.Constraint(
        range(len(equations)),
        rule=dict(enumerate(equations[i] for i in random.permutation(len(equations)))),
    )

    def term(a):
        def t():
            return {"inline": sum(m.x[q, a] for q in commodities), "named": m.e[a]}.get(
                totals, m.t[a]
            )

        if cost == "by commodity":
            return sum(m.x[q, a] * (m.c[a, 1] + m.c[a, 2] * t()) for q in commodities)
        return (
            t() * (m.c[a, 1] + m.c[a, 2] * t())
            if cost == "product"
            else m.c[a, 1] * t() + m.c[a, 2] * t() ** 2
        )

    m.cost = pyo.Objective(expr=sum(term(a) for a in LINKS))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m, len(commodities)


@given(
    st.integers(0, 1000),
    st.sampled_from(["origin", "destination", "pair"]),
    st.sampled_from(["inline", "named", "variable", "chained"]),
    st.sampled_from(["powers", "product", "by commodity"]),
    st.sampled_from(["plain", "scaled", "both sides", "one left out"]),
)
@settings(max_examples=12)
def test_however_it_is_typed(seed, group, totals, cost, rows):
    model, commodities = typed(seed, group, totals, cost, rows)
    found = pyomo_splt.analyze(model, quiet=True)
    assert (found.blocks, found.network_blocks, found.coupling) == (commodities, commodities, ())
    assert found.terms == len(LINKS) and found.convexity == "proved"
    solve(model, subsolver="network", rel_gap=1e-12)
    assert objective(model) == pytest.approx(OPTIMUM, rel=1e-11)
    assert kkt_residual(model) < 1e-6


@pytest.mark.parametrize("how", ["fix", "bound", "row", "sum", "big bound"])
def test_closing_links_keeps_the_networks(how):
    m = build("steenbrink")
    shut = [m.x[pair, link] for pair in m.pairs for link in [(2, 4), (7, 8)]]
    m.shut, m.dual = pyo.ConstraintList(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for x in shut:
        {"fix": x.fix, "bound": x.setub, "row": lambda v, x=x: m.shut.add(x == v)}.get(how, abs)(0)
    if how in ("sum", "big bound"):
        m.shut.add(sum(shut) <= 0)
    if how == "big bound":
        m.x.setub(1e6)
    assert pyomo_splt.analyze(m, quiet=True).network_blocks == 12
    solve(m, rel_gap=1e-11)
    assert max(x.value for x in shut) == 0 and kkt_residual(m) < 1e-6


@pytest.mark.parametrize("subsolver", ["network", "highs"])
@pytest.mark.parametrize("algorithm", ["bgs", "pbj", "pbgs", "async"])
def test_capacities_and_a_cap_are_coupling(algorithm, subsolver):
    m = build()
    m.limit = pyo.Constraint(expr=m.flow[5, 9] <= 300)
    m.emissions = pyo.Constraint(expr=sum(m.flow[a] for a in m.links) <= 7950)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = pyomo_splt.analyze(m, quiet=True)
    assert found.network_blocks == 4 and found.coupling == ("limit", "emissions")
    solve(m, algorithm=algorithm, subsolver=subsolver)
    assert m.dual[m.limit] < 0 and m.dual[m.emissions] < 0 and kkt_residual(m) < 1e-4


def test_a_budget_equality_is_coupling():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), range(3), within=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for q in range(6):
        m.rows.add(sum(m.x[q, :]) == 1)
    m.rows.add(sum((q + 1) * m.x[q, 0] for q in range(6)) == 4)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = pyomo_splt.analyze(m, quiet=True)
    assert (found.blocks, found.coupling) == (6, ("rows[7]",))
    solve(m)
    assert kkt_residual(m) < 1e-6


def test_thousands_of_tiny_blocks_are_grouped():
    m, count = pyo.ConcreteModel(), 3000
    m.x = pyo.Var(range(count), range(2), bounds=(-5, 5))
    m.pair = pyo.Constraint(range(count), rule=lambda m, q: m.x[q, 0] + 2 * m.x[q, 1] == q / count)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()) + sum(m.x[:, 0]) ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = pyomo_splt.analyze(m, quiet=True)
    assert found.blocks == count and found.subproblems < 50
    solve(m)
    assert kkt_residual(m) < 1e-6


def test_analyze_prints_what_it_returns(capsys):
    found = pyomo_splt.analyze(build())
    assert capsys.readouterr().out == f"{found}\n"
    assert "blocks: 4" in str(found) and "proved for 19" in str(found)


def test_templatized_components(monkeypatch):
    monkeypatch.setattr(pyo.Constraint.__module__ + ".TEMPLATIZE_CONSTRAINTS", True)
    m = pyo.ConcreteModel()
    m.i = pyo.RangeSet(3)
    m.x = pyo.Var(m.i, m.i, within=pyo.NonNegativeReals)
    m.rows = pyo.Constraint(m.i, rule=lambda m, i: sum(m.x[i, j] for j in m.i) == 3)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    solve(m)
    assert objective(m) == pytest.approx(9)
