"""The barrier solver, against an independent solver, closed forms and the KKT conditions."""

import math

import large_models
import pyomo.environ as pyo
import pytest
import typed_models
from checks import kkt_residual, objective, reference, solve
from hypothesis import given
from hypothesis import strategies as st
from random_models import STYLES, build

import pyomo_splt
from pyomo_splt.engine import choice


def with_duals(m):
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("make", [typed_models.fair, typed_models.fair_paths])
def test_fair_rates(make):
    m = with_duals(make(14))
    assert pyomo_splt.analyze(m, quiet=True).solvers[0][0] == "barrier"
    best, results = reference(make(14)), solve(m)
    assert objective(m) == pytest.approx(best, rel=1e-8) and kkt_residual(m) < 1e-6
    assert results.problem.upper_bound >= best * (1 - 1e-9) and len(results.history) < 40


@pytest.mark.parametrize(
    ("make", "optimum"),
    [
        (typed_models.least_cost, 1249219.15388),
        (typed_models.evacuation, 543535.363),
        (typed_models.lane_reversal, 7194163.25),
        (typed_models.evacuation_in_two_parts, 439364.4555),
    ],
)
@pytest.mark.slow
def test_textbook_models_on_real_networks(networks, make, optimum):
    solve(m := with_duals(make()))
    assert objective(m) == pytest.approx(optimum, rel=1e-8) and kkt_residual(m) < 1e-3


def test_networks_with_a_row_for_most_arcs_go_to_the_barrier(networks):
    found = pyomo_splt.analyze(typed_models.evacuation_in_two_parts(), quiet=True)
    assert found.solvers[0][0] == "barrier"


def test_stalled_capacities_on_a_small_city_go_to_the_barrier(networks):
    found = pyomo_splt.analyze(large_models.capacities("Anaheim"), quiet=True)
    assert [name for name, _ in found.solvers][:2] == ["decomposition", "barrier"]


def test_an_objective_that_is_one_free_variable(networks, monkeypatch):
    monkeypatch.setattr(choice, "RULES", [lambda task: [choice.Candidate("barrier", "")]])
    solve(m := typed_models.least_peak())
    assert objective(m) == pytest.approx(1.91094686, rel=1e-8)


def over_time(steps=12):
    """Two commodities go down a chain of 20 nodes, and may wait. No flow can reach a node before its time."""
    m, nodes = with_duals(pyo.ConcreteModel()), range(20)
    m.go, m.wait = (pyo.Var(range(2), nodes, range(steps + 20), bounds=(0, None)) for _ in range(2))

    def balance(m, k, i, s):
        out = m.go[k, i, s] + (m.wait[k, i, s] if s < steps + 19 else 0)
        into = (m.wait[k, i, s - 1] + (m.go[k, i - 1, s - 1] if i else 0)) if s else 0
        return out - into == (5.0 + k if (i, s) == (0, 0) else 0)

    m.balance = pyo.Constraint(m.go.index_set(), rule=balance)
    totals = [m.go[0, i, s] + m.go[1, i, s] for i in nodes for s in range(steps + 20)]
    m.room = pyo.Constraint(range(len(totals)), rule=lambda m, a: totals[a] <= 2)
    m.o = pyo.Objective(expr=sum(m.wait.values()) + sum(t**4 for t in totals))
    return m


def test_rows_that_leave_no_interior(monkeypatch):
    best = reference(over_time())
    monkeypatch.setattr(choice, "RULES", [lambda task: [choice.Candidate("barrier", "")]])
    results = solve(m := over_time())
    assert objective(m) == pytest.approx(best, rel=1e-7) and kkt_residual(m) < 1e-5
    assert results.problem.lower_bound == pytest.approx(best, rel=1e-7)


def shares(total, upper=None, count=300):
    """The optimum gives each x its weight's share of the total."""
    m = with_duals(pyo.ConcreteModel())
    m.x = pyo.Var(range(1, count + 1), bounds=(0, upper))
    m.all = pyo.Constraint(expr=sum(m.x.values()) == total)
    m.o = pyo.Objective(expr=sum(i * pyo.log(x) for i, x in m.x.items()), sense=pyo.maximize)
    return m


@pytest.mark.parametrize("total", [1e-6, 1.0, 1e8])
def test_a_closed_form_in_any_unit(total):
    solve(m := shares(total))
    weights = sum(m.x)
    assert [x.value for x in m.x.values()] == pytest.approx(
        [total * i / weights for i in m.x], rel=1e-5
    )
    assert m.dual[m.all] == pytest.approx(weights / total, rel=1e-6)


def test_infeasible_and_unbounded():
    m = shares(10.0)
    m.half = pyo.Constraint(expr=sum(i * x for i, x in m.x.items()) >= 4000)
    solve(m, "infeasible")
    m = shares(10.0)
    m.y, m.z = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.all.set_value(sum(m.x.values()) + m.y - m.z == 10)
    m.o.expr += m.y
    solve(m, "unbounded")


def test_a_limit_leaves_a_true_bound():
    best = sum(i * math.log(i / 45150) for i in range(1, 301))
    for limit in (1, 3):
        results = solve(shares(1.0), "maxIterations", iteration_limit=limit)
        assert results.problem.upper_bound >= best


@given(st.integers(0, 10**4))
def test_random_models_with_the_barrier_first(seed):
    first = [choice.Candidate("barrier", "the test asks"), choice.Candidate("newton", "")]
    best, m = reference(build(seed)), build(seed, STYLES[seed % 3])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "RULES", [lambda task: first])
        solve(m)
    assert objective(m) == pytest.approx(best, rel=1e-7) and kkt_residual(m) < 1e-4
