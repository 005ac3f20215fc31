"""A solve that passes through several solvers keeps its best point and a true bound, wherever the time runs out."""

import math

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
import stored_models
from checks import objective, solve
from equilibrium import build
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_splt import traffic
from pyomo_splt.core import budget
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.engine import choice
from pyomo_splt.engine.pace import Pace
from pyomo_splt.plugin import attempts
from pyomo_splt.plugin.reading import clock as reading_clock

LIMIT = 1000.0
MOMENTS = 6  # At which each solve is cut short, spread evenly over its readings of the clock.


class CountingClock:
    """Stands still until it has been read `last_reading` times, and then jumps past the time limit."""

    def __init__(self):
        self.rewind()

    def rewind(self, last_reading=math.inf, keeps_jumping=False):
        """If the clock `keeps_jumping`, the grace that follows the limit runs out too."""
        self.now = 0.0
        self.readings = 0
        self.last_reading = last_reading
        self.keeps_jumping = keeps_jumping

    def perf_counter(self):
        self.readings += 1
        if self.readings > self.last_reading and (self.keeps_jumping or not self.now):
            self.now = 2 * self.now + 2 * LIMIT
        return self.now


@pytest.fixture
def clock(monkeypatch):
    clock = CountingClock()
    monkeypatch.setattr(budget, "time", clock)
    monkeypatch.setattr(reading_clock, "time", clock)
    return clock


@pytest.fixture
def impatience(monkeypatch):
    """Each solver hands over after its second iteration."""
    monkeypatch.setattr(Pace, "is_slow", lambda pace, measured, now: next(pace.steps) == 1)
    begin = Pace.__init__

    def counting(pace, *arguments):
        begin(pace, *arguments)
        pace.steps = iter(range(10**9))

    monkeypatch.setattr(Pace, "__init__", counting)


def each_moment(clock):
    """Set the clock to run out at one moment after another of the solve that it has just timed."""
    moments = np.unique(np.linspace(0, clock.readings, min(MOMENTS, clock.readings), dtype=int))
    for moment in moments:
        for keeps_jumping in (False, True):
            clock.rewind(moment, keeps_jumping)
            yield


def one_pair(**options):
    roads = nx.grid_2d_graph(4, 4)
    nx.set_edge_attributes(roads, 1, "free_flow_time")
    nx.set_edge_attributes(roads, 100, "capacity")
    return traffic.assign(roads, {((0, 0), (3, 3)): 50}, **options)


@pytest.mark.parametrize("assign", [one_pair, stored_models.assignment])
def test_a_hand_over_under_a_time_limit_does_not_raise(clock, impatience, assign):
    whole = assign(gap=1e-9, time_limit=LIMIT)
    assert whole.status == "converged"
    optimum = whole.objective
    for _ in each_moment(clock):
        result = assign(gap=1e-9, time_limit=LIMIT)
        assert result.status in ("converged", "time_limit")
        bound = result.lower_bound
        assert bound is None or bound <= optimum * (1 + 1e-8)
        feasible = [row.objective for row in result.history if row.violation == 0]
        if assign is one_pair and feasible:
            assert optimum * (1 - 1e-8) <= result.objective <= min(feasible) * (1 + 1e-9)


def coupled():
    m = build()
    m.limit = pyo.Constraint(expr=m.flow[5, 9] <= 300)
    return m


ORDERS = [
    ("decomposition", "columns", "barrier", "newton"),
    ("barrier", "newton", "decomposition"),
    ("newton", "decomposition", "barrier"),
    ("columns", "decomposition"),
]


def try_in_order(monkeypatch, order):
    candidates = [choice.Candidate(name, "it is next") for name in order]
    monkeypatch.setattr(choice, "RULES", [lambda task: candidates])


