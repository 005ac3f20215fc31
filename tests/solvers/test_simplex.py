"""Linear programs, against Pyomo's own interface to HiGHS and the KKT conditions."""

from types import SimpleNamespace

import network_models
import numpy as np
import pyomo.environ as pyo
import pytest
import typed_models
from checks import kkt_residual, objective, solve
from hypothesis import given
from hypothesis import strategies as st
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_splt
from pyomo_splt.blocks.highs import lp, resumable
from pyomo_splt.core import budget
from pyomo_splt.solvers.barrier.solver import BarrierSolver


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


@pytest.mark.parametrize("seed", range(3))
def test_a_checkpoint_gives_the_first_basis(monkeypatch, tmp_path, seed):
    solve(first := blend(seed), checkpoint=tmp_path / "saved.npz")
    pivots = []

    def counting(highs, deadline):
        outcome = lp.run(highs, deadline)
        pivots.append(highs.getInfo().simplex_iteration_count)
        return outcome

    monkeypatch.setattr(resumable, "run", counting)
    solve(again := blend(seed), checkpoint=tmp_path / "saved.npz")
    assert objective(again) == pytest.approx(objective(first), rel=1e-9)
    assert pivots == [0]


def test_twice_the_time_needed_is_enough(monkeypatch):
    """The clock counts HiGHS's pivots, and the barrier never finishes."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(budget, "time", clock)

    def pivot(event):
        clock.now += 1

    def counting(highs, deadline):
        highs.cbSimplexInterrupt.subscribe(pivot)
        try:
            return lp.run(highs, deadline)
        finally:
            highs.cbSimplexInterrupt.unsubscribe(pivot)

    def endless(barrier):
        while True:
            clock.now += 1
            barrier.budget.check()

    monkeypatch.setattr(resumable, "run", counting)
    monkeypatch.setattr(BarrierSolver, "step", endless)
    options = {"raise_exception_on_nonoptimal_result": False}
    m = network_models.cell_transmission(3, 2, 25)
    SolverFactory("splt").solve(m, time_limit=1e9)
    needed = clock.now
    # A new solver, since the first would start from its last basis.
    results = SolverFactory("splt").solve(m, time_limit=2 * needed, **options)
    assert "simplex goes on" in results.solver_log
    assert results.solution_status.name == "optimal"
    assert results.incumbent_objective == pytest.approx(by_highs(m), rel=1e-8)


def test_each_verdict_under_a_time_limit():
    solve(m := blend(2), time_limit=1000)
    assert kkt_residual(m) < 1e-6
    assert objective(m) == pytest.approx(by_highs(blend(2)), rel=1e-8)
    m.few = pyo.Constraint(expr=sum(m.x.values()) <= 5)
    solve(m, "infeasible", time_limit=1000)
    m.few.deactivate()
    m.x[0].setub(None)
    for row in m.rows.values():
        row.set_value(row.body + m.x[0] >= 10)
    m.o.expr -= 3 * m.x[0]
    solve(m, "unbounded", time_limit=1000)


def test_rounding_in_a_degenerate_vertex_does_not_cost_the_answer():
    model = network_models.fixed_charge(seed=101)
    results = SolverFactory("splt").solve(model)
    assert results.extra_info.algorithm == "simplex"
    assert results.incumbent_objective == pytest.approx(29551.409190101, rel=1e-9)
