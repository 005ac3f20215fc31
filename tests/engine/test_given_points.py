"""A point from a checkpoint or a warm start is measured first, kept if a limit comes, and used as the start."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, solve
from equilibrium import build
from typed_models import fair_paths, lane_reversal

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


def test_a_barrier_that_jams_at_every_blend_takes_its_usual_start(monkeypatch):
    m = build()
    solve(m, "maxIterations", algorithm="fw", iteration_limit=3)
    use_only(monkeypatch, "barrier")
    cold = solve(build())
    monkeypatch.setattr("pyomo_splt.solvers.barrier.solver._JAMMED", 2.0)
    results = pyo.SolverFactory("splt").solve(m, warmstart=True)
    pyo.assert_optimal_termination(results)
    assert [row.objective for row in results.history[1:]] == pytest.approx(
        [row.objective for row in cold.history[1:]], rel=1e-9
    )


def test_a_joint_function_gets_no_warm_start_from_its_domain_point(networks, monkeypatch):
    monkeypatch.setattr(steps.Barrier, "move_near", lambda *_: pytest.fail("it was a warm start"))
    m = lane_reversal()
    solve(m)
    assert objective(m) == pytest.approx(7194163.25, rel=1e-8)


def test_a_joint_function_resumes_from_its_finished_checkpoint(networks, tmp_path):
    first = solve(lane_reversal(), checkpoint=tmp_path / "saved.npz")
    m = lane_reversal()
    again = solve(m, checkpoint=tmp_path / "saved.npz")
    assert objective(m) == pytest.approx(7194163.25, rel=1e-8)
    assert len(again.history) <= 0.6 * len(first.history)


@pytest.mark.parametrize("model", [build, lane_reversal, lambda: fair_paths(14)])
def test_the_barrier_resumes_from_a_checkpoint_in_mid_solve(networks, monkeypatch, tmp_path, model):
    use_only(monkeypatch, "barrier")
    cold = solve(model())
    options = {"checkpoint": tmp_path / "saved.npz", "checkpoint_interval": 0}

    def crash(row):
        if row.iteration == len(cold.history) // 2:
            raise SystemError

    with pytest.raises(SystemError):
        solve(model(), callback=crash, **options)
    again = solve(model(), **options)
    assert again.problem.upper_bound == pytest.approx(cold.problem.upper_bound, rel=1e-8)
    assert again.history[0].iteration > 0
    assert len(again.history) < len(cold.history)


def test_the_last_optimum_is_a_start_after_a_side_has_changed(monkeypatch):
    use_only(monkeypatch, "barrier")
    m = shares()
    solve(m)
    m.rows[0].set_value(sum(m.x[0, :]) == 5.05)
    cold = solve(m.clone())
    warm = pyo.SolverFactory("splt").solve(m, warmstart=True)
    pyo.assert_optimal_termination(warm)
    assert kkt_residual(m) < 1e-6
    assert len(warm.history) < len(cold.history)


@pytest.mark.parametrize("value", [0.0, 1.0, 1e4, 1e9])
def test_a_poor_warm_start_does_not_jam_a_joint_function(networks, value):
    cold = solve(lane_reversal())
    m = lane_reversal()
    for variable in m.component_data_objects(pyo.Var):
        variable.set_value(value, skip_validation=True)
    warm = pyo.SolverFactory("splt").solve(m, warmstart=True)
    pyo.assert_optimal_termination(warm)
    assert objective(m) == pytest.approx(7194163.25, rel=1e-8)
    assert len(warm.history) <= 2 * len(cold.history)