@pytest.mark.parametrize("order", ORDERS, ids="-".join)
@pytest.mark.parametrize("model", [build, coupled])
def test_a_model_keeps_its_best_point_and_bound(clock, impatience, monkeypatch, model, order):
    try_in_order(monkeypatch, order)
    solve(m := model(), time_limit=LIMIT, subsolver="network")
    optimum = objective(m)
    for _ in each_moment(clock):
        options = {"time_limit": LIMIT, "subsolver": "network"}
        results = pyo.SolverFactory("splt").solve(model(), options=options)
        assert results.solver.termination_condition in ("optimal", "maxTimeLimit")
        lower = results.problem.lower_bound or -math.inf
        upper = results.problem.upper_bound or math.inf
        assert lower <= optimum * (1 + 1e-7) and upper >= optimum * (1 - 1e-6)
        proved = [row for row in results.history if row.certified and row.violation == 0]
        if proved and results.solver.termination_condition != "optimal":
            assert upper <= min(row.objective for row in proved) * (1 + 1e-9)
            assert lower >= max(row.bound or -math.inf for row in proved) - 1e-7 * optimum


def free_variables():
    """The blocks' gap is no proof here, so a named algorithm asks Newton's method for a second opinion."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), range(2))
    m.rows = pyo.Constraint(range(2), rule=lambda m, k: m.x[k, 0] + m.x[k, 1] == k + 1)
    m.cost = pyo.Objective(expr=sum(m.x[:, 0]) ** 2 + pyo.exp(sum(m.x[:, 1])))
    return m


def linear():
    m = coupled()
    next(m.component_data_objects(pyo.Objective)).set_value(sum(m.flow.values()))
    return m


def with_a_convex_row():
    m = free_variables()
    m.disc = pyo.Constraint(expr=m.x[0, 0] ** 2 + m.x[1, 0] ** 2 <= 1)
    return m


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (free_variables, {"algorithm": "bgs"}),
        (linear, {}),
        (with_a_convex_row, {}),
        (stored_models.fixed_demand, {}),
    ],
)
def test_auxiliary_solves_may_be_cut_short(clock, model, options):
    options = options | {"time_limit": LIMIT}
    solve(m := model(), **options)
    optimum = objective(m)
    for _ in each_moment(clock):
        results = pyo.SolverFactory("splt").solve(model(), options=options)
        assert results.solver.termination_condition in ("optimal", "maxTimeLimit")
        assert (results.problem.lower_bound or -math.inf) <= optimum * (1 + 1e-6)
        assert (results.problem.upper_bound or math.inf) >= optimum * (1 - 1e-6)


@pytest.mark.parametrize("fault", [OutOfTime(), budget.out_of_time(), SubsolverError("it failed")])
def test_a_solver_that_cannot_be_created_leaves_the_earlier_point(impatience, monkeypatch, fault):
    def create(task, context):
        raise fault

    try_in_order(monkeypatch, ("decomposition", "newton"))
    monkeypatch.setattr(choice.SOLVERS["newton"], "create", create)
    ending = "optimal" if isinstance(fault, SubsolverError) else "maxTimeLimit"
    results = solve(m := build("steenbrink"), ending)
    assert objective(m) <= results.history[1].objective
    assert results.problem.lower_bound <= 16957.6747 <= objective(m) + 1e-3


def test_a_second_attempt_that_is_cut_short_leaves_the_doubted_point(clock, monkeypatch):
    def objection(*_):
        clock.now += 2 * LIMIT
        return "there is a doubt"

    monkeypatch.setattr(attempts, "objection", objection)
    results = pyo.SolverFactory("splt").solve(m := build(), options={"time_limit": LIMIT})
    assert results.solver.termination_condition != "optimal"
    assert objective(m) == pytest.approx(85028.0717351)


@pytest.mark.parametrize("limit", [{"time_limit": LIMIT}, {"iteration_limit": 1}])
def test_a_limit_never_passes_a_broken_point_as_feasible(clock, monkeypatch, limit):
    def breach(check):
        clock.now += 2 * LIMIT
        return "the final point breaks a row"

    monkeypatch.setattr(attempts.LastCheck, "breach", breach)
    solver = SolverFactory("splt")
    results = solver.solve(build(), raise_exception_on_nonoptimal_result=False, **limit)
    assert results.solution_status.name == "infeasible"
    assert results.incumbent_objective is None
    assert "breaks a row" in results.extra_info.message
