"""A toy solver gets the limits, Ctrl-C, the history and the hand-over from one line in the choice."""

import signal
from dataclasses import replace
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from checks import objective, solve
from equilibrium import build

import pyomo_splt
from pyomo_splt.core import budget
from pyomo_splt.engine import choice
from pyomo_splt.solvers.protocol import Measurement, Snapshot


class Toy:
    """Its gap never closes."""

    description, default_limit = "toy", None
    on_step = staticmethod(lambda: None)

    def start(self, start):
        self.steps = 0

    def evidence(self):
        return Measurement(1e6 - self.steps, gap=1.0)

    def step(self):
        self.steps += 1
        self.on_step()

    def snapshot(self):
        return Snapshot()

    def finish(self, stop):
        return replace(stop.as_solution(), algorithm="toy")


@pytest.fixture(autouse=True)
def toy_first(monkeypatch):
    kind = SimpleNamespace(accepts=lambda task: True, create=lambda task, context: Toy())
    monkeypatch.setitem(choice.SOLVERS, "toy", kind)
    order = [choice.Candidate("toy", "it is new"), choice.Candidate("decomposition", "it works")]
    monkeypatch.setattr(choice, "RULES", [lambda task: order])


def test_the_iteration_limit_and_the_history():
    rows = solve(build(), "maxIterations", iteration_limit=7).history
    assert [row.objective for row in rows] == [1e6 - i for i in range(7)]


def test_the_time_limit(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(budget, "time", clock)
    monkeypatch.setattr(Toy, "on_step", lambda _: setattr(clock, "now", clock.now + 60))
    assert len(solve(build(), "maxTimeLimit", time_limit=100).history) == 2


def test_ctrl_c(monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Toy, "on_step", lambda _: signal.raise_signal(signal.SIGINT))
    try:
        assert len(solve(build(), "resourceInterrupt").history) == 1
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_hand_over_and_its_reasons(capsys):
    pyo.SolverFactory("splt").solve(m := build(), tee=True)
    assert objective(m) == pytest.approx(85028.0717351)
    log = capsys.readouterr().out
    assert "since it is new" in log and "too slowly, so the solver is now bgs" in log
    assert "solver: toy, since it is new\n  then: decomposition" in str(pyomo_splt.analyze(m))


def test_an_idle_solver_gets_at_most_a_third_of_the_limit(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(budget, "time", clock)
    monkeypatch.setattr(Toy, "on_step", lambda _: setattr(clock, "now", clock.now + 5))
    assert solve(build(), time_limit=120).history[-1].seconds <= 40


def test_one_long_measurement_gets_only_its_share_of_the_limit(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(budget, "time", clock)

    class Endless(Toy):
        def __init__(self, task, context):
            self.budget = context.budget

        def evidence(self):
            while True:
                clock.now += 1
                self.budget.deadline.check()

    monkeypatch.setattr(choice.SOLVERS["toy"], "create", Endless)
    toy, other = choice.RULES[0](None)
    monkeypatch.setattr(choice, "RULES", [lambda task: [toy._replace(time_share=0.25), other]])
    assert solve(m := build(), time_limit=120).history[0].seconds == 30
    assert objective(m) == pytest.approx(85028.0717351)
