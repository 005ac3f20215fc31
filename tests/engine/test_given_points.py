"""A point from a checkpoint or a warm start is measured first, kept if a limit comes, and used as the start."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, solve
from equilibrium import build

from pyomo_splt.engine import choice
from pyomo_splt.solvers.barrier import steps

OPTIMUM = 85028.0717351  # Of the model that `build` returns.


def use_only(monkeypatch, solver):
    monkeypatch.setattr(choice, "RULES", [lambda task: [choice.Candidate(solver, "it is tested")]])


def shares():
    """Each row's variables are all positive at the optimum, so its multiplier is unique."""
    cost = np.random.default_rng(0).uniform(0, 1, (4, 5))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), range(5), bounds=(0, None))
    m.rows = pyo.Constraint(range(4), rule=lambda m, i: sum(m.x[i, :]) == 5 + i)
    m.cost = pyo.Objective(expr=sum(pyo.exp(x) + cost[k] * x for k, x in m.x.items()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize(("solver", "most_rows"), [("barrier", 8), ("newton", 2)])
def test_a_finished_checkpoint_is_not_solved_again(monkeypatch, tmp_path, solver, most_rows):
    use_only(monkeypatch, "barrier")
    first = solve(build(), checkpoint=tmp_path / "saved.npz")
    use_only(monkeypatch, solver)
    again = solve(build(), checkpoint=tmp_path / "saved.npz")
    assert again.history[0].objective == pytest.approx(OPTIMUM, rel=1e-9)
    assert again.problem.upper_bound == pytest.approx(OPTIMUM, rel=1e-9)
    assert len(again.history) <= most_rows < len(first.history)


def test_the_barrier_takes_no_step_from_a_point_that_it_proves_optimal(monkeypatch):
    m = shares()
    use_only(monkeypatch, "newton")
    solve(m)
    use_only(monkeypatch, "barrier")
    results = pyo.SolverFactory("splt").solve(m, warmstart=True)
    pyo.assert_optimal_termination(results)
    assert len(results.history) == 1
    assert kkt_residual(m) < 1e-6


@pytest.mark.parametrize("solver", ["barrier", "newton"])
def test_a_limit_returns_nothing_worse_than_the_given_point(monkeypatch, solver):
    m = build()
    solve(m, "maxIterations", algorithm="fw", iteration_limit=3)
    given = objective(m)
    use_only(monkeypatch, solver)
    results = pyo.SolverFactory("splt").solve(m, warmstart=True, options={"iteration_limit": 1})
    assert results.problem.upper_bound <= given * (1 + 1e-12)


def test_a_barrier_that_jams_near_the_given_point_starts_afresh(monkeypatch):
    m = build()
    solve(m, "maxIterations", algorithm="fw", iteration_limit=3)
    use_only(monkeypatch, "barrier")
    true_step = steps.Barrier.step
    calls = []

    def jams_at_first(barrier):
        calls.append(barrier)
        return true_step(barrier) if len(calls) > 1 else 0.0

    monkeypatch.setattr(steps.Barrier, "step", jams_at_first)
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m, warmstart=True))
    assert objective(m) == pytest.approx(OPTIMUM, rel=1e-9)
