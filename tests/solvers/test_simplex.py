"""Linear programs, against Pyomo's own interface to HiGHS and the KKT conditions."""

import numpy as np
import pyomo.environ as pyo
import pytest
import typed_models
from checks import kkt_residual, objective, solve
from hypothesis import given
from hypothesis import strategies as st

import pyomo_splt
from pyomo_splt.blocks.highs import lp


def blend(seed, unit=1.0, price=1.0):
    """A dense program of 240 variables, whose optimum is `unit` × `price` times that at the defaults."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    a, cost = random.uniform(-0.3, 1, (20, 240)).tolist(), random.uniform(1, 2, 240).tolist()
    m.x, m.dual = pyo.Var(range(240), bounds=(0, unit)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rows = pyo.Constraint(
        range(20), rule=lambda m, i: sum(c * m.x[j] for j, c in enumerate(a[i])) >= 10 * unit
    )
    m.o = pyo.Objective(expr=sum(price * c * m.x[j] for j, c in enumerate(cost)))
    return m


def by_highs(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return objective(m)


@given(st.integers(0, 10**4), st.integers(-9, 9), st.integers(-9, 9))
def test_in_any_units(seed, unit, price):
    lines = []
    solve(m := blend(seed, 10.0**unit, 10.0**price), callback=lines.append)
    assert pyomo_splt.analyze(m, quiet=True).solvers[0][0] == "simplex" and len(lines) == 1
    assert objective(m) / 10.0 ** (unit + price) == pytest.approx(by_highs(blend(seed)), rel=1e-8)


@pytest.mark.parametrize(
    ("make", "first"),
    [
        (typed_models.concurrent_flow, "simplex"),
        (typed_models.least_peak, "simplex"),
        (typed_models.bought_capacity, "columns"),
    ],
)
def test_multicommodity_programs(networks, make, first):
    best, m = by_highs(make()), make()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyomo_splt.analyze(m, quiet=True).solvers[0][0] == first
    solve(m)
    assert objective(m) == pytest.approx(best, rel=1e-8) and kkt_residual(m) < 1e-6


def test_infeasible_and_unbounded():
    m = blend(0)
    m.few = pyo.Constraint(expr=sum(m.x.values()) <= 5)
    solve(m, "infeasible")
    m = blend(0)
    m.x[0].setub(None), m.x[1].setub(None)
    for row in m.rows.values():
        row.set_value(row.body + m.x[0] >= 10)
    m.o.expr -= 3 * m.x[0]
    solve(m, "unbounded")


def test_a_wrong_vertex_is_not_passed_on(monkeypatch):
    true_solve = lp.solve_whole

    def with_other_costs(program, deadline):
        return true_solve(program._replace(cost=program.cost[::-1].copy()), deadline)

    monkeypatch.setattr(lp, "solve_whole", with_other_costs)
    solve(m := blend(1))
    assert objective(m) == pytest.approx(by_highs(blend(1)), rel=1e-8)
