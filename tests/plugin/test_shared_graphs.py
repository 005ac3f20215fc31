"""Typed commodities share a graph where that changes nothing, and only there."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, reference, solve
from hypothesis import given
from hypothesis import strategies as st
from roads import grid

from pyomo_splt.plugin import recipes
from pyomo_splt.plugin.reading.clock import Clock


def build(seed, reverse=False, closed=0, classes=1, elastic=False, linear_share=0.0):
    """Zones hang on the grid by two connectors each way, and carry no through traffic."""
    random, (roads, trips) = np.random.default_rng(seed), grid(seed, side=4, zones=5)
    zones = sorted({o for o, _ in trips})
    arcs = list(roads.edges)
    for zone, node in [(z, v) for z in zones for v in (z, (z + 5) % 16)]:
        arcs += [(100 + zone, node), (node, 100 + zone)]
    arcs = [arc[::-1] for arc in arcs] if reverse else arcs
    nodes, m = sorted({v for arc in arcs for v in arc}), pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.K, m.A = (
        pyo.Set(initialize=[(z, c) for z in zones for c in range(classes)]),
        pyo.Set(initialize=arcs),
    )
    m.x = pyo.Var(
        m.K, m.A, bounds=lambda m, z, c, *a: (0, None if a[reverse] in (100 + z, *range(16)) else 0)
    )
    m.q = pyo.Var(m.K, zones, bounds=(0, None))
    for k in list(m.K)[:closed]:
        m.x[k, arcs[random.integers(40)]].fix(0)

    def demand(z, c, d):
        return 0 if d == z else m.q[z, c, d] if elastic else trips[z, d]

    def balance(m, z, c, v):
        out = sum(m.x[z, c, a] for a in arcs if a[0] == v) - sum(
            m.x[z, c, a] for a in arcs if a[1] == v
        )
        supply = (
            sum(demand(z, c, d) for d in zones)
            if v == 100 + z
            else -demand(z, c, v - 100)
            if v >= 100
            else 0
        )
        return out == (-supply if reverse else supply)

    m.balance = pyo.Constraint(m.K, nodes, rule=balance)
    time, toll = random.uniform(1, 3, (2, len(arcs)))
    cost = 0
    for i, a in enumerate(arcs):
        cost += sum((time[i] + c * toll[i] * (i % 7 == 0)) * m.x[z, c, a] for z, c in m.K)
        if random.random() >= linear_share:
            cost += 0.02 * sum(m.x[k, a] for k in m.K) ** 2
    if elastic:
        cost += sum((q - 40) ** 2 for (z, _, d), q in m.q.items() if z != d)
    m.o = pyo.Objective(expr=cost)
    return m


def graphs(m):
    return len(
        {id(block.graph) for block in recipes.reduce(recipes.read(m, Clock())).problem.blocks}
    )


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 1),
        ({"reverse": True}, 1),
        ({"elastic": True}, 1),
        ({"linear_share": 0.3}, 1),
        ({"classes": 2}, 2),
        ({"closed": 1}, 2),
    ],
)
def test_the_number_of_graphs(options, count):
    assert graphs(build(1, **options)) == count


@given(
    st.integers(0, 999),
    st.booleans(),
    st.integers(0, 2),
    st.integers(1, 2),
    st.booleans(),
    st.sampled_from([0, 0.5]),
)
def test_the_answer_and_the_duals_are_those_of_the_typed_model(
    seed, reverse, closed, classes, elastic, linear
):
    m = build(seed, reverse, closed, classes, elastic, linear)
    best = reference(m.clone())
    solve(m, rel_gap=1e-11)
    assert objective(m) == pytest.approx(best, rel=1e-7) and kkt_residual(m) < 1e-4


def test_a_sink_out_of_reach_is_named():
    m = build(1)
    zone, other = sorted({z for z, _ in m.K})[:2]
    for a in m.A:
        if a[1] in (other, (other + 5) % 16):
            m.x[zone, 0, a].fix(0)
    assert f"balance[{zone},0," in solve(m, "infeasible").solver.termination_message
